package proxy

import (
	"net/netip"
	"testing"

	"github.com/pocedge/pocedge/proxy/internal/latch"
	"github.com/pocedge/pocedge/tbcp"
)

var stunBinding = append([]byte{0, 1, 0, 0, 0x21, 0x12, 0xa4, 0x42}, make([]byte, 12)...)

// natCall has a handset whose SDP names a private address.
func (n *network) natCall() call {
	n.knowNeighbours()
	p := n.newPeer(Access)
	n.attach(p, LegConfig{Side: Access, Lines: privateLines(4000), Signalled: p.rtp.addr().Addr()})
	return n.connect(p, n.peer(Core), usualPairs())
}

func privateLines(first uint16) []Line { return linesAt(netip.MustParseAddr("10.0.0.2"), first) }

// sendDropped sends a packet that is not relayed, and waits until it is counted under the reason.
func (r *rig) sendDropped(from *port, data []byte, reason string) {
	r.t.Helper()
	before := r.Stats().Drops[reason]
	from.send(data)
	r.awaitDrops(reason, before+1)
}

func TestTheSDPsEndpointGetsItsStreamBack(t *testing.T) {
	inModes(t, allModes, func(_ *testing.T, n *network) {
		n.knowNeighbours()
		c := n.call()
		c.hear(c.handset.rtp, 1)
		stray := c.server.rtp.beside(n.listen(Core))
		stray.send(speech(serverType, serverSSRC, 2))
		c.handset.rtp.expect(speech(handsetType, serverSSRC, 2))
		n.settle()
		sequence := uint16(2)
		for range 400 {
			sequence++
			c.hear(c.handset.rtp, sequence)
		}
		n.awaitKernelPath(func() { sequence++; c.hear(c.handset.rtp, sequence) })
		c.talk(c.handset.rtp, 1)
		stray.expectNothing()
	})
}

func TestAKeepAliveFromTheSDPsEndpointEvictsASquatter(t *testing.T) {
	r := onLoopback(t)
	c := r.call()
	squatter := c.handset.rtp.beside(r.listen(Access))
	r.sendDropped(squatter, rtpPacket(20, 0xbad, 0, nil), "payload_type")
	r.sendDropped(c.handset.rtp, stunBinding, "keepalive")
	r.sendDropped(squatter, rtpPacket(20, 0xbad, 0, nil), "stale_source")
	r.age(latch.Late)
	r.sendDropped(squatter, rtpPacket(20, 0xbad, 0, nil), "stranger")
	c.hear(c.handset.rtp, 1)
}

func TestAStrayCostsAHandsetBehindNATNoSpeech(t *testing.T) {
	inModes(t, allModes, func(_ *testing.T, n *network) {
		c := n.natCall()
		c.talk(c.handset.rtp, 1)
		c.talk(c.handset.rtp.beside(n.listen(Access)), 2)
		n.settle()
		for i := range uint16(latch.Late + 1) {
			c.talk(c.handset.rtp, 3+i)
			n.age(1)
		}
		n.settle()
		c.hear(c.handset.rtp, 1)
	})
}

func TestAChangedSDPIsNotAMovedSource(t *testing.T) {
	inModes(t, allModes, func(t *testing.T, n *network) {
		c := n.natCall()
		c.talk(c.handset.rtp, 1)
		sequence := uint16(1)
		for _, lines := range [][]Line{linesAt(c.handset.rtp.addr().Addr(), 4000), privateLines(4000), privateLines(5000), c.handset.lines(), privateLines(4000)} {
			must(t, c.handset.leg.Update(lines, netip.Addr{}))
			sequence++
			c.hear(c.handset.rtp, sequence)
			c.talk(c.handset.rtp, sequence)
		}
		n.awaitKernelPath(func() { sequence++; c.talk(c.handset.rtp, sequence) })
	})
}

func TestAPeerThatMovesByOfferIsHeardFromItsOldPortMeanwhile(t *testing.T) {
	inModes(t, allModes, func(t *testing.T, n *network) {
		n.knowNeighbours()
		c := n.call()
		old := c.handset.rtp
		c.talk(old, 1)
		c.handset.rtp = old.beside(n.listen(Access))
		must(t, c.handset.leg.Update(c.handset.lines(), netip.Addr{}))
		c.talk(old, 2)
		n.settle()
		c.hear(c.handset.rtp, 1)
	})
}

func TestKeepAlivesMoveASilentLatchAndNoLiveOne(t *testing.T) {
	inModes(t, allModes, func(_ *testing.T, n *network) {
		c := n.natCall()
		c.talk(c.handset.rtp, 1)
		n.settle()
		other := c.handset.rtp.beside(n.listen(Access))
		n.age(10 * latch.Patience)
		for i := range uint16(3) { // in the kernel modes, user space sees none of the holder's packets
			n.sendDropped(other, stunBinding, "stranger")
			n.sendDropped(c.handset.rtp, rtpPacket(20, handsetSSRC, 2+i, nil), "payload_type")
			n.age(latch.Patience)
		}
		c.hear(c.handset.rtp, 1)

		n.sendDropped(other, stunBinding, "stranger")
		n.age(latch.Patience)
		n.sendDropped(other, []byte("\r\n"), "keepalive")
		sequence := uint16(1)
		n.awaitKernelPath(func() { sequence++; c.hear(other, sequence) })
	})
}

func TestKeepAlivesMoveOnlyTheSilentLatchOfASharedPort(t *testing.T) {
	r := withAccessPorts(t, 2)
	ann, bob := r.callFromNAT(listenOn(t, "127.0.0.2")), r.callFromNAT(listenOn(t, "127.0.0.3"))
	ann.talk(ann.handset.rtp, 1)
	moved, rebound := bob.handset.rtp.beside(listenOn(t, "127.0.0.2").UDPConn), ann.handset.rtp.beside(listenOn(t, "127.0.0.2").UDPConn)
	must(t, bob.handset.leg.Update(hiddenLines(6000)[:1], moved.addr().Addr()))
	r.sendDropped(moved, nil, "keepalive")
	r.age(latch.Window)

	for range 2 { // while both are silent, it could be either
		r.sendDropped(rebound, nil, "stranger")
		r.age(latch.Patience)
	}
	r.sendDropped(moved, nil, "keepalive")
	r.sendDropped(rebound, nil, "keepalive")
	ann.hear(rebound, 1)
	bob.hear(moved, 1)
}

func TestANeighbourOnAnUnusedStreamGainsNoOther(t *testing.T) {
	config := loopbackConfig()
	r := onLoopbackWith(t, config)
	c := r.hiddenCall()
	c.talk(c.handset.rtp, 1)
	neighbour := r.listen(Access)
	c.handset.rtcp.beside(neighbour).send(receiverReport(0xbad))
	c.server.rtcp.receive()
	r.sendDropped(c.handset.rtp.beside(neighbour), speech(handsetType, 0xbad, 2), "stranger")

	s := stored{Legs: [2]LegState{c.handset.leg.State(), c.server.leg.State()}}
	must(t, r.Close())
	r = onLoopbackWith(t, config)
	c = r.rejoin(c, s)
	must(t, c.Connect(usualPairs()))
	r.sendDropped(c.handset.rtp.beside(neighbour), speech(handsetType, 0xbad, 2), "stranger")
	c.hear(c.handset.rtp, 1)
}

func TestWhereASideSends(t *testing.T) {
	for name, c := range map[string]struct {
		sendTo              Destination
		behindNAT, toSource bool
	}{
		"to the source":              {ToSource, false, true},
		"to the SDP":                 {ToSDPUnlessNAT, false, false},
		"to the source behind NAT":   {ToSDPUnlessNAT, true, true},
		"to the SDP even behind NAT": {ToSDP, true, false},
	} {
		for _, mode := range allModes {
			t.Run(name+"/"+mode.String(), func(t *testing.T) {
				n := newHosts(t, mode)
				n.adjust = func(config *Config) { config.Core.SendTo = c.sendTo }
				n.startEdge(t, 0)
				n.knowNeighbours()
				from := hostAddress(Core, IPv4, "2")
				if c.behindNAT {
					from = from.Next()
					must(t, n.hosts[Core].AddAddress("eth0", netip.PrefixFrom(from, 24)))
				}
				listener := n.newPeer(Core)
				handset := n.peer(Access)
				call := n.connect(handset, n.attach(listener, LegConfig{Side: Core, Lines: listener.lines(), Signalled: from}), usualPairs())
				beside := func(p *port) *port { return p.beside(n.hosts[Core].UDP(netip.AddrPortFrom(from, 0).String())) }
				sender := &peer{rtp: beside(listener.rtp), rtcp: beside(listener.rtcp), floor: beside(listener.floor)}

				call.server = sender
				var sequence uint16
				n.awaitKernelPath(func() { sequence++; call.hear(handset.rtp, sequence) })
				sender.rtcp.send(receiverReport(serverSSRC))
				handset.rtcp.receive()
				sender.floor.send(floorMessage(serverSSRC, tbcp.Idle{}))
				handset.floor.receive()
				n.settle()

				if !c.toSource {
					call.server = listener
				}
				n.awaitKernelPath(func() { sequence++; call.talk(handset.rtp, sequence) })
				handset.rtcp.send(receiverReport(handsetSSRC))
				call.server.rtcp.receive()
				handset.floor.send(request)
				call.server.floor.expect(request)
			})
		}
	}
}
