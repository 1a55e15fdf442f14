package proxy

import (
	"bytes"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/pion/rtcp"

	"github.com/pocedge/pocedge/bpf"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/tbcp"
)

func (r *rig) trace() (*Trace, chan Captured) {
	captured := make(chan Captured, 100)
	trace, err := r.NewTrace(func(c Captured) { captured <- c })
	must(r.t, err)
	return trace, captured
}

func (c Captured) summary() string {
	return fmt.Sprintf("%v sent=%t kernel=%t %v > %v %d %x", c.Side, c.Sent, c.Kernel, c.From, c.To, c.Length, c.Data)
}

func TestATraceHasEveryDatagramOfBothLegs(t *testing.T) {
	inModes(t, allModes, func(t *testing.T, n *network) {
		n.knowNeighbours()
		n.families[Core] = IPv6
		trace, captured := n.trace()
		handset, other := n.peer(Access), n.call()
		handset.leg.SetTrace(trace)

		start, inKernel := time.Now().Add(-time.Millisecond), n.mode != bpf.Off
		received := func(side Side, p *port, kernel bool, data []byte) string {
			return Captured{Side: side, Kernel: kernel, From: p.addr(), To: p.edge, Data: data, Length: len(data)}.summary()
		}
		sent := func(side Side, p *port, kernel bool, data []byte) string {
			return Captured{Side: side, Sent: true, Kernel: kernel, From: p.edge, To: p.addr(), Data: data, Length: len(data)}.summary()
		}
		expect := func(want ...string) {
			t.Helper()
			for _, summary := range want {
				got := next(t, captured)
				equal(t, "captured", got.summary(), summary)
				if got.At.Before(start) || time.Until(got.At) > time.Millisecond {
					t.Errorf("captured at %v, in a test that began at %v", got.At, start)
				}
			}
		}

		connect := floorMessage(1, tbcp.Connect{SessionIdentity: "sip:call@poc.example"})
		must(t, handset.leg.SendFloor(floorLine, connect))
		handset.floor.expect(connect)
		expect(sent(Access, handset.floor, false, connect))
		for round := range uint64(2) {
			c := n.connect(handset, n.peer(Core), usualPairs())
			other.talk(other.handset.rtp, 1)
			c.talk(handset.rtp, 1)
			expect(received(Access, handset.rtp, inKernel, speech(handsetType, handsetSSRC, 1)), sent(Core, c.server.rtp, inKernel, speech(serverType, handsetSSRC, 1)))
			c.requestFloor()
			request := floorMessage(handsetSSRC, tbcp.Request{})
			expect(received(Access, handset.floor, false, request), sent(Core, c.server.floor, false, request))
			report := compound(&rtcp.ReceiverReport{SSRC: serverSSRC})
			c.server.rtcp.send(report)
			expect(received(Core, c.server.rtcp, false, report), sent(Access, handset.rtcp, false, report))
			c.SetGate(Closed)
			c.server.rtp.send(speech(serverType, serverSSRC, 1))
			expect(received(Core, c.server.rtp, inKernel, speech(serverType, serverSSRC, 1)))
			n.awaitDrops("gate", round+1)
		}

		c := n.connect(handset, n.peer(Core), usualPairs())
		handset.leg.SetTrace(nil)
		c.talk(handset.rtp, 2)
		other.handset.leg.SetTrace(trace) // in mid-call
		other.hear(other.handset.rtp, 1)
		expect(received(Core, other.server.rtp, inKernel, speech(serverType, serverSSRC, 1)), sent(Access, other.handset.rtp, inKernel, speech(handsetType, serverSSRC, 1)))
		trace.Close()
		other.hear(other.handset.rtp, 2)
		equal(t, "left over and lost", len(captured)+int(trace.Lost()), 0)
	})
}

func TestTheKernelCutsALongPacketShort(t *testing.T) {
	inModes(t, kernelModes[:1], func(t *testing.T, n *network) {
		for side, host := range n.hosts {
			runOn(t, host, "ip", "link", "set", "eth0", "mtu", "3000")
			runOn(t, n.edge, "ip", "link", "set", Side(side).String(), "mtu", "3000")
		}
		c := n.call()
		long := rtpPacket(handsetType, handsetSSRC, 1, bytes.Repeat([]byte{7}, 2000))
		n.awaitKernelPath(func() { c.handset.rtp.send(long); c.server.rtp.receive() })
		trace, captured := n.trace()
		c.server.leg.SetTrace(trace)
		c.handset.rtp.send(long)
		if got := next(t, captured); got.Length != len(long) || !bytes.Equal(got.Data, long[:1472]) {
			t.Errorf("got %d bytes of %d", len(got.Data), got.Length)
		}
	})
}

func TestAStuckTraceLosesAndCountsAndHoldsNothingUp(t *testing.T) {
	inModes(t, allModes[:2], func(t *testing.T, n *network) {
		n.knowNeighbours()
		const packets = traceLength
		release, delivered := make(chan struct{}), make(chan struct{}, 2*packets)
		trace, err := n.NewTrace(func(Captured) { <-release; delivered <- struct{}{} })
		must(t, err)
		c := n.call()
		c.handset.leg.SetTrace(trace)
		for i := range uint16(packets) {
			c.talk(c.handset.rtp, i)
		}
		close(release)
		testenv.Eventually(t, "every datagram to be delivered or counted", func() bool {
			var inRing uint64 // each stands for two datagrams
			if trace.capture != nil {
				inRing = trace.capture.Lost()
			}
			return trace.Lost() > 0 && uint64(len(delivered))+trace.Lost()+inRing == 2*packets
		})
	})
}

func TestTracesAreLimited(t *testing.T) {
	r := onLoopback(t)
	var last *Trace
	for range maxTraces {
		last, _ = r.trace()
	}
	if _, err := r.NewTrace(nil); err == nil {
		t.Error("one trace too many was opened")
	}
	last.Close()
	r.trace()
}

func TestRTCPAndItsReportsAreShown(t *testing.T) {
	config, datagrams, reports := loopbackConfig(), make(chan RTCP, 9), make(chan Report, 9)
	config.OnRTCP = func(d RTCP) { d.Data = slices.Clone(d.Data); datagrams <- d }
	config.OnReport = func(r Report) { reports <- r }
	r := onLoopbackWith(t, config)
	pairs := usualPairs()
	pairs[0].ClockRate = 8000
	c := r.connect(r.peer(Access), r.peer(Core), pairs)

	c.requestFloor()
	report := compound(&rtcp.ReceiverReport{SSRC: handsetSSRC, Reports: []rtcp.ReceptionReport{{SSRC: serverSSRC, FractionLost: 64, Jitter: 160}}})
	c.handset.rtcp.send(slices.Concat(report, floorMessage(handsetSSRC, tbcp.Request{})))
	got := next(t, datagrams)
	if diff := cmp.Diff(report, got.Data); diff != "" || got.Leg != c.handset.leg || got.Observer != c.handset || got.From != c.handset.rtcp.addr() || got.To != c.handset.rtcp.edge {
		t.Errorf("got %+v", got)
	}
	equal(t, "the handset's report", next(t, reports), Report{Access, speechLine, 64, 160, 8000})
	c.server.rtcp.send(compound(&rtcp.SenderReport{SSRC: serverSSRC, Reports: []rtcp.ReceptionReport{{SSRC: handsetSSRC, Jitter: 7}}}))
	equal(t, "the server's report", next(t, reports), Report{Core, speechLine, 0, 7, 8000})
}

func TestATraceLetsGoOfItsLegs(t *testing.T) {
	r := onLoopback(t)
	trace, captured := r.trace()
	other, _ := r.trace()
	c, gone := r.call(), r.open(LegConfig{})
	gone.SetTrace(trace)
	gone.Close()
	equal(t, "legs after one closed", len(trace.legs), 0)
	gone.SetTrace(trace)
	equal(t, "legs after a closed one was offered", len(trace.legs), 0)

	// What has nowhere to go is received and never sent.
	c.server.leg.SetTrace(trace)
	c.server.change(t, func(lines []Line) { lines[floorLine].Peer = netip.AddrPort{} })
	r.sendDropped(c.handset.floor, request, "no_route")
	trace.Close()
	equal(t, "captured", len(captured), 1)
	equal(t, "traced after Close", c.trace(), nil)
	c.server.leg.SetTrace(trace)
	equal(t, "traced by a closed trace", c.trace(), nil)
	trace.add(Captured{}) // from a packet that was under way
	trace.Close()

	must(t, r.Close())
	next(t, other.drained)
}

func TestATraceKeepsItsCountOfLossAndDeliversTheRestOnClose(t *testing.T) {
	release, delivered := make(chan struct{}), 0
	trace, err := onLoopback(t).NewTrace(func(Captured) { <-release; delivered++ })
	must(t, err)
	for range traceLength + 9 {
		trace.add(Captured{})
	}
	close(release)
	trace.Close()
	equal(t, "delivered and lost", delivered+int(trace.Lost()), traceLength+9)
}

func TestOnlyPlainRTCPIsShown(t *testing.T) {
	config := loopbackConfig()
	config.OnRTCP = func(d RTCP) { t.Errorf("shown: %x", d.Data) }
	r := onLoopbackWith(t, config)
	c := r.callOfKinds(SecureRTP, Floor)
	c.requestFloor()
	handshake := append([]byte{22, 0xfe, 0xfd}, make([]byte, 30)...)
	c.handset.rtcp.send(handshake)
	c.server.rtcp.expect(handshake)
}
