package proxy

import "testing"

func TestReservedPortsWaitForTheirLegs(t *testing.T) {
	r := withAccessPorts(t, 8)
	first := r.open(handsetAt(1))
	state := first.State()
	first.Close()
	r.Reserve([]uint16{state.Lines[speechLine].Port, state.Lines[floorLine].Port})

	isReserved := func(port uint16) bool {
		return port&^1 == state.Lines[speechLine].Port || port&^1 == state.Lines[floorLine].Port&^1
	}
	for i := range 20 {
		if leg := r.open(LegConfig{Lines: handsetAt(2 + i).Lines[:1]}); isReserved(leg.Port(0)) {
			t.Fatalf("a new leg got port %d", leg.Port(0))
		}
	}
	for _, config := range []LegConfig{{Lines: []Line{{Kind: RTP}}}, handsetAt(30)} {
		_, err := r.OpenLeg(config)
		wantError(t, err, ErrNoPorts)
	}
	restored, err := r.RestoreLeg(state, nil)
	must(t, err)
	equal(t, "the floor port that is shared as a last resort", r.open(handsetAt(30)).Port(floorLine), restored.Port(floorLine))

	restored.Close()
	r.Reserve(nil)
	equal(t, "the port that is free again", r.open(LegConfig{Lines: []Line{{Kind: RTP}}}).Port(0), state.Lines[speechLine].Port)
}
