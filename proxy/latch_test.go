package proxy

import (
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/proxy/internal/latch"
	"github.com/pocedge/pocedge/tbcp"
)

func (r *rig) hiddenCall() call { return r.connect(r.hiddenPeer(), r.peer(Core), usualPairs()) }

// age lets time pass for the latches, whose clock otherwise stands still.
func (r *rig) age(by latch.Second) { r.aged.Add(int64(by)) }

func TestKeepAlivesLatchAndAreNotRelayed(t *testing.T) {
	stun := append([]byte{0, 0x11, 0, 0, 0x21, 0x12, 0xa4, 0x42}, make([]byte, 12)...)
	for name, c := range map[string]struct {
		data   []byte
		reason string
	}{
		"empty":                {nil, "keepalive"},
		"line end":             {[]byte("\r\n"), "keepalive"},
		"STUN":                 {stun, "keepalive"},
		"unknown payload type": {rtpPacket(20, handsetSSRC, 0, nil), "payload_type"},
	} {
		t.Run(name, func(t *testing.T) {
			r := onLoopback(t)
			call := r.hiddenCall()
			call.handset.rtp.send(c.data)
			r.awaitDrops(c.reason, 1)
			call.hear(call.handset.rtp, 1)
			call.server.rtp.expectNothing()
		})
	}
}

func TestControlStreamTreatedAsAudio(t *testing.T) {
	r := onLoopback(t)
	c := r.hiddenCall()
	c.handset.rtp.beside(c.handset.rtcp.UDPConn).send(receiverReport(handsetSSRC))
	r.awaitDrops("stranger", 1)

	c.handset.floor.send(request)
	c.server.floor.expect(request)
	r.settle()
	c.server.floor.send(idle)
	c.handset.floor.expect(idle)
	c.talk(c.handset.rtp, 1)
}

func TestNATRebinding(t *testing.T) {
	r := onLoopback(t)
	c := r.hiddenCall()
	c.talk(c.handset.rtp, 1)
	c.handset.floor.send(request)
	c.server.floor.expect(request)

	rtp, floor := c.handset.rtp.beside(r.listen(Access)), c.handset.floor.beside(r.listen(Access))
	c.talk(rtp, 2)
	r.settle()
	c.hear(rtp, 1)
	c.server.floor.send(idle)
	c.handset.floor.expect(idle) // each stream latches on its own

	floor.send(request)
	c.server.floor.expect(request)
	must(t, c.handset.leg.SendFloor(floorLine, idle))
	floor.expect(idle)
}

func TestRebindingOfAHandsetThatNeverShowedAnSSRC(t *testing.T) {
	r := onLoopback(t)
	handset := r.hiddenPeer()
	rebound := handset.floor.beside(r.listen(Access))
	handset.floor.send(nil)
	rebound.send(nil, request)
	r.awaitDrops("stranger", 2)

	r.age(latch.Patience)
	rebound.send(nil)
	r.awaitDrops("keepalive", 2)
	must(t, handset.leg.SendFloor(floorLine, idle))
	rebound.expect(idle)
}

func TestStalePacketRace(t *testing.T) {
	for name, newOffer := range map[string]bool{"after a new offer": true, "after a rebinding": false} {
		t.Run(name, func(t *testing.T) {
			r := onLoopback(t)
			c := r.hiddenCall()
			old, moved := c.handset.rtp, c.handset.rtp.beside(r.listen(Access))
			c.talk(old, 1)
			if newOffer {
				must(t, c.handset.leg.Update(hiddenLines(5000), netip.Addr{}))
			} else {
				c.talk(moved, 3)
			}
			c.talk(old, 2)
			c.talk(moved, 4)
			c.talk(old, 2)
			r.sendDropped(old, nil, "stale_source")
			c.hear(moved, 1)

			r.age(latch.Late)
			c.talk(old, 5)
		})
	}
}

func TestUnauthenticatedLatch(t *testing.T) {
	r := onLoopback(t)
	c := r.hiddenCall()
	stranger := c.handset.rtp.beside(listenOn(t, "127.0.0.66").UDPConn)
	stranger.send(nil, speech(handsetType, handsetSSRC, 1))
	c.handset.floor.beside(stranger.UDPConn).send(floorMessage(handsetSSRC, tbcp.Ack{Of: tbcp.TypeConnect}))
	r.awaitDrops("stranger", 3)

	c.talk(c.handset.rtp, 1)
	neighbour := c.handset.rtp.beside(r.listen(Access))
	stranger.send(speech(handsetType, handsetSSRC, 2))
	neighbour.send(nil, speech(handsetType, 0xbad, 2))
	r.awaitDrops("stranger", 6)
	c.hear(c.handset.rtp, 1)
	stranger.expectNothing()
	neighbour.expectNothing()
	equal(t, "floor events", len(c.handset.floorEvents), 0)
}

func TestGuardBuiltOnUntrustedState(t *testing.T) {
	r := onLoopback(t)
	c := r.call()
	squatter := c.handset.rtp.beside(r.listen(Access))
	squatter.send(rtpPacket(20, 0xbad, 0, nil))
	r.awaitDrops("payload_type", 1)

	c.talk(c.handset.rtp, 1)
	r.age(latch.Late)
	squatter.send(speech(handsetType, 0xbad, 1))
	r.awaitDrops("stranger", 1)
	c.hear(c.handset.rtp, 1)
	squatter.expectNothing()
}

func TestAnOfferWithTheSamePeerKeepsTheLatchAndLetsItMove(t *testing.T) {
	r := onLoopback(t)
	c := r.hiddenCall()
	c.talk(c.handset.rtp, 1)
	must(t, c.handset.leg.Update(hiddenLines(4000), netip.Addr{}))
	c.hear(c.handset.rtp, 1)

	moved := c.handset.rtp.beside(r.listen(Access))
	moved.send(nil)
	r.awaitDrops("keepalive", 1)
	c.hear(moved, 2)

	must(t, c.handset.leg.Update(hiddenLines(4000), netip.Addr{}))
	r.age(latch.Window)
	c.handset.rtp.beside(r.listen(Access)).send(nil)
	r.awaitDrops("stranger", 1)
}

func TestLatchPrefixForCarrierNAT(t *testing.T) {
	config := loopbackConfig()
	config.Access.LatchPrefix4 = 24
	r := onLoopbackWith(t, config)
	c := r.hiddenCall()
	c.handset.rtp.beside(listenOn(t, "127.0.1.1").UDPConn).send(nil)
	r.awaitDrops("stranger", 1)
	c.talk(c.handset.rtp.beside(listenOn(t, "127.0.0.200").UDPConn), 1)
}

// latchedBy sends a packet to a leg in no call, and reports whether the stream has latched on its source.
func (r *rig) latchedBy(p *peer, from *port, data []byte) bool {
	r.t.Helper()
	drops := func() (sum uint64) {
		for _, count := range r.Stats().Drops {
			sum += count
		}
		return sum
	}
	before := drops()
	from.send(data)
	testenv.Eventually(r.t, "the packet to be counted", func() bool { return drops() > before })
	lines := p.leg.State().Lines
	streams := map[netip.AddrPort]StreamState{p.rtp.edge: lines[speechLine].Main, p.rtcp.edge: lines[speechLine].RTCP, p.floor.edge: lines[floorLine].Main}
	return streams[from.edge].Latched == from.addr()
}

func TestWhichStreamRTCPLatches(t *testing.T) {
	r := onLoopback(t)
	report := receiverReport(handsetSSRC)
	for name, c := range map[string]struct {
		edit func([]Line)
		way  func(*peer) *port
		want bool
	}{
		"from the RTP port to the RTP port":  {nil, func(p *peer) *port { return p.rtp }, true},
		"from the RTCP port to the RTP port": {nil, func(p *peer) *port { return p.rtp.beside(p.rtcp.UDPConn) }, false},
		"from the floor to the RTCP port":    {nil, func(p *peer) *port { return p.rtcp.beside(p.floor.UDPConn) }, false},
		"from anywhere to a muxed port": {
			func(l []Line) { l[speechLine].Mux = true }, func(p *peer) *port { return p.rtp.beside(p.rtcp.UDPConn) }, true,
		},
		"from a port that is the floor's too": {
			func(l []Line) { l[speechLine].Peer = l[floorLine].Peer }, func(p *peer) *port { return p.rtp.beside(p.floor.UDPConn) }, true,
		},
	} {
		p := r.newPeer(Access)
		lines := p.lines()
		if c.edit != nil {
			c.edit(lines)
		}
		r.attach(p, LegConfig{Lines: lines})
		equal(t, name, r.latchedBy(p, c.way(p), report), c.want)
	}
	r.awaitDrops("stranger", 0)

	p := r.peer(Access)
	equal(t, "a keep-alive from the RTCP port to the RTP port", r.latchedBy(p, p.rtp.beside(p.rtcp.UDPConn), nil), true)

	p, lines := r.newPeer(Access), hiddenLines(4000)
	lines[floorLine].Peer = hiddenLines(4001)[0].Peer
	r.attach(p, LegConfig{Lines: lines, Signalled: p.rtp.addr().Addr()})
	equal(t, "one port for both, behind NAT", r.latchedBy(p, p.floor, report) && r.latchedBy(p, p.rtcp.beside(p.floor.UDPConn), report), true)
}

func TestAKeepAliveFromWhereAPeerListensSaysNothingOfWhereItTalks(t *testing.T) {
	config := loopbackConfig()
	config.Core.SendTo = ToSDPUnlessNAT
	r := onLoopbackWith(t, config)
	for name, c := range map[string]struct {
		data    []byte
		latches bool
	}{
		"an empty datagram": {nil, false},
		"comfort noise":     {speech(comfortNoiseType, serverSSRC, 1), false},
		"RTP with a filler": {rtpPacket(serverType, serverSSRC, 1, make([]byte, maxFiller)), false},
		"speech":            {rtpPacket(serverType, serverSSRC, 1, make([]byte, maxFiller+1)), true},
		"a report":          {receiverReport(serverSSRC), true},
	} {
		p := r.peer(Core)
		equal(t, name, r.latchedBy(p, p.rtp, c.data), c.latches)
	}

	// From elsewhere it latches, and then one from the SDP's place takes the stream back.
	p := r.newPeer(Core)
	nat := listenOn(t, "127.0.0.2")
	r.attach(p, LegConfig{Side: Core, Lines: p.lines(), Signalled: nat.addr().Addr()})
	equal(t, "through NAT", r.latchedBy(p, p.rtp.beside(nat.UDPConn), nil), true)
	equal(t, "and back", r.latchedBy(p, p.rtp, nil), true)
}

func TestTheEdgesOwnPortNeverLatches(t *testing.T) {
	r := onLoopback(t)
	own := netip.AddrPortFrom(r.sides[Core].own[0], 20000)
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(own))
	must(t, err)
	defer conn.Close()
	p := r.attach(r.newPeer(Access), LegConfig{Lines: hiddenLines(4000), Signalled: own.Addr()})
	equal(t, "latched", r.latchedBy(p, p.rtp.beside(conn), nil), false)
}

func TestALineThatNamesNobodyTakesNobody(t *testing.T) {
	r := onLoopback(t)
	p := r.attach(r.newPeer(Core), LegConfig{Side: Core, Lines: []Line{{Kind: RTP}, {Kind: Floor}}})
	equal(t, "latched", r.latchedBy(p, p.rtp, nil), false)
}

func TestAMoveOverTheRateLeavesTheLatchWhereItWas(t *testing.T) {
	r := onLoopback(t)
	c := r.hiddenCall()
	c.handset.leg.movesBooked.Store(int64(now() + instant(time.Hour)))
	c.talk(c.handset.rtp, 1) // the first latch is no move
	r.sendDropped(c.handset.rtp.beside(r.listen(Access)), speech(handsetType, handsetSSRC, 2), "rate_limit")
	c.hear(c.handset.rtp, 1)
}

func TestOnlyAPacketThatCouldLatchKnocksOnASharedPort(t *testing.T) {
	r := withAccessPorts(t, 2)
	ann, bob := r.callFromNAT(listenOn(t, "127.0.0.2")), r.callFromNAT(listenOn(t, "127.0.0.3"))
	ann.talk(ann.handset.rtp, 1)
	must(t, bob.handset.leg.Update([]Line{{Kind: Off}}, ann.handset.rtp.addr().Addr()))
	r.age(latch.Window)
	rebound := ann.handset.rtp.beside(listenOn(t, "127.0.0.2").UDPConn)
	for _, data := range [][]byte{[]byte("not RTP at all"), nil} {
		r.sendDropped(rebound, data, "stranger")
		r.age(latch.Patience)
	}
	r.sendDropped(rebound, nil, "keepalive")
	ann.hear(rebound, 1)
}
