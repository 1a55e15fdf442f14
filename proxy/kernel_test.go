package proxy

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pocedge/pocedge/bpf"
	"github.com/pocedge/pocedge/internal/host/ktime"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/proxy/internal/latch"
	"github.com/pocedge/pocedge/tbcp"
)

// stall stops user space from reading any socket, as SIGSTOP would.
func (r *rig) stall() (resume func()) {
	pollers := append([]*poller{r.control}, r.media...)
	for _, p := range pollers {
		p.mu.Lock()
	}
	return func() {
		for _, p := range pollers {
			p.mu.Unlock()
		}
	}
}

// coarseNow is the time as the kernel program reads it.
func coarseNow() time.Time { return instant(ktime.Coarse()).time() }

func TestMediaFlowsWithoutUserSpaceUntilTheCallEnds(t *testing.T) {
	inModes(t, kernelModes, func(t *testing.T, n *network) {
		n.knowNeighbours()
		c := n.call()
		func() {
			defer n.stall()()
			for i := range uint16(50) {
				c.talk(c.handset.rtp, i)
				c.hear(c.handset.rtp, i)
			}
		}()
		equal(t, "kernel packets", n.Stats().KernelPackets, 100)
		equal(t, "flows", n.Stats().KernelFlows, 2)

		c.Close()
		c.server.rtp.send(speech(serverType, serverSSRC, 50))
		c.handset.rtp.send(speech(handsetType, handsetSSRC, 50))
		n.awaitDrops("no_call", 2)
		c.handset.rtp.expectNothing()
		c.server.rtp.expectNothing()
		equal(t, "flows after the call", n.Stats().KernelFlows, 0)
	})
}

func TestHandsetBehindMasquerade(t *testing.T) {
	inModes(t, allModes, func(t *testing.T, n *network) {
		router, home := n.hosts[Access], testenv.NewHost(t)
		testenv.Join(t, router.End("lan", "10.0.0.1/24"), home.End("eth0", "10.0.0.2/24"))
		home.Route("192.0.2.0/24", "10.0.0.1")
		router.Forward()
		runOn(t, router, "nft", `table ip nat { chain out { type nat hook postrouting priority 100; ip saddr 10.0.0.0/24 masquerade random; }; }`)
		must(t, router.AddAddress("eth0", netip.MustParsePrefix("192.0.2.66/24")))
		inside := func(number int) *port { return &port{UDPConn: home.UDP(fmt.Sprint("10.0.0.2:", number)), t: t} }

		handset := n.newPeer(Access)
		handset.rtp, handset.rtcp, handset.floor = inside(4000), inside(4001), inside(4002)
		n.attach(handset, LegConfig{Side: Access, Lines: handset.lines(), Signalled: hostAddress(Access, IPv4, "2")})
		handset.rtp.send(nil)
		handset.floor.send(nil)
		n.awaitDrops("keepalive", 2)
		forgetNeighbours(t, n.edge)

		c := n.connect(handset, n.peer(Core), usualPairs())
		connect := floorMessage(1, tbcp.Connect{SessionIdentity: "sip:call@poc.example"})
		must(t, handset.leg.SendFloor(floorLine, connect))
		c.hear(handset.rtp, 0)
		handset.floor.expect(connect)
		handset.floor.send(floorMessage(handsetSSRC, tbcp.Ack{Of: tbcp.TypeConnect}))
		next(t, handset.floorEvents)

		var sequence uint16
		n.awaitKernelPath(func() { sequence++; c.hear(handset.rtp, sequence) })
		n.awaitKernelPath(func() { sequence++; c.talk(handset.rtp, sequence) })

		stranger, neighbour := handset.rtp.beside(router.UDP("192.0.2.66:0")), handset.rtp.beside(inside(5000).UDPConn)
		stranger.send(speech(handsetType, handsetSSRC, 900))
		neighbour.send(speech(handsetType, 0xbad, 900), nil)
		n.awaitDrops("stranger", 3)
		c.hear(handset.rtp, sequence+1)

		rebound := handset.rtp.beside(inside(4010).UDPConn)
		c.talk(rebound, sequence+1)
		n.settle()
		sequence++
		n.awaitKernelPath(func() { sequence++; c.hear(rebound, sequence) })
		n.awaitKernelPath(func() { sequence++; c.talk(rebound, sequence) })
		stranger.expectNothing()
		neighbour.expectNothing()
	})
}

func forgetNeighbours(t *testing.T, host *testenv.Host) {
	entries, err := host.Netlink().NeighList(0, unix.AF_INET)
	must(t, err)
	for _, entry := range entries {
		must(t, host.Netlink().NeighDel(&entry))
	}
}

// User space never saw the packets that taught the SSRC.
func TestKernelPacketsLatchToo(t *testing.T) {
	inModes(t, kernelModes, func(t *testing.T, n *network) {
		n.knowNeighbours()
		c := n.call()
		c.talk(c.handset.rtp, 1)
		equal(t, "user packets", n.Stats().UserPackets, 0)

		other := c.handset.rtp.beside(n.listen(Access))
		other.send(speech(handsetType, 0xbad, 2))
		n.awaitDrops("stranger", 1)
		c.talk(other, 2)
	})
}

func TestOneInterfaceForBothSides(t *testing.T) {
	for _, mode := range kernelModes {
		t.Run(mode.String(), func(t *testing.T) {
			far := testenv.NewHost(t)
			n := &network{mode: mode, edge: testenv.NewHost(t), hosts: [2]*testenv.Host{far, far}}
			testenv.Join(t, n.edge.End("both", prefixes("1", Access, Core)...), far.End("eth0", prefixes("2", Access, Core)...))
			n.startEdge(t, 0)
			c := n.call()
			var sequence uint16
			n.awaitKernelPath(func() { sequence++; c.talk(c.handset.rtp, sequence) })
			n.awaitKernelPath(func() { sequence++; c.hear(c.handset.rtp, sequence) })
		})
	}
}

func TestHairpin(t *testing.T) {
	inModes(t, kernelModes, func(t *testing.T, n *network) {
		server := n.newPeer(Core)
		server.rtp = &port{UDPConn: n.edge.UDP("198.51.100.1:4000"), t: t}
		c := n.connect(n.peer(Access), n.attach(server, LegConfig{Side: Core, Lines: server.lines()}), usualPairs())
		c.talk(c.handset.rtp, 1)
		c.hear(c.handset.rtp, 1)
		equal(t, "punts", n.Stats().Punts["no_next_hop"], 1)
	})
}

func TestCoalescedPackets(t *testing.T) {
	inModes(t, allModes, func(t *testing.T, n *network) {
		n.knowNeighbours()
		c := n.call()
		size := len(speech(handsetType, handsetSSRC, 0))
		setOption(t, c.handset.rtp, unix.IPPROTO_UDP, unix.UDP_SEGMENT, size)
		c.handset.rtp.send(slices.Concat(speech(handsetType, handsetSSRC, 1), speech(handsetType, handsetSSRC, 2)))
		c.server.rtp.expect(speech(serverType, handsetSSRC, 1), speech(serverType, handsetSSRC, 2))
		if n.mode == bpf.TCX {
			equal(t, "punts", n.Stats().Punts["coalesced"], 1)
		}
	})
}

func TestFragmentsAreRelayedWhole(t *testing.T) {
	inModes(t, kernelModes, func(t *testing.T, n *network) {
		large := bytes.Repeat([]byte{7}, 4000)
		for _, family := range []Family{IPv4, IPv6} {
			n.families = [2]Family{family, family}
			c := n.call()
			c.handset.rtp.send(rtpPacket(handsetType, handsetSSRC, 1, large))
			c.server.rtp.expect(rtpPacket(serverType, handsetSSRC, 1, large))
		}
		equal(t, "punts", n.Stats().Punts["fragment"], 2)
	})
}

func TestSilentLossOfTheFastPath(t *testing.T) {
	n := newNetwork(t, bpf.Off)
	n.mode = bpf.TCX
	must(t, n.Close())
	n.startEdge(t, 2)
	n.knowNeighbours()
	first, second := n.call(), n.call()
	first.talk(first.handset.rtp, 1)
	second.talk(second.handset.rtp, 1)
	stats := n.Stats()
	equal(t, "kernel, user and no_flow", [3]uint64{stats.KernelPackets, stats.UserPackets, stats.Punts["no_flow"]}, [3]uint64{1, 1, 1})
	equal(t, "flows in user space", stats.UserFlows, 2)

	first.Close()
	third := n.call()
	third.talk(third.handset.rtp, 1)
	equal(t, "kernel packets once there is room", n.Stats().KernelPackets, 2)
	n.leave() // which must count no flow as stranded
}

func TestMediaGoesOnInUserSpaceWhileTheKernelHasNoWay(t *testing.T) {
	inModes(t, []bpf.Mode{bpf.XDP}, func(t *testing.T, n *network) {
		c, server := n.call(), hostAddress(Core, IPv4, "2").String()
		var sequence uint16
		talk := func() { sequence++; c.talk(c.handset.rtp, sequence) }
		awaitUserFlows := func(want int) {
			testenv.Eventually(t, "flows in user space", func() bool { talk(); return n.Stats().UserFlows == want })
		}
		awaitUserFlows(0)

		testenv.Join(t, n.edge.End("detour", "203.0.113.1/24"), n.hosts[Core].End("eth1", "203.0.113.2/24"))
		must(t, n.hosts[Core].Sysctl("net.ipv4.conf.all.rp_filter", "0"))
		must(t, n.hosts[Core].Sysctl("net.ipv4.conf.eth1.rp_filter", "0"))
		n.edge.Route(server+"/32", "203.0.113.2")
		awaitUserFlows(1)
		before := n.Stats().UserPackets
		talk()
		equal(t, "user packets", n.Stats().UserPackets, before+1)

		n.edge.Route(server+"/32", server)
		awaitUserFlows(0)
		n.awaitKernelPath(talk)
	})
}

func TestALineThatTurnsFromFloorToRTPTakesTheKernelPath(t *testing.T) {
	inModes(t, kernelModes[:1], func(t *testing.T, n *network) {
		c := n.call()
		for _, p := range []*peer{c.handset, c.server} {
			must(t, n.inEdge(func() error { return p.leg.Update([]Line{{}, p.lines()[speechLine]}, netip.Addr{}) }))
			p.use(p.leg, floorLine, speechLine)
		}
		pair := usualPairs()[0]
		pair.Access, pair.Core = floorLine, floorLine
		must(t, c.Connect([]Pair{pair}))
		n.awaitKernelPath(func() { c.talk(c.handset.rtp, 1) })
	})
}

func TestAnEmptyPacketAndComfortNoiseAreRelayedButAreNoSignOfSpeech(t *testing.T) {
	inModes(t, allModes, func(t *testing.T, n *network) {
		n.knowNeighbours()
		c := n.call()
		pair := usualPairs()[0]
		pair.ToCore.Payloads = append(pair.ToCore.Payloads, Payload{In: comfortNoiseType, Out: comfortNoiseType})
		must(t, c.Connect([]Pair{pair}))
		var sequence uint16
		n.awaitKernelPath(func() {
			for payloadType, payload := range map[uint8][]byte{handsetType: nil, comfortNoiseType: {0x40}} {
				sequence++
				c.handset.rtp.send(rtpPacket(payloadType, handsetSSRC, sequence, payload))
				c.server.rtp.receive()
			}
		})
		equal(t, "the last speech", c.Counters().ToCore.LastSeen, time.Time{})
	})
}

func TestTwoClocksForOneTimeout(t *testing.T) {
	inModes(t, allModes, func(t *testing.T, n *network) {
		n.knowNeighbours()
		c := n.call()
		equal(t, "counters at the start", c.Counters(), Counters{})
		const rounding = time.Millisecond
		before := coarseNow().Add(-rounding)
		c.talk(c.handset.rtp, 1)
		c.talk(c.handset.rtp, 2)
		after := time.Now().Add(rounding)
		c.Close()

		got := c.Counters()
		if seen := got.ToCore.LastSeen; seen.Before(before) || seen.After(after) {
			t.Errorf("last seen at %v, not between %v and %v", seen, before, after)
		}
		got.ToCore.LastSeen = time.Time{}
		equal(t, "counters", got, Counters{ToCore: Count{Packets: 2, Bytes: 2 * (rtpHeaderSize + speechOctets)}})
	})
}

func TestDSCPIsMarked(t *testing.T) {
	inModes(t, allModes, func(t *testing.T, n *network) {
		n.knowNeighbours()
		for family, option := range map[Family][2]int{IPv4: {unix.IPPROTO_IP, unix.IP_RECVTOS}, IPv6: {unix.IPPROTO_IPV6, unix.IPV6_RECVTCLASS}} {
			n.families[Core] = family
			c := n.call()
			setOption(t, c.server.rtp, option[0], option[1], 1)
			setOption(t, c.server.floor, option[0], option[1], 1)
			c.handset.rtp.send(speech(handsetType, handsetSSRC, 1))
			c.handset.floor.send(floorMessage(handsetSSRC, tbcp.Request{}))
			equal(t, "media", receiveDSCP(t, c.server.rtp), mediaDSCP)
			equal(t, "floor", receiveDSCP(t, c.server.floor), floorDSCP)
		}
	})
}

func receiveDSCP(t *testing.T, p *port) uint32 {
	must(t, p.SetReadDeadline(time.Now().Add(testenv.Patience)))
	ancillary := make([]byte, 64)
	_, n, _, _, err := p.ReadMsgUDP(make([]byte, 100), ancillary)
	must(t, err)
	messages, err := unix.ParseSocketControlMessage(ancillary[:n])
	must(t, err)
	if class := messages[0].Data; len(class) == 4 {
		return binary.NativeEndian.Uint32(class) >> 2
	}
	return uint32(messages[0].Data[0] >> 2)
}

func setOption(t *testing.T, p *port, level, option, value int) {
	raw, err := p.SyscallConn()
	must(t, err)
	must(t, raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), level, option, value) }))
	must(t, err)
}

func TestAPacketOverTheMTUIsFragmented(t *testing.T) {
	t.Parallel()
	for _, mode := range allModes {
		t.Run(mode.String(), func(t *testing.T) {
			n := newHosts(t, mode)
			core, err := n.edge.Netlink().LinkByName(Core.String())
			must(t, err)
			must(t, n.edge.Netlink().LinkSetMTU(core, 1300))
			n.startEdge(t, 0)
			n.knowNeighbours()
			for _, family := range []Family{IPv4, IPv6} {
				n.families[Core] = family
				c := n.call()
				for sequence, size := range []int{20, 1400, 20, 1400} {
					payload := make([]byte, size)
					c.handset.rtp.send(rtpPacket(handsetType, handsetSSRC, uint16(sequence), payload))
					c.server.rtp.expect(rtpPacket(serverType, handsetSSRC, uint16(sequence), payload))
				}
			}
		})
	}
}

func TestTheKernelsRuleFollowsTheCall(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, bpf.TCX)
	n.knowNeighbours()
	c := n.call()
	rules := func(what string, want int) {
		t.Helper()
		equal(t, "flows in the kernel and in user space "+what, [2]int{n.Stats().KernelFlows, n.Stats().UserFlows}, [2]int{want, 0})
	}
	c.talk(c.handset.rtp, 1)
	equal(t, "the stored SSRC", c.handset.leg.State().Lines[speechLine].Main.SSRC, handsetSSRC)

	pairs := usualPairs()
	pairs[0].ToCore.Paused, pairs[0].ToAccess.Payloads = true, nil
	must(t, c.Connect(pairs))
	n.sendDropped(c.handset.rtp, speech(handsetType, handsetSSRC, 2), "paused")
	n.sendDropped(c.server.rtp, speech(serverType, serverSSRC, 1), "payload_type")
	equal(t, "paused in user space", n.counts.drops[dropPaused].Load(), 0)

	// The second packing of a codec goes through user space, and the first stays in the kernel.
	pairs = usualPairs()
	pairs[0].ToAccess.Payloads = append(pairs[0].ToAccess.Payloads, Payload{In: 99, Out: 99, Repack: AMRToOctetAligned})
	must(t, c.Connect(pairs))
	c.hear(c.handset.rtp, 1)
	c.server.rtp.send(rtpPacket(99, serverSSRC, 2, amrPayload(false, amrFrame{frameType: 15})))
	c.handset.rtp.expect(rtpPacket(99, serverSSRC, 2, amrPayload(true, amrFrame{frameType: 15})))
	equal(t, "user packets, and those with no flow", [2]uint64{n.Stats().UserPackets, n.Stats().Punts["no_flow"]}, [2]uint64{1, 0})

	c.server.change(t, func(lines []Line) { lines[speechLine].Peer = netip.AddrPort{} })
	rules("on hold", 1)
	c.server.change(t, func(lines []Line) { lines[speechLine].Kind = Off })
	rules("with a line off", 0)
	c.Close()

	// What the kernel saw last is learnt before the flow goes.
	c = n.call()
	c.talk(c.handset.rtp, 1)
	c.Close()
	equal(t, "the SSRC after the call", c.handset.leg.State().Lines[speechLine].Main.SSRC, handsetSSRC)

	undescribed := n.attach(n.newPeer(Core), LegConfig{Side: Core, Family: IPv4, Lines: []Line{{Kind: RTP}, {Kind: Floor}}})
	n.connect(c.handset, undescribed, usualPairs())
	rules("before an answer", 0)

	before := n.Stats().KernelPackets
	c = n.callOfKinds(SecureRTP, Floor)
	c.handset.rtp.send(speech(handsetType, handsetSSRC, 1))
	c.server.rtp.expect(speech(handsetType, handsetSSRC, 1))
	equal(t, "SRTP in the kernel", n.Stats().KernelPackets, before+1)
}

func TestWhatTheKernelForwardedCountsBeforeWhatComesNext(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, bpf.TCX)
	n.knowNeighbours()
	stream := func(c call) StreamState { return c.handset.leg.State().Lines[speechLine].Main }

	// Another line's port learns the SSRC from it.
	c := n.call()
	n.age(latch.Window)
	n.sendDropped(c.handset.floor, nil, "keepalive")
	c.talk(c.handset.rtp, 1)
	c.handset.floor.beside(n.listen(Access)).send(request)
	c.server.floor.expect(request)

	// It does not close the window of a later offer.
	c = n.call()
	c.talk(c.handset.rtp, 1)
	c.handset.change(t, func([]Line) {})
	moved := c.handset.rtp.beside(n.listen(Access))
	n.sendDropped(moved, nil, "keepalive")
	equal(t, "latch", stream(c).Latched, moved.addr())

	// The kernel's view follows the move.
	moved.send(speech(handsetType, 7, 2))
	c.server.rtp.receive()
	equal(t, "SSRC", stream(c).SSRC, 7)

	// And it is not lost with the rule, or with the process.
	for _, end := range []func(call){
		func(c call) { c.server.change(t, func(lines []Line) { lines[speechLine].Kind = Off }) },
		func(call) { n.leave() },
	} {
		c = n.call()
		c.talk(c.handset.rtp, 1)
		end(c)
		equal(t, "SSRC afterwards", stream(c).SSRC, handsetSSRC)
		equal(t, "the tap afterwards", c.handset.leg.lines[speechLine].kernelView, nil)
	}
}

func TestClosedTracesAndFloorsTakeNoRoomInTheKernel(t *testing.T) {
	t.Parallel()
	n := newHosts(t, bpf.TCX)
	n.startEdge(t, 2)
	n.knowNeighbours()
	pairs := usualPairs()
	slices.Reverse(pairs)
	c := n.connect(n.peer(Access), n.peer(Core), pairs)
	c.talk(c.handset.rtp, 1)
	equal(t, "user packets", n.Stats().UserPackets, 0)

	trace, _ := n.trace()
	c.handset.leg.SetTrace(trace)
	trace.Close()
	var captured chan Captured
	for range maxTraces {
		trace, captured = n.trace()
	}
	c.talk(c.handset.rtp, 2)
	c.handset.leg.SetTrace(trace)
	c.talk(c.handset.rtp, 3)
	equal(t, "the first packet traced", string(next(t, captured).Data), string(speech(handsetType, handsetSSRC, 3)))
}
