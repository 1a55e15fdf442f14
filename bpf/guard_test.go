package bpf

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
)

// No socket is bound, so what the filter lets through is counted as edge_down.
func TestTheFilterOfAMillionSessionsStopsMostStrangersAndNoPeer(t *testing.T) {
	const ports, peersEach, probes = 512, 4_000_000 / 512, 4
	b, random := newBench(t), rand.New(rand.NewPCG(1, 2))
	source := func(first byte) netip.Addr {
		return netip.AddrFrom4([4]byte{first, byte(random.Uint32()), byte(random.Uint32()), byte(random.Uint32())})
	}
	guards := map[*Guard][]netip.Addr{}
	for i := range uint16(ports) {
		g := b.NewGuard(netip.AddrPortFrom(edgeAddresses[0], 10000+2*i), 2, 32)
		for range peersEach {
			guards[g] = append(guards[g], source(10))
			g.Allow(guards[g][len(guards[g])-1])
		}
		g.SetOpen(false)
	}
	stopped := func(from func(g *Guard, i int) netip.Addr) uint64 {
		before := b.Stats().Drops["stranger"]
		for g := range guards {
			for i := range probes {
				b.run(b.objects.ForwardXdp, incoming(Path{g.first, netip.AddrPortFrom(from(g, i), 4000)}, rtp(97, nil)).bytes(t))
			}
		}
		return b.Stats().Drops["stranger"] - before
	}
	peers, strangers := stopped(func(g *Guard, i int) netip.Addr { return guards[g][i] }), stopped(func(*Guard, int) netip.Addr { return source(11) })
	t.Logf("stopped %d peers and %d strangers, of %d each", peers, strangers, ports*probes)
	if peers > 0 || strangers < ports*probes*9/10 {
		t.Fail()
	}

	for g, sources := range guards {
		for _, peer := range sources {
			g.Forget(peer)
		}
		g.Close()
	}
	var key forwardPortKey
	if b.objects.Ports.NextKey(nil, &key) == nil || slices.Max(b.senders.memory) != 0 || len(b.senders.repeats) > 0 {
		t.Error("a port or a sender is left")
	}
}
