package bpf

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
)

// chain is flows whose paths all fall into one bucket. Each leaves for a port of its own.
type chain struct {
	*bench
	paths []Path
	flows []*Flow
}

func newChain(t *testing.T, family, length int) chain {
	c := chain{bench: &bench{lab: newLab(t, false), t: t}}
	var err error
	c.Forwarder, _, err = c.open(t, Config{Mode: TCX, Addresses: edgeAddresses, MaxFlows: length})
	must(t, err)
	c.pin(toServer[0].Remote.Addr(), serverMAC)
	for i := uint16(0); len(c.paths) < length; i++ {
		if p := numbered(fromHandset[family], i); c.rules.bucketOf(p.key()) == c.rules.bucketOf(fromHandset[family].key()) {
			flow, err := c.NewFlow(uint64(i) + 1)
			must(t, err)
			t.Cleanup(flow.Close)
			c.paths, c.flows = append(c.paths, p), append(c.flows, flow)
		}
	}
	return c
}

func (c chain) set(i int, port uint16) error {
	return c.flows[i].Set(rule(c.paths[i], Path{toServer[0].Local, netip.AddrPortFrom(toServer[0].Remote.Addr(), port)}))
}

// port returns where the kernel sends a packet of the flow, or 0 if it does not.
func (c chain) port(i int) uint16 {
	const destinationPort = 14 + 20 + 2
	verdict, out := c.run(c.objects.ForwardXdp, incoming(c.paths[i], rtp(97, make([]byte, 20))).bytes(c.t))
	if verdict != xdpRedirected {
		return 0
	}
	return binary.BigEndian.Uint16(out[destinationPort:])
}

func TestTheKernelFindsEveryRuleOfAChainAsItChanges(t *testing.T) {
	for family := range fromHandset {
		c, random := newChain(t, family, maxChain), rand.New(rand.NewPCG(1, 2))
		want := make([]uint16, maxChain)
		for step := range uint16(2 * quarantinedSlots) { // long enough for slots to be used again
			i := random.IntN(maxChain)
			if want[i] = 0; random.IntN(4) == 0 {
				c.flows[i].Clear()
			} else {
				want[i] = 1 + step
				must(t, c.set(i, want[i]))
			}
			for _, j := range []int{i, random.IntN(maxChain)} {
				if got := c.port(j); got != want[j] {
					t.Fatalf("step %d: flow %d goes to port %d, want %d", step, j, got, want[j])
				}
			}
		}
	}
}

func TestARuleBeyondTheKernelsReachIsRefused(t *testing.T) {
	c := newChain(t, 0, maxChain+1)
	for i := range maxChain {
		must(t, c.set(i, 6000))
	}
	if err := c.set(maxChain, 7000); !errors.Is(err, errChainFull) || c.port(maxChain-1) != 6000 || c.Stats().Flows != maxChain {
		t.Fatalf("got %v, with %d flows", err, c.Stats().Flows)
	}
	c.flows[3].Clear()
	if must(t, c.set(maxChain, 7000)); c.port(maxChain) != 7000 {
		t.Error("the rule does not work once there is room")
	}
}

func TestNoPacketMissesItsRuleWhileTheChainChanges(t *testing.T) {
	c := newChain(t, 0, 3)
	for i := range c.flows {
		must(t, c.set(i, 6000))
	}
	var changes sync.WaitGroup
	var sent atomic.Int32
	defer changes.Wait()
	defer sent.Store(-1)
	changes.Go(func() {
		// A few changes to a packet, so that no slot is used again under one.
		for last := int32(0); last >= 0; {
			if now := sent.Load(); now != last {
				last = now
				for i := range uint16(40) {
					c.flows[0].Clear()
					if err := errors.Join(c.set(0, 5000), c.set(1, 5000+i), c.set(2, 6000+i%2)); err != nil {
						t.Error(err)
					}
				}
			}
		}
	})
	for range 5000 {
		sent.Add(1)
		if port := c.port(2); port != 6000 && port != 6001 {
			t.Fatalf("a packet went to port %d", port)
		}
	}
}

func TestSlotsRestAndThenStayClose(t *testing.T) {
	var s slots
	for i := range uint32(8 * quarantinedSlots) {
		s.add(i)
	}
	lastUse := map[uint32]int{}
	for turn := 1; turn < 5*quarantinedSlots; turn++ {
		index, _ := s.alloc()
		if before := lastUse[index]; index > quarantinedSlots || before > 0 && turn-before <= quarantinedSlots {
			t.Fatalf("turn %d got slot %d, last used in turn %d", turn, index, before)
		}
		lastUse[index] = turn
		s.release(index)
	}
}
