package proxy

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"testing"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/proxy/internal/latch"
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
	r.expireIdle()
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
	r.fillEvents(busy)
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

func TestEveryPartOfALegsStateComesBack(t *testing.T) {
	r := onLoopback(t)
	at := netip.MustParseAddrPort
	known := StreamState{Declared: at("127.1.2.3:4000"), Latched: at("127.0.0.1:5000"), HasSSRC: true, SSRC: 7}
	want := LegState{Side: Core, Address: r.sides[Core].own[0], Signalled: known.Latched.Addr(), Lines: make([]LineState, maxLines)}
	copy(want.Lines, []LineState{
		{Kind: RTP, Port: 20000, Ports: 2, Main: known, RTCP: known, RTCPGuessed: true},
		{Kind: SecureRTP, Port: 20002, Ports: 2, Mux: true, OnHold: true, Main: known, MainGuessed: true},
		{Kind: Datagram, Port: 20005, Ports: 1},
		{Kind: Off, Port: 20004, Ports: 1},
	})
	leg, err := r.RestoreLeg(want, nil)
	must(t, err)
	equal(t, "state", fmt.Sprint(leg.State()), fmt.Sprint(want))
	equal(t, "signalled, with none", r.open(LegConfig{}).State().Signalled, netip.Addr{})
}

func TestRestoredLinesShareOnlyWhatNewOnesWould(t *testing.T) {
	r := onLoopback(t)
	restore := func(host byte, lines ...LineState) error {
		for i := range lines {
			if host != 0 {
				lines[i].Main.Declared = netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 1, 2, host}), 4000)
			}
		}
		_, err := r.RestoreLeg(LegState{Address: r.sides[Access].own[0], Lines: lines}, nil)
		return err
	}
	floor := func(port uint16) LineState { return LineState{Kind: Floor, Port: port, Ports: 1} }
	must(t, restore(1, floor(10000)))
	must(t, restore(2, floor(10000)))
	must(t, restore(0, floor(10002)))
	wantError(t, restore(0, floor(10000)), ErrNoPorts)
	wantError(t, restore(3, floor(10002)), ErrNoPorts)
	wantError(t, restore(3, LineState{Kind: RTP, Port: 10000, Ports: 2}), ErrNoPorts)
	for _, line := range []LineState{floor(0), {Kind: Datagram + 1, Port: 10004, Ports: 1}, {Port: 10004, Ports: 3}} {
		wantRefusal(t, restore(0, line), "do not agree")
	}
	equal(t, "too many lines are refused", restore(0, make([]LineState, maxLines+1)...) != nil, true)
}

func TestAPortOnlyHalfInTheRangeIsNotHandedOut(t *testing.T) {
	config := loopbackConfig()
	config.Access.Ports = PortRange{10001, 10004}
	r := onLoopbackWith(t, config)
	leg, err := r.RestoreLeg(LegState{Address: config.Access.Addresses[0], Lines: []LineState{{Kind: RTP, Port: 10000, Ports: 2}, {Kind: RTP, Port: 10004, Ports: 2}}}, nil)
	must(t, err)
	leg.Close()
	equal(t, "the one pair", r.open(LegConfig{Lines: []Line{{Kind: RTP}}}).Port(0), 10002)
	_, err = r.OpenLeg(LegConfig{Lines: []Line{{Kind: RTP}}})
	wantError(t, err, ErrNoPorts)
}

func TestTheObserverHearsOnceOfChangesThatItHasNotYetRead(t *testing.T) {
	r := onLoopback(t)
	handset, busy := r.hiddenPeer(), &peer{speech: make(chan struct{})}
	r.post(event{observer: busy})
	r.sendDropped(handset.rtp, nil, "keepalive")
	r.sendDropped(handset.floor, nil, "keepalive")
	<-busy.speech
	r.post(event{observer: busy})
	<-busy.speech
	equal(t, "latches", handset.latches.Load(), 1)

	// A guess that proves itself is news too.
	r.age(latch.Window)
	handset.floor.send(request)
	next(t, handset.floorEvents)
	r.sendDropped(handset.rtcp, receiverReport(7), "no_call")
	r.post(event{observer: busy})
	<-busy.speech
	r.sendDropped(handset.rtcp, receiverReport(handsetSSRC), "no_call")
	testenv.Eventually(t, "the proof to be told", func() bool { return handset.latches.Load() == 4 })
}
