package proxy

import (
	"bytes"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pocedge/pocedge/bpf"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/tbcp"
)

// crampedCore has ports for three legs of their own, and for one more that others can share.
func crampedCore(c *Config) { c.Core.Ports, c.Core.Symmetric = PortRange{20000, 20011}, true }

func onCrampedCore(t *testing.T, log *bytes.Buffer) (*rig, []call) {
	config := loopbackConfig()
	crampedCore(&config)
	config.Logger = slog.New(slog.NewTextHandler(log, nil))
	r := onLoopbackWith(t, config)
	return r, r.calls(3)
}

func (r *rig) calls(count int) (calls []call) {
	for range count {
		calls = append(calls, r.call())
	}
	return calls
}

// wantApart has the server send every call the same SSRC, and something of its own on each port.
func wantApart(calls []call, sequence uint16) {
	for i, c := range calls {
		own := sequence + uint16(i)
		c.hear(c.handset.rtp, own)
		c.talk(c.handset.rtp, own)
		taken := floorMessage(serverSSRC, tbcp.Taken{SSRC: uint32(own), URI: "sip:ann@poc.example"})
		c.server.floor.send(taken)
		c.handset.floor.expect(taken)
		c.server.rtcp.send(receiverReport(uint32(own)))
		c.handset.rtcp.expect(receiverReport(uint32(own)))
	}
}

func TestOneServersCallsSharePortsAndSurviveARestartInAnyOrder(t *testing.T) {
	t.Parallel()
	for _, mode := range []bpf.Mode{bpf.Off, bpf.TCX} {
		n := newHosts(t, mode)
		n.adjust = crampedCore
		n.knowNeighbours()
		n.startEdge(t, 0)
		calls := n.calls(8)
		wantApart(calls, 100)
		if mode != bpf.Off {
			equal(t, "packets that the kernel forwarded", n.Stats().KernelPackets, 16)
		}

		var states []stored
		for _, c := range calls {
			states = append(states, n.store(c))
		}
		n.leave()
		n.startEdge(t, 0)
		calls[7] = n.rejoin(calls[7], states[7])
		must(t, calls[7].Connect(usualPairs()))
		n.sendDropped(calls[6].server.rtp, speech(serverType, serverSSRC, 150), "stranger") // its neighbour is not back yet
		for _, i := range rand.Perm(7) {
			calls[i] = n.rejoin(calls[i], states[i])
			must(t, calls[i].Connect(usualPairs()))
		}
		wantApart(append(calls, n.call()), 200)
		n.leave()
	}
}

func TestLatePacketsOfAnEndedCallReachNoOtherOnItsPort(t *testing.T) {
	r, _ := onCrampedCore(t, new(bytes.Buffer))
	shared := r.calls(2)
	wantApart(shared, 1)
	shared[0].server.leg.Close()
	r.aged.Add(60)
	r.sendDropped(shared[0].server.rtp, speech(serverType, serverSSRC, 9), "stranger")
	r.sendDropped(shared[0].server.floor, floorMessage(serverSSRC, tbcp.Idle{}), "stranger")
	wantApart(shared[1:], 10)
}

func TestAnOfferMovesASharedLineUnlessItsPlaceIsTaken(t *testing.T) {
	r, _ := onCrampedCore(t, new(bytes.Buffer))
	shared := r.calls(2)
	wantApart(shared, 1)
	leg := shared[0].server.leg
	wantRefusal(t, leg.Check(shared[1].server.lines()), "shared with another call")
	wantRefusal(t, leg.Update(shared[1].server.lines(), netip.Addr{}), "shared with another call")
	wantApart(shared, 10)

	old, moved := shared[0].server, r.newPeer(Core)
	must(t, leg.Update(moved.lines(), netip.Addr{}))
	moved.use(leg, speechLine, floorLine)
	shared[0].server = moved
	r.sendDropped(old.rtp, speech(serverType, serverSSRC, 19), "stranger")
	wantApart(shared, 20)
}

func TestTheEdgeCanStillMakeOffersWhenTheRangeIsFull(t *testing.T) {
	r, _ := onCrampedCore(t, new(bytes.Buffer))
	shared, offer := r.calls(2), LegConfig{Side: Core, Lines: []Line{{Kind: RTP}, {Kind: Floor}}}
	for range 3 {
		ended := shared[len(shared)-1]
		ended.server.leg.Close()
		handset, server := r.peer(Access), r.attach(r.newPeer(Core), offer)
		c := call{r.Join(handset.leg, server.leg), handset, server}
		_, err := r.OpenLeg(offer) // nothing would tell two offers' early packets apart
		wantError(t, err, ErrNoPorts)

		ended.server.rtp.send(speech(serverType, serverSSRC, 66))
		server.rtp.send(speech(serverType, serverSSRC, 1))
		c.awaitHeld(t, 2)
		wantApart(shared[:1], 2)
		wantRefusal(t, server.leg.Update(shared[0].server.lines(), netip.Addr{}), "shared with another call")
		must(t, server.leg.Update(server.lines(), netip.Addr{}))
		must(t, c.Connect(usualPairs()))
		handset.rtp.expect(speech(handsetType, serverSSRC, 1))
		shared = append(shared, c)
	}
}

func TestAServerWithOnePortForAllCallsIsRefusedWithTheCure(t *testing.T) {
	var log bytes.Buffer
	r, own := onCrampedCore(t, &log)
	same := LegConfig{Side: Core, Lines: own[0].server.lines()}
	r.open(same)
	for range 2 {
		_, err := r.OpenLeg(same)
		wantError(t, err, ErrNoPorts)
	}
	if text := log.String(); strings.Count(text, "\n") != 1 || !strings.Contains(text, "same port for many calls") || !strings.Contains(text, "widen core.media.ports") {
		t.Errorf("the log says %s", text)
	}
}

func TestAServerThatSendsFromOtherPortsStopsSharing(t *testing.T) {
	var log bytes.Buffer
	r, own := onCrampedCore(t, &log)
	talksElsewhere := func(c call) {
		c.server.rtp.beside(r.listen(Core)).send(speech(serverType, serverSSRC, 1))
		c.handset.rtp.expect(speech(handsetType, serverSSRC, 1))
	}
	for _, c := range own {
		talksElsewhere(c)
	}
	talksElsewhere(r.call()) // the last ports are its own too
	_, err := r.OpenLeg(LegConfig{Side: Core, Lines: r.newPeer(Core).lines()})
	wantError(t, err, ErrNoPorts)
	if text := log.String(); !strings.Contains(text, "core.media.share_ports") || !strings.Contains(text, "reason=\"the server sends from other ports") {
		t.Errorf("the log says %s", text)
	}
}

func TestLegsKeepToTheirShareOfTheDescriptors(t *testing.T) {
	config := loopbackConfig()
	config.MaxSockets, config.Core.Symmetric = 96, true
	r := onLoopbackWith(t, config)
	var legs []*Leg
	for i := range 500 {
		legs = append(legs, r.open(handsetAt(i)), r.open(LegConfig{Side: Core, Lines: hiddenLines(uint16(4000 + 4*i))}))
	}
	equal(t, "sockets", r.Stats().Sockets, 96)
	for _, leg := range legs {
		leg.Close()
	}

	// Idle sockets of the other side make way, and handsets leave some for calls.
	for range 28 {
		r.open(handsetAt(0))
	}
	_, err := r.OpenLeg(handsetAt(0))
	wantError(t, err, ErrNoPorts)
	r.open(LegConfig{Side: Core, Lines: hiddenLines(4000)})
	equal(t, "open sockets are within the limit", r.allocator.open <= 96, true)
}

type floorCounter struct {
	peer
	heard atomic.Int32
	gate  chan struct{}
}

func (c *floorCounter) Floor(FloorEvent) { <-c.gate; c.heard.Add(1) }

func TestABurstToALargeGroupOverflowsNothing(t *testing.T) {
	testenv.NeedRoot(t) // or net.core.rmem_max decides
	const members = 5000
	r, _ := onCrampedCore(t, new(bytes.Buffer))
	observer, taken := &floorCounter{gate: make(chan struct{})}, floorMessage(serverSSRC, tbcp.Taken{URI: "sip:ann@poc.example"})
	server := r.sides[Core].own[0].Next()
	var legs []*Leg
	for i := range uint16(members) {
		legs = append(legs, r.open(LegConfig{Side: Core, Lines: linesAt(server, 2000+4*i), Observer: observer}))
	}
	r.control.mu.Lock() // the relay reads nothing until all has been sent
	for i, leg := range legs {
		fd, err := bindUDP(netip.AddrPortFrom(server, uint16(2002+4*i)), 0)
		if err == nil {
			_ = unix.Sendto(fd, taken, 0, &unix.SockaddrInet4{Addr: leg.Addr().As4(), Port: int(leg.Port(floorLine))})
			_ = unix.Close(fd)
		}
	}
	r.control.mu.Unlock()
	r.awaitDrops("no_call", members)
	close(observer.gate)
	testenv.Eventually(t, "every Taken to be heard", func() bool { return observer.heard.Load() == members })
}

func TestOffersToHandsetsAtKnownAddressesShareScarcePorts(t *testing.T) {
	config := loopbackConfig()
	config.Access.Ports = PortRange{20100, 20103} // for one leg
	r := onLoopbackWith(t, config)
	offer := LegConfig{Side: Access, Lines: []Line{{Kind: RTP}, {Kind: Floor}}}
	r.open(LegConfig{Side: Access, Lines: hiddenLines(4000)})
	_, err := r.OpenLeg(offer)
	wantError(t, err, ErrNoPorts)

	var calls []call
	var unanswered []LegState
	for _, host := range []string{"127.0.0.21", "127.0.0.22", "127.0.0.23"} {
		offer.Signalled = netip.MustParseAddr(host)
		handset := r.newPeer(Access)
		handset.rtp, handset.rtcp, handset.floor = listenOn(t, host), listenOn(t, host), listenOn(t, host)
		calls = append(calls, call{handset: r.attach(handset, offer), server: r.peer(Core)})
		unanswered = append(unanswered, handset.leg.State())
	}
	_, err = r.OpenLeg(offer) // a second one behind the same address
	wantError(t, err, ErrNoPorts)
	for i, c := range calls {
		must(t, c.handset.leg.Update(c.handset.lines(), netip.Addr{}))
		calls[i] = r.connect(c.handset, c.server, usualPairs())
	}
	wantApart(calls, 1)

	must(t, r.Close())
	r = onLoopbackWith(t, config)
	for _, state := range append(unanswered[:2], calls[2].handset.leg.State()) {
		_, err := r.RestoreLeg(state, nil)
		must(t, err)
	}
}
