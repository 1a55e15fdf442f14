package proxy

import (
	"net/netip"
	"testing"
	"time"

	"github.com/pocedge/pocedge/bpf"
	"github.com/pocedge/pocedge/internal/testkit/kerneltest"
)

func symmetricCore(c *Config) { c.Core.Symmetric = true }

func (r *rig) rest(d time.Duration) { r.aged.Add(int64(d / time.Second)) }

func TestTheNextCallGetsTheSocketsButNotThePacketsOfTheLast(t *testing.T) {
	config := loopbackConfig()
	symmetricCore(&config)
	r := onLoopbackWith(t, config)
	last := r.call()
	last.hear(last.handset.rtp, 1)
	last.server.leg.Close()
	equal(t, "a port that has not rested is used", r.peer(Core).rtp.edge == last.server.rtp.edge, false)

	r.rest(restForKnownPeer)
	same := r.open(LegConfig{Side: Core, Lines: last.server.lines()})
	equal(t, "the same peer gets the port again", same.Port(speechLine) == last.server.rtp.edge.Port(), false)
	next := r.call()
	equal(t, "ports", [2]netip.AddrPort{next.server.rtp.edge, next.server.floor.edge}, [2]netip.AddrPort{last.server.rtp.edge, last.server.floor.edge})
	r.sendDropped(last.server.rtp, speech(serverType, serverSSRC, 2), "stranger")
	next.hear(next.handset.rtp, 100)
}

func TestAnIdlePortThatIsStillSentToDoesNotRest(t *testing.T) {
	t.Parallel()
	n := newHosts(t, bpf.TCX)
	n.adjust = symmetricCore
	n.startEdge(t, 0)
	last, offer := n.call(), LegConfig{Side: Core, Lines: []Line{{Kind: RTP}}}
	last.server.leg.Close()
	n.rest(restForUnknownPeer)
	n.sendDropped(last.server.rtp, speech(serverType, serverSSRC, 1), "stranger")
	equal(t, "the port is used", n.open(offer).Port(0) == last.server.rtp.edge.Port(), false)
	n.rest(restForUnknownPeer)
	equal(t, "the port once it is quiet", n.open(offer).Port(0), last.server.rtp.edge.Port())
}

func TestIdlePortsAreGivenBack(t *testing.T) {
	r := onLoopback(t)
	for range 3 * sweepBatch {
		r.open(handsetAt(1)).Close()
	}
	equal(t, "open sockets", r.allocator.open, 9*sweepBatch)
	r.expireIdle()
	equal(t, "open sockets later", r.allocator.open+len(r.control.sockets), 0)
}

func TestKeepAlivesOfLegsYetToBeRestoredDrawNoICMPError(t *testing.T) {
	t.Parallel()
	n := newHosts(t, bpf.TCX)
	n.pin = kerneltest.Pin(t)
	n.startEdge(t, 0)
	waiting, gone := n.peer(Access), n.peer(Access)
	state := waiting.leg.State()
	n.leave()

	n.startEdge(t, 0)
	n.Reserve([]uint16{waiting.rtp.edge.Port(), waiting.floor.edge.Port()})
	n.Restored()
	for _, p := range []*port{waiting.rtp, waiting.rtcp, waiting.floor} {
		n.sendDropped(p, nil, "edge_down")
	}
	equal(t, "ICMP errors", unreachables(t, n.edge), 0)

	_, err := n.restoreLeg(state, nil)
	must(t, err)
	n.Reserve(nil)
	n.sendDropped(waiting.rtp, nil, "keepalive")
	gone.rtp.send(nil)
	n.sendDropped(waiting.rtp, nil, "keepalive")
	equal(t, "ICMP errors for a leg that never came back", unreachables(t, n.edge), 1)
}
