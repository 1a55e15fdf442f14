package bpf

import (
	"bytes"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

// awaitNextHop waits until the flow's frames go to mac, or for nil, until they go up.
func (b *bench) awaitNextHop(mac net.HardwareAddr) {
	b.t.Helper()
	frame := incoming(fromHandset[0], rtp(97, nil)).bytes(b.t)
	testenv.Eventually(b.t, "the next hop "+mac.String(), func() bool {
		verdict, out := b.run(b.objects.ForwardXdp, frame)
		b.flow.State().Done(1)
		if mac == nil {
			return verdict == xdpPass
		}
		return verdict == xdpRedirected && bytes.HasPrefix(out, mac)
	})
}

func (b *bench) realServerMAC() net.HardwareAddr {
	link, err := b.server.Netlink().LinkByName("eth0")
	must(b.t, err)
	return link.Attrs().HardwareAddr
}

// No packet is ever sent here, so only the forwarder can have asked for the neighbour.
func TestNeighbourMiss(t *testing.T) {
	b := newBench(t)
	for _, out := range toServer {
		must(t, b.flow.Set(rule(fromHandset[0], out)))
		b.awaitNextHop(b.realServerMAC())

		entry := &netlink.Neigh{LinkIndex: b.link(t, "core").Attrs().Index, IP: out.Remote.Addr().AsSlice()}
		b.pin(out.Remote.Addr(), serverMAC)
		b.awaitNextHop(serverMAC)
		must(t, b.edge.Netlink().NeighDel(entry))
		b.awaitNextHop(b.realServerMAC())
	}
}

func TestFlowsDoNotWaitOutAStallOfNetlink(t *testing.T) {
	b := newBench(t)
	b.config.RouteWait = time.Millisecond
	b.withHost(func() { // as an attachment does while it resets a device
		must(t, b.flow.Set(rule(fromHandset[0], toServer[1])))
		b.config.RouteWait = time.Hour // only the first waits at all
		must(t, b.flow.Set(rule(fromHandset[0], toServer[0])))
		b.awaitStranded(1)
		b.awaitNextHop(nil)
	})
	b.awaitNextHop(b.realServerMAC())
	testenv.Eventually(t, "the stall to be over", func() bool { return !b.stalled.Load() })
}

func TestAStaleNeighbourIsUsedAndConfirmed(t *testing.T) {
	b := newBench(t)
	must(t, b.flow.Set(rule(fromHandset[0], toServer[0])))
	b.awaitNextHop(b.realServerMAC())
	next := neighbour{b.link(t, "core").Attrs().Index, toServer[0].Remote.Addr()}
	must(t, b.edge.Netlink().NeighSet(&netlink.Neigh{LinkIndex: next.ifindex, IP: next.address.AsSlice(), HardwareAddr: b.realServerMAC(), State: netlink.NUD_STALE}))
	b.awaitNextHop(b.realServerMAC())
	testenv.Eventually(t, "the entry to be checked", func() bool { return b.network.neighbourEntry(next).State&neighbourFresh != 0 })
}

func TestRoutesAndLinksAreFollowed(t *testing.T) {
	b := newBench(t)
	gateway := netip.MustParseAddr("198.51.100.9")
	b.pin(gateway, serverMAC)
	must(t, b.flow.Set(rule(fromHandset[0], path("198.51.100.1:20000", "203.0.113.5:6000"))))
	b.awaitNextHop(nil)

	b.edge.Route("203.0.113.0/24", gateway.String())
	b.awaitNextHop(serverMAC)
	b.edge.Route("203.0.113.0/24", "198.51.100.2")
	b.awaitNextHop(b.realServerMAC())
	must(t, b.edge.Netlink().LinkSetDown(b.link(t, "core")))
	b.awaitNextHop(nil)

	b.flow.Clear()
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.forgetUnusedRoutes(); len(b.routes)+len(b.unused)+len(b.via)+b.installed+b.stranded != 0 {
		t.Errorf("left: routes %v, neighbours %v, %d rules", b.routes, b.via, b.installed)
	}
}

func TestARouteBetweenCallsIsFollowedAndThenForgotten(t *testing.T) {
	b := newBench(t)
	for _, mac := range []net.HardwareAddr{serverMAC, b.realServerMAC(), serverMAC} {
		b.pin(toServer[0].Remote.Addr(), mac)
		testenv.Eventually(t, "no route to have the old neighbour", func() (current bool) {
			b.whileOpen(func() {
				r := b.routes[b.flow.routeKey()]
				current = r == nil || bytes.HasPrefix(r.nextHop.macs[:], mac)
			})
			return current
		})
		must(t, b.flow.Set(rule(fromHandset[0], toServer[0])))
		b.whileOpen(b.forgetUnusedRoutes) // it is in use again
		b.awaitNextHop(mac)
		b.flow.Clear()
	}
	testenv.Eventually(t, "the route to be forgotten", func() (gone bool) {
		b.whileOpen(func() { gone = len(b.routes) == 0 })
		return gone
	})
}

func TestIncompleteOrClashingRulesNeverReachTheKernel(t *testing.T) {
	b := newBench(t)
	must(t, b.flow.Set(rule(fromHandset[0], toServer[0])))
	other, err := b.NewFlow(2)
	must(t, err)
	defer other.Close()
	if _, err := b.NewFlow(3); err == nil {
		t.Error("a third flow fits a table of two")
	}
	for name, r := range map[string]Rule{
		"no destination":      rule(fromHandset[1], Path{Local: toServer[0].Local}),
		"port 0":              rule(fromHandset[1], path("198.51.100.1:20000", "198.51.100.2:0")),
		"two families":        rule(fromHandset[1], Path{toServer[0].Local, toServer[1].Remote}),
		"another flow's path": rule(fromHandset[0], toServer[1]),
	} {
		if other.Set(r) == nil || b.Stats().Flows != 1 {
			t.Errorf("a rule with %s was installed", name)
		}
	}
	other.Close()
	b.awaitNextHop(b.realServerMAC())
}
