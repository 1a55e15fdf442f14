package proxy

import (
	"encoding/json"
	"net/netip"
	"os"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/pocedge/pocedge/bpf"
	"github.com/pocedge/pocedge/internal/testkit/kerneltest"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/tbcp"
)

// stored is a call as an edge would keep it.
type stored struct {
	Mode   bpf.Mode
	Pin    string
	Legs   [2]LegState
	Bridge BridgeState
	Pairs  []Pair
}

func inPinnedModes(t *testing.T, modes []bpf.Mode, test func(*testing.T, *network)) {
	t.Parallel()
	for _, mode := range modes {
		t.Run(mode.String(), func(t *testing.T) { test(t, newPinnedNetwork(t, mode)) })
	}
}

func newPinnedNetwork(t *testing.T, mode bpf.Mode) *network {
	n := newHosts(t, mode)
	n.pin = kerneltest.Pin(t)
	n.knowNeighbours()
	n.startEdge(t, 0)
	return n
}

func (n *network) store(c call) (s stored) {
	text, err := json.Marshal(stored{n.mode, n.pin, [2]LegState{c.handset.leg.State(), c.server.leg.State()}, c.State(), usualPairs()})
	must(n.t, err)
	must(n.t, json.Unmarshal(text, &s))
	return s
}

func (n *network) leave() {
	must(n.t, n.Leave())
	must(n.t, n.kernel.Leave())
	n.awaitClosed()
}

func (r *rig) restoreLeg(state LegState, observer Observer) (leg *Leg, err error) {
	err = r.inEdge(func() (err error) { leg, err = r.RestoreLeg(state, observer); return err })
	return leg, err
}

func (r *rig) rejoin(c call, s stored) call {
	r.t.Helper()
	for side, p := range []*peer{Access: c.handset, Core: c.server} {
		var err error
		p.leg, err = r.restoreLeg(s.Legs[side], p)
		must(r.t, err)
	}
	return call{r.Rejoin(c.handset.leg, c.server.leg, s.Bridge), c.handset, c.server}
}

func (n *network) restart(c call, s stored) call {
	n.t.Helper()
	n.startEdge(n.t, 0)
	c = n.rejoin(c, s)
	must(n.t, c.Connect(s.Pairs))
	n.Restored()
	return c
}

// leaveOut has the gate drop two packets, so that the handset's numbers are two behind from then on.
func (n *network) leaveOut(c call) {
	c.hear(c.handset.rtp, 1)
	c.SetGate(Closed)
	c.server.rtp.send(speech(serverType, serverSSRC, 2), speech(serverType, serverSSRC, 3))
	n.awaitDrops("gate", 2)
	c.SetGate(Open)
	c.server.rtp.send(speech(serverType, serverSSRC, 4))
	c.handset.rtp.receive()
}

func closedUp(sequence uint16) []byte {
	data := speech(handsetType, serverSSRC, sequence)
	data[2], data[3] = byte((sequence-2)>>8), byte(sequence-2)
	return data
}

func (c call) hearClosedUp(sequence uint16) {
	c.server.rtp.t.Helper()
	c.server.rtp.send(speech(serverType, serverSSRC, sequence))
	c.handset.rtp.expect(closedUp(sequence))
}

func (c call) wantPackets(t *testing.T, toCore, toAccess uint64) {
	t.Helper()
	const size = rtpHeaderSize + speechOctets
	got := c.Counters()
	equal(t, "packets and bytes each way", [4]uint64{got.ToCore.Packets, got.ToCore.Bytes, got.ToAccess.Packets, got.ToAccess.Bytes},
		[4]uint64{toCore, size * toCore, toAccess, size * toAccess})
}

func (c call) requestFloor() {
	c.handset.floor.t.Helper()
	request := floorMessage(handsetSSRC, tbcp.Request{})
	c.handset.floor.send(request)
	c.server.floor.expect(request)
}

func TestACallGoesOnFromItsStoredState(t *testing.T) {
	inModes(t, allModes, func(t *testing.T, n *network) {
		n.knowNeighbours()
		handset := n.newPeer(Access)
		n.attach(handset, LegConfig{Lines: linesAt(netip.MustParseAddr("10.0.0.2"), 4000), Signalled: handset.rtp.addr().Addr()})
		c := n.connect(handset, n.peer(Core), usualPairs())
		c.talk(handset.rtp, 1)
		c.requestFloor()
		n.settle()
		n.leaveOut(c)
		before := n.store(c)
		n.leave()
		s := n.store(c)
		c = n.restart(c, s)
		for _, other := range []stored{before, n.store(c)} {
			if diff := cmp.Diff(s, other, cmp.Comparer(func(a, b netip.Addr) bool { return a == b }), cmp.Comparer(func(a, b netip.AddrPort) bool { return a == b })); diff != "" {
				t.Errorf("the state changed over Leave or the restart: %s", diff)
			}
		}

		c.hearClosedUp(5) // to the latch, with no word from the handset
		granted := floorMessage(serverSSRC, tbcp.Granted{})
		c.server.floor.send(granted)
		handset.floor.expect(granted)
		rebound := handset.rtp.beside(n.listen(Access))
		rebound.send(speech(handsetType, 0xbad, 2))
		n.awaitDrops("stranger", 1)
		c.talk(rebound, 2)
		c.wantPackets(t, 2, 3)
	})
}

func TestKernelFlowsRunWhileTheProcessIsDown(t *testing.T) {
	inPinnedModes(t, kernelModes, func(t *testing.T, n *network) {
		c := n.call()
		early := n.store(c)
		n.leaveOut(c)
		// The size of the table changes too, and with it the maps.
		for i, maxFlows := range []int{0, 0, 4, 64} {
			round := uint16(i)
			n.leave()
			c.talk(c.handset.rtp, round)
			c.hearClosedUp(5 + 2*round)
			n.startEdge(t, maxFlows)
			c = n.rejoin(c, early)
			c.wantPackets(t, uint64(1+i), uint64(3+2*i))
			must(t, c.Connect(early.Pairs))
			n.Restored()
			c.hearClosedUp(6 + 2*round)
			equal(t, "user packets and flows", [2]int{int(n.Stats().UserPackets), n.Stats().KernelFlows}, [2]int{0, 2})
		}
		c.requestFloor()
		c.Close()
		c.wantPackets(t, 4, 10)
	})
}

func TestAChangeOfModeKeepsTheFlows(t *testing.T) {
	t.Parallel()
	n := newPinnedNetwork(t, bpf.XDP)
	c := n.call()
	s := n.store(c)
	for i, mode := range []bpf.Mode{bpf.TCX, bpf.XDP, bpf.Off} {
		n.leave()
		c.talk(c.handset.rtp, uint16(i))
		n.mode = mode
		c = n.restart(c, s)
		device, err := n.edge.Netlink().LinkByName("access")
		must(t, err)
		equal(t, "XDP attached in mode "+mode.String(), device.Attrs().Xdp.Attached, mode == bpf.XDP)
		if mode != bpf.Off {
			c.wantPackets(t, uint64(i+1), 0)
		}
	}
	c.talk(c.handset.rtp, 9)
	equal(t, "user packets", n.Stats().UserPackets, 1)
	_, err := os.Stat(n.pin)
	wantError(t, err, os.ErrNotExist)
}

// The call that the store has lost must go, and the one that the kernel has lost must come back.
func TestCleanupThatDependsOnOneMessage(t *testing.T) {
	inPinnedModes(t, kernelModes, func(t *testing.T, n *network) {
		forgotten, unknown := n.call(), n.call()
		s := n.store(unknown)
		unknown.Close()
		n.leave()

		n.startEdge(t, 0)
		forgotten.talk(forgotten.handset.rtp, 1)
		unknown = n.rejoin(unknown, s)
		must(t, unknown.Connect(s.Pairs))
		equal(t, "flows before the check", n.Stats().KernelFlows, 4)
		n.Restored()
		equal(t, "flows after it", n.Stats().KernelFlows, 2)

		own := forgotten.handset.rtp.beside(n.edge.UDP(forgotten.handset.rtp.edge.String()))
		own.edge = forgotten.handset.rtp.addr()
		forgotten.handset.rtp.send(speech(handsetType, handsetSSRC, 2))
		own.expect(speech(handsetType, handsetSSRC, 2))
		unknown.talk(unknown.handset.rtp, 1)
		equal(t, "user packets", n.Stats().UserPackets, 0)
	})
}

func TestANewCallTakesThePathOfAFlowThatNobodyAdopted(t *testing.T) {
	inPinnedModes(t, kernelModes[:1], func(t *testing.T, n *network) {
		c := n.call()
		c.talk(c.handset.rtp, 1)
		s := n.store(c)
		n.leave()
		s.Bridge = BridgeState{}
		c = n.restart(c, s)
		c.talk(c.handset.rtp, 2)
		c.wantPackets(t, 1, 0)
		equal(t, "user packets", n.Stats().UserPackets, 0)
	})
}

// A packet that went up is one that nobody will ever be done with.
func TestFlowsDoNotWaitForADeadProcess(t *testing.T) {
	inPinnedModes(t, kernelModes, func(t *testing.T, n *network) {
		c := n.call()
		c.SetGate(Closed)
		for ssrc := range uint32(len(bpf.State{}.Talkers)) {
			c.server.rtp.send(speech(serverType, ssrc, 1))
		}
		n.awaitDrops("gate", uint64(len(bpf.State{}.Talkers)))
		c.SetGate(Watch)
		state := c.flows[1].state
		n.leaving.Store(true)
		c.Close()
		c.server.rtp.send(speech(serverType, serverSSRC, 1))
		n.awaitDrops("no_call", 1)
		state.SetGate(bpf.GateOpen)
		n.leave()
		c.hear(c.handset.rtp, 2)
		equal(t, "ICMP errors", unreachables(t, n.edge), 0)
	})
}

func TestFlowsExpireIfTheProcessStaysAway(t *testing.T) {
	t.Parallel()
	n := newHosts(t, bpf.TCX)
	n.pin, n.lease = kerneltest.Pin(t), 300*time.Millisecond
	n.knowNeighbours()
	n.startEdge(t, 0)
	c := n.call()
	var sent uint16
	talk := func() { sent++; c.talk(c.handset.rtp, sent) }
	for start := time.Now(); time.Since(start) < 2*n.lease; {
		n.awaitKernelPath(talk) // past the first lease, so it has been renewed
	}
	s := n.store(c)
	n.leave()

	// An edge that never gets as far as restoring does not renew it.
	n.startEdge(t, 0)
	own := n.edge.UDP(c.handset.rtp.edge.String())
	testenv.Eventually(t, "the host to get the flow's packets", func() bool {
		c.handset.rtp.send(speech(handsetType, handsetSSRC, 0))
		must(t, own.SetReadDeadline(time.Now().Add(10*time.Millisecond)))
		_, err := own.Read(make([]byte, 1))
		return err == nil
	})
	must(t, own.Close())
	before := unreachables(t, n.edge)
	c.handset.floor.send(nil)
	testenv.Eventually(t, "the host to refuse the floor port", func() bool { return unreachables(t, n.edge) > before })

	forwarded := n.Stats().KernelPackets
	n.leave()
	n.startEdge(t, 0)
	equal(t, "flows that came back to life", n.Stats().KernelFlows, 0)
	if got := n.rejoin(c, s).Counters().ToCore.Packets; got < uint64(sent)+forwarded {
		t.Errorf("%d packets are counted, of %d and %d more", got, sent, forwarded)
	}
}
