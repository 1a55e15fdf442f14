package proxy

import (
	"encoding/json"
	"net/netip"
	"testing"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/tbcp"
)

func TestRestoredLegsShareTheirPortsAgain(t *testing.T) {
	config := loopbackConfig()
	config.Access.Ports = PortRange{10000, 10005}
	first := onLoopbackWith(t, config)
	var states []LegState
	for i := range 9 {
		states = append(states, first.open(handsetAt(i)).State())
	}
	sockets := first.Stats().Sockets
	must(t, first.Close())

	r := onLoopbackWith(t, config)
	var legs []*Leg
	for _, state := range states {
		leg, err := r.RestoreLeg(state, nil)
		must(t, err)
		legs = append(legs, leg)
	}
	equal(t, "sockets", r.Stats().Sockets, sockets)
	_, err := r.OpenLeg(LegConfig{Lines: []Line{{Kind: RTP}}})
	wantError(t, err, ErrNoPorts)
	for _, leg := range legs {
		leg.Close()
	}
	equal(t, "free pairs", len(r.sides[Access].pools[0].free), 3)
}

func TestALegOutlivesAChangeOfThePortRange(t *testing.T) {
	config := loopbackConfig()
	first := onLoopbackWith(t, config)
	c := first.call()
	s := stored{Legs: [2]LegState{c.handset.leg.State(), c.server.leg.State()}}
	must(t, first.Close())

	config.Access.Ports = PortRange{8000, 8001}
	r := onLoopbackWith(t, config)
	c = r.rejoin(c, s)
	must(t, c.Connect(usualPairs()))
	c.talk(c.handset.rtp, 1)
	c.handset.leg.Close()
	equal(t, "free pairs", len(r.sides[Access].pools[0].free), 1)
}

func TestImpossibleLegStatesAreRefused(t *testing.T) {
	r := onLoopback(t)
	own := r.open(LegConfig{Lines: []Line{{Kind: RTP}}})
	for name, spoil := range map[string]func(*LegState){
		"a third side":       func(s *LegState) { s.Side = 2 },
		"another address":    func(s *LegState) { s.Address = netip.MustParseAddr("127.0.0.9") },
		"an odd RTP port":    func(s *LegState) { s.Lines[0].Port++ },
		"no ports":           func(s *LegState) { s.Lines[0].Ports = 0 },
		"a loop":             func(s *LegState) { s.Lines[0].Main.Latched = netip.AddrPortFrom(s.Address, 10000) },
		"another leg's port": func(s *LegState) { s.Lines[1].Port = own.Port(0) },
		"its RTCP port":      func(s *LegState) { s.Lines[1].Port = own.Port(0) + 1 },
	} {
		leg := r.open(handsetAt(1))
		state := leg.State()
		leg.Close()
		spoil(&state)
		if _, err := r.RestoreLeg(state, nil); err == nil || r.Stats().Sockets != 2 {
			t.Errorf("%s gave %v and left %d sockets", name, err, r.Stats().Sockets)
		}
	}
}

func TestTheObserverHearsOfLatchesAndNotOfTalkers(t *testing.T) {
	r := onLoopback(t)
	c := r.connect(r.hiddenPeer(), r.peer(Core), usualPairs())
	await := func(want int32) {
		t.Helper()
		c.server.floor.send(floorMessage(serverSSRC, tbcp.Idle{}))
		next(t, c.server.floorEvents) // events come in order
		equal(t, "latches", c.handset.latches.Load(), want)
	}
	c.handset.rtp.send(nil)
	r.awaitDrops("keepalive", 1)
	await(1)
	c.talk(c.handset.rtp, 1)
	await(2)
	for ssrc := range uint32(5) {
		c.handset.rtp.send(speech(handsetType, ssrc, 1))
		c.server.rtp.receive()
	}
	c.talk(c.handset.rtp, 2)
	await(2)
	rebound := c.handset.rtp.beside(r.listen(Access))
	c.talk(rebound, 3)
	await(3)
	equal(t, "stored latch", c.handset.leg.State().Lines[speechLine].Main, StreamState{hiddenLines(4000)[0].Peer, rebound.addr(), true, handsetSSRC})
}

func TestALatchIsToldEvenIfTheObserverWasBusy(t *testing.T) {
	r := onLoopback(t)
	handset, busy := r.hiddenPeer(), &peer{speech: make(chan struct{})}
	r.post(event{observer: busy})
	testenv.Eventually(t, "the observer to be held up", func() bool { return len(r.events) == 0 })
	for range maxEvents {
		r.post(event{})
	}
	handset.rtp.send(nil)
	r.awaitDrops("observer_busy", 1)
	<-busy.speech
	testenv.Eventually(t, "the latch to be told", func() bool { handset.rtp.send(nil); return handset.latches.Load() == 1 })
}

// The format is a promise to every later version.
func TestStoredFormat(t *testing.T) {
	const text = `{"Legs":[{"side":0,"address":"192.0.2.1","signalled":"192.0.2.2","lines":[` +
		`{"kind":1,"port":10000,"ports":2,"mux":true,"hold":true,"main":{"declared":"10.0.0.2:4000","latched":"192.0.2.2:5000","has_ssrc":true,"ssrc":7},"rtcp":{"declared":"10.0.0.2:4001"}},` +
		`{"kind":3,"port":10003,"ports":1},{"kind":0}]},{"side":1,"address":"2001:db8::1"}],` +
		`"Bridge":{"id":5,"gate":2,"flows":[{"from":1,"in":0,"out":1,"packets":2,"bytes":90,"seen":1700000000000,"talkers":[{"ssrc":9,"packets":2,"octets":66}]}],"retired":[{"packets":1,"bytes":45},{}]}}`
	var s struct {
		Legs   [2]LegState
		Bridge BridgeState
	}
	must(t, json.Unmarshal([]byte(text), &s))
	equal(t, "JSON", string(marshalled(json.Marshal(s))), text)
	equal(t, "kinds", [2]Kind{s.Legs[Access].Lines[0].Kind, s.Legs[Access].Lines[1].Kind}, [2]Kind{RTP, Floor})
	equal(t, "gate", s.Bridge.Gate, Watch)
}
