package proxy

import (
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/pocedge/pocedge/bpf"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

// BenchmarkGroup gives the CPU time that the relay and the kernel take to connect and release each member of a group.
// The first call finds no socket open. It sends no packets.
func BenchmarkGroup(b *testing.B) {
	for _, place := range []string{"routed", "on-link"} {
		for _, members := range []int{1000, 10_000, 50_000} {
			b.Run(fmt.Sprintf("%s/%d", place, members), func(b *testing.B) {
				spent := map[string]time.Duration{}
				for b.Loop() {
					callGroupTwice(b, members, place == "on-link", spent)
				}
				for phase, total := range spent {
					b.ReportMetric(float64(total.Nanoseconds())/1e3/float64(b.N*members), phase+"-µs")
				}
			})
		}
	}
}

func callGroupTwice(b *testing.B, members int, onLink bool, spent map[string]time.Duration) {
	edge, server, aged := testenv.NewHost(b), netip.MustParseAddr("198.51.100.2"), time.Now()
	testenv.Join(b, edge.End("access", "10.0.0.1/9"), testenv.NewHost(b).End("eth0", "10.0.0.2/9"))
	testenv.Join(b, edge.End("core", "198.51.100.1/24"), testenv.NewHost(b).End("eth0", "198.51.100.2/24"))
	edge.Route("10.128.0.0/9", "10.0.0.2")
	know := func(device string, neighbour netip.Addr) {
		link, err := edge.Netlink().LinkByName(device)
		must(b, err)
		must(b, edge.Netlink().NeighSet(&netlink.Neigh{
			LinkIndex: link.Attrs().Index, IP: neighbour.AsSlice(), HardwareAddr: net.HardwareAddr{2, 0, 0, 0, 0, 1}, State: netlink.NUD_PERMANENT,
		}))
	}
	know("core", server)
	know("access", netip.MustParseAddr("10.0.0.2"))
	handsets := make([]netip.Addr, members)
	for i := range handsets {
		if handsets[i] = netip.AddrFrom4([4]byte{10, 129, byte(i >> 8), byte(i)}); onLink {
			handsets[i] = netip.AddrFrom4([4]byte{10, 1, byte(i >> 8), byte(i)})
			know("access", handsets[i])
		}
	}

	must(b, edge.Do(func() error {
		own := []netip.Addr{netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("198.51.100.1")}
		kernel, _, err := bpf.Open(bpf.Config{Mode: bpf.TCX, Addresses: own, MaxFlows: 2 * members, RouteWait: time.Second, Logger: slog.New(slog.DiscardHandler)})
		if err != nil {
			return err
		}
		defer kernel.Close()
		r, err := New(Config{
			Access: SideConfig{Addresses: own[:1], Ports: PortRange{10000, 19999}},
			Core:   SideConfig{Addresses: own[1:], Ports: PortRange{20000, 29999}, SendTo: ToSDPUnlessNAT, Symmetric: true},
			Kernel: kernel, MaxSockets: 15_000, LatchClock: func() time.Time { return aged },
		})
		if err != nil {
			return err
		}
		defer r.Close()

		each := func(phase string, do func(i int) error) {
			start := processTime()
			for i := 0; i < members && err == nil; i++ {
				err = do(i)
			}
			spent[phase] += processTime() - start
		}
		sessions, legs := make([]*Leg, members), make([]*Leg, members)
		each("session", func(i int) (err error) {
			sessions[i], err = r.OpenLeg(LegConfig{Lines: linesAt(handsets[i], 4000), Signalled: handsets[i]})
			return err
		})
		time.Sleep(100 * time.Millisecond) // for the forwarder's first look at the network
		for round, name := range []string{"first", "second"} {
			each(name, func(i int) (err error) {
				lines := linesAt(server, uint16(1024+round+i))
				lines[speechLine].Mux = true // so that one address has ports for 50,000
				if legs[i], err = r.OpenLeg(LegConfig{Side: Core, Lines: lines, Signalled: server}); err != nil {
					return err
				}
				return r.Join(sessions[i], legs[i]).Connect(usualPairs())
			})
			if stats := r.Stats(); err == nil && (stats.KernelFlows != 2*members || stats.UserFlows != 0) {
				return fmt.Errorf("%d flows are in the kernel, and %d are not", stats.KernelFlows, stats.UserFlows)
			}
			each(name+"-release", func(i int) error { legs[i].Close(); return nil })
			time.Sleep(1100 * time.Millisecond) // until the routes are forgotten
			r.allocator.mu.Lock()
			aged = aged.Add(restForUnknownPeer)
			r.allocator.mu.Unlock()
		}
		return err
	}))
}

func processTime() time.Duration {
	var t unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_PROCESS_CPUTIME_ID, &t)
	return time.Duration(t.Nano())
}
