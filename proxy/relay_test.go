package proxy

import (
	"bytes"
	"net/netip"
	"slices"
	"sync"
	"testing"

	"github.com/pion/rtcp"
	"golang.org/x/sys/unix"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/tbcp"
)

func receiverReport(ssrc uint32) []byte { return compound(&rtcp.ReceiverReport{SSRC: ssrc}) }

func (r *rig) callOfKinds(speech, floor Kind) call {
	open := func(side Side) *peer {
		p := r.newPeer(side)
		lines := p.lines()
		lines[speechLine].Kind, lines[floorLine].Kind = speech, floor
		return r.attach(p, LegConfig{Side: side, Lines: lines})
	}
	return r.connect(open(Access), open(Core), usualPairs())
}

func TestOnlyThePayloadTypeChanges(t *testing.T) {
	r := onLoopback(t)
	pairs := usualPairs()
	pairs[0].ToCore.Payloads = append(pairs[0].ToCore.Payloads, Payload{In: 101, Out: 96})
	c := r.connect(r.peer(Access), r.peer(Core), pairs)
	c.talk(c.handset.rtp, 1)
	c.hear(c.handset.rtp, 1)

	// A marked telephone-event with a CSRC, an extension that no profile explains, and padding.
	event := func(payloadType byte) []byte {
		return []byte{0xb1, 0x80 | payloadType, 0, 2, 0, 0, 1, 0, 0, 0x0a, 0x11, 0xce, 1, 2, 3, 4, 0xbe, 0xde, 0, 1, 0x1f, 0, 0, 0, 5, 10, 0, 160, 0, 2}
	}
	c.handset.rtp.send(event(101))
	c.server.rtp.expect(event(96))
}

func TestMalformedPacketsAreCountedAndDisturbNothing(t *testing.T) {
	r := onLoopback(t)
	c := r.call()
	with := func(flags byte, tail ...byte) []byte {
		data := rtpPacket(handsetType, handsetSSRC, 1, tail)
		data[0] = flags
		return data
	}
	c.handset.rtp.send(with(0x80)[:11], with(0x40), with(0x81), with(0x90), with(0x90, 0, 0, 0, 1), with(0xa0, 0), with(0xa0, 2))
	c.handset.floor.send(request[:11], request[:8], []byte("not a floor message"))
	c.handset.rtcp.send(append(receiverReport(handsetSSRC), 1, 2))
	c.handset.rtp.send(make([]byte, maxDatagram+1))
	r.awaitDrops("malformed", 11)
	r.awaitDrops("too_large", 1)
	equal(t, "relayed", r.Stats().UserPackets, 0)
	c.talk(c.handset.rtp, 2)
}

func TestRTCPMuxOnOneLegAlone(t *testing.T) {
	for name, mux := range map[string]func(*Line){
		"by attribute":                       func(l *Line) { l.Mux = true },
		"half-built rule sent to the kernel": func(l *Line) { l.RTCP = l.Peer },
	} {
		t.Run(name, func(t *testing.T) {
			inModes(t, allModes, func(_ *testing.T, n *network) {
				handset := n.newPeer(Access)
				lines := handset.lines()
				mux(&lines[speechLine])
				c := n.connect(n.attach(handset, LegConfig{Side: Access, Lines: lines}), n.peer(Core), usualPairs())
				handset.rtp.send(receiverReport(handsetSSRC))
				c.server.rtcp.expect(receiverReport(handsetSSRC))
				c.server.rtcp.send(receiverReport(serverSSRC))
				handset.rtp.expect(receiverReport(serverSSRC))
				sequence := uint16(0)
				n.awaitKernelPath(func() { sequence++; c.talk(handset.rtp, sequence) })
			})
		})
	}
}

func TestSRTPAndUnknownFloorProtocolsPassUntouched(t *testing.T) {
	r := onLoopback(t)
	c := r.callOfKinds(SecureRTP, Datagram)
	srtp := append(speech(5, handsetSSRC, 1), 0)
	srtp[0] |= rtpPaddingBit
	srtcp := append(receiverReport(handsetSSRC), bytes.Repeat([]byte{0xab}, 14)...)
	dtls := append([]byte{22, 0xfe, 0xfd}, make([]byte, 30)...)
	c.handset.rtp.send(srtp, dtls)
	c.server.rtp.expect(srtp, dtls)
	c.handset.rtcp.send(srtcp)
	c.server.rtcp.expect(srtcp)
	for _, message := range [][]byte{floorMessage(1, tbcp.Disconnect{}), []byte("any other protocol")} {
		c.server.floor.send(message)
		c.handset.floor.expect(message)
	}
}

func TestEarlyPacketsFollowConnect(t *testing.T) {
	inModes(t, allModes, func(t *testing.T, n *network) {
		handset, server := n.peer(Access), n.attach(n.newPeer(Core), LegConfig{Side: Core, Lines: []Line{{Kind: RTP}, {Kind: Floor}}})
		c := call{n.Join(handset.leg, server.leg), handset, server}
		must(t, n.hosts[Core].AddAddress("eth0", netip.MustParsePrefix("198.51.100.66/24")))
		stranger := server.rtp.beside(n.hosts[Core].UDP("198.51.100.66:0"))

		granted := floorMessage(serverSSRC, tbcp.Granted{StopTalking: 30})
		stranger.send(speech(serverType, 0xbad, 1))
		server.floor.send(granted)
		c.say(serverSSRC, 1, 2)
		handset.rtp.send(speech(handsetType, handsetSSRC, 1))
		c.awaitHeld(t, 5)
		must(t, server.leg.Update(server.lines(), netip.Addr{}))
		c.say(serverSSRC, 3)
		c.awaitHeld(t, 6)

		connect := floorMessage(1, tbcp.Connect{})
		must(t, handset.leg.SendFloor(floorLine, connect))
		must(t, c.Connect(usualPairs()))
		c.say(serverSSRC, 4)
		handset.floor.expect(connect, granted)
		for sequence := range uint16(4) {
			handset.rtp.expect(speech(handsetType, serverSSRC, sequence+1))
		}
		server.rtp.expect(speech(serverType, handsetSSRC, 1))
		equal(t, "event", next(t, server.floorEvents), FloorEvent{Core, floorLine, tbcp.Granted{StopTalking: 30}})
		n.awaitDrops("stranger", 1)
	})
}

func TestHoldingIsBoundedForEachSender(t *testing.T) {
	var held heldPackets
	var discarded []uint16
	discard := func(p *packet) { discarded = append(discarded, p.sequence) }
	held.add(&packet{sequence: 1000}, false, discard)
	for i := range uint16(heldPerSender + 2) {
		held.add(&packet{from: endpoint{address: address{1}}, sequence: i, at: 1}, false, discard)
	}
	held.expire(instant(holdFor)+1, discard)
	if !slices.Equal(discarded, []uint16{0, 1, 1000}) || len(held) != heldPerSender {
		t.Errorf("discarded %v and kept %d", discarded, len(held))
	}
}

func TestOneSessionCarriesCallAfterCall(t *testing.T) {
	r := onLoopback(t)
	handset := r.peer(Access)
	first := r.connect(handset, r.peer(Core), usualPairs())
	second := r.connect(handset, r.peer(Core), usualPairs())
	wantError(t, first.Connect(usualPairs()), ErrClosed)
	first.Close()
	first.say(serverSSRC, 9)
	r.awaitDrops("no_call", 1)
	second.hear(handset.rtp, 1)

	second.server.leg.Close()
	handset.rtp.send(speech(handsetType, handsetSSRC, 1))
	r.awaitDrops("no_call", 2)
	wantError(t, r.Join(handset.leg, second.server.leg).Connect(usualPairs()), ErrClosed)
}

func TestPerBranchNegotiationState(t *testing.T) {
	r := onLoopback(t)
	c := r.call()
	c.talk(c.handset.rtp, 1)

	branch := r.newPeer(Core)
	lines := branch.lines()
	lines[speechLine].Mux = true
	must(t, c.server.leg.Update(lines, netip.Addr{}))
	branch.use(c.server.leg, speechLine, floorLine)
	must(t, c.Connect([]Pair{{ToCore: mapping(handsetType, 8)}}))
	c.handset.rtp.send(speech(handsetType, handsetSSRC, 2))
	branch.rtp.expect(speech(8, handsetSSRC, 2))
	c.handset.rtcp.send(receiverReport(handsetSSRC))
	branch.rtp.expect(receiverReport(handsetSSRC))
	equal(t, "packets over both branches", c.Counters().ToCore.Packets, 2)
}

func TestSilenceMistakenForDeath(t *testing.T) {
	r := onLoopback(t)
	c := r.call()
	c.hear(c.handset.rtp, 1)
	held := c.handset.lines()
	held[speechLine].Peer = netip.MustParseAddrPort("0.0.0.0:4000")
	must(t, c.handset.leg.Update(held, netip.Addr{}))
	c.say(serverSSRC, 2)
	r.awaitDrops("paused", 1)
	for range 100 {
		c.handset.rtcp.send(receiverReport(handsetSSRC))
		c.server.rtcp.expect(receiverReport(handsetSSRC))
	}
	must(t, c.handset.leg.Update(c.handset.lines(), netip.Addr{}))
	c.say(serverSSRC, 3)
	c.handset.rtp.expect(heardAs(serverSSRC, 3, 2, true))
}

func TestSenselessPairsChangeNothing(t *testing.T) {
	c := onLoopback(t).call()
	for name, pairs := range map[string][]Pair{
		"no such line": {{Core: 2}},
		"unlike kinds": {{Core: floorLine}},
		"line twice":   {{}, {}},
		"type 128":     {{ToCore: mapping(0, 128)}},
	} {
		if c.Connect(pairs) == nil {
			t.Errorf("%s was accepted", name)
		}
	}
	c.talk(c.handset.rtp, 1)
}

func TestRelayingDoesNotAllocate(t *testing.T) {
	config := loopbackConfig()
	config.Limits, config.OnRTCP, config.OnReport = Limits{PacketsPerSecond: 1e6}, func(RTCP) {}, func(Report) {}
	r := onLoopbackWith(t, config)
	pairs := usualPairs()
	pairs[0].ToAccess.Payloads[0].Repack = AMRToOctetAligned
	c := r.connect(r.peer(Access), r.peer(Core), pairs)
	routes := []struct {
		from, to *port
		data     []byte
	}{
		{c.handset.rtp, c.server.rtp, speech(handsetType, handsetSSRC, 1)},
		{c.server.rtp, c.handset.rtp, rtpPacket(serverType, serverSSRC, 1, amrPayload(false, amrFrame{frameType: 15}))},
		{c.handset.rtcp, c.server.rtcp, compound(&rtcp.SenderReport{Reports: []rtcp.ReceptionReport{{TotalLost: 1}}})},
	}
	junk, buffer := []byte("not RTP at all"), make([]byte, 100)
	for _, route := range routes {
		route.from.send(route.data)
		route.to.receive() // sets the deadline
	}
	var err error
	allocations := testing.AllocsPerRun(200, func() {
		for _, route := range routes {
			_, _ = route.from.WriteToUDPAddrPort(junk, route.from.edge)
			_, _ = route.from.WriteToUDPAddrPort(route.data, route.from.edge)
			if _, readErr := route.to.Read(buffer); readErr != nil {
				err = readErr
			}
		}
	})
	must(t, err)
	equal(t, "allocations", allocations, 0)
}

func TestABacklogOnManyPortsLeavesWholeAndInOrder(t *testing.T) {
	r := onLoopback(t)
	var calls []call
	for range batchSize + 3 {
		calls = append(calls, r.call())
	}
	// A port that has had single packets is read in another way than one with a queue.
	for _, backlog := range []int{1, 1, 2 * batchSize, 1, 3} {
		resume := r.stall()
		for sequence := range uint16(backlog) {
			for i, c := range calls {
				c.handset.rtp.send(rtpPacket(handsetType, handsetSSRC, sequence, make([]byte, i+1)))
			}
		}
		resume()
		for i, c := range calls {
			for sequence := range uint16(backlog) {
				c.server.rtp.expect(rtpPacket(serverType, handsetSSRC, sequence, make([]byte, i+1)))
			}
		}
	}
}

func TestSocketOverflowIsCounted(t *testing.T) {
	r := onLoopback(t)
	handset := r.peer(Access)
	const flood = 20000
	resume := r.stall()
	for range flood {
		handset.rtp.send(nil)
	}
	resume()
	testenv.Eventually(t, "every packet to be counted", func() bool {
		drops := r.Stats().Drops
		return drops["socket_overflow"] > 0 && drops["socket_overflow"]+drops["keepalive"] == flood
	})
}

func TestCallsComeAndGoUnderTraffic(t *testing.T) {
	r := onLoopback(t)
	standing, handset, server := r.call(), r.peer(Access), r.newPeer(Core)
	var group sync.WaitGroup
	group.Go(func() {
		for range 200 {
			core, err := r.OpenLeg(LegConfig{Side: Core, Lines: server.lines()})
			if err != nil {
				t.Error(err)
				return
			}
			b := r.Join(handset.leg, core)
			if b.Connect(usualPairs()) != nil || handset.leg.Update(handset.lines(), netip.Addr{}) != nil {
				t.Error("a call failed")
			}
			b.SetGate(Watch)
			core.Close()
		}
	})
	for sequence := range uint16(1000) {
		handset.rtp.send(speech(handsetType, handsetSSRC, sequence))
		standing.talk(standing.handset.rtp, sequence)
	}
	group.Wait()
	equal(t, "sockets", r.Stats().Sockets, 9)
}

func TestTheLargestDatagramIsRelayed(t *testing.T) {
	c, payload := onLoopback(t).call(), make([]byte, maxDatagram-rtpHeaderSize)
	c.handset.rtp.send(rtpPacket(handsetType, handsetSSRC, 1, payload))
	c.server.rtp.expect(rtpPacket(serverType, handsetSSRC, 1, payload))
}

func TestAPeerOnTheLastPortGetsNoRTCP(t *testing.T) {
	r := onLoopback(t)
	c := r.call()
	c.server.change(t, func(lines []Line) { lines[speechLine] = hiddenLines(65535)[speechLine] })
	r.sendDropped(c.handset.rtcp, receiverReport(handsetSSRC), "no_route")
}

func TestRTCPOnTheRTPPortIsStoredAsMux(t *testing.T) {
	peer := hiddenLines(4000)[speechLine].Peer
	got := onLoopback(t).open(LegConfig{Lines: []Line{{Kind: RTP, Peer: peer, RTCP: peer}, {Kind: RTP}, {Kind: Floor, Mux: true}}}).State().Lines
	equal(t, "mux", [3]bool{got[0].Mux, got[1].Mux, got[2].Mux}, [3]bool{true, false, false})
	equal(t, "the RTCP stream", got[0].RTCP, StreamState{})
}

func TestOnlyPortsThatSendMuchForbidFragments(t *testing.T) {
	forbids := func(s *socket) bool {
		mode, err := unix.GetsockoptInt(s.fd, unix.IPPROTO_IP, unix.IP_MTU_DISCOVER)
		must(t, err)
		return mode == unix.IP_PMTUDISC_DO
	}
	sockets := onLoopback(t).peer(Access).leg.lines[speechLine].ports.sockets
	equal(t, "RTP and RTCP", [2]bool{forbids(sockets[mainPort]), forbids(sockets[rtcpPort])}, [2]bool{true, false})

	must(t, unix.SetsockoptInt(sockets[rtcpPort].fd, unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DONT))
	sockets[rtcpPort].forbidFragments()
	equal(t, "on a host that discovers no MTU", forbids(sockets[rtcpPort]), false)
}
