package proxy

import (
	"bytes"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/pocedge/pocedge/bpf"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

var (
	allModes    = []bpf.Mode{bpf.Off, bpf.TCX, bpf.XDP}
	kernelModes = allModes[1:]

	// The networks of each side. The edge is host 1, and the peer host 2.
	networks = [2]map[Family]string{
		Access: {IPv4: "192.0.2.", IPv6: "2001:db8:a::"},
		Core:   {IPv4: "198.51.100.", IPv6: "2001:db8:c::"},
	}
)

// network is a rig of three hosts joined by veth, with checksum offload on.
type network struct {
	*rig
	mode     bpf.Mode
	edge     *testenv.Host
	hosts    [2]*testenv.Host
	families [2]Family // of the peers' sockets
	pin      string
	lease    time.Duration
	adjust   func(*Config)
}

func hostAddress(side Side, family Family, host string) netip.Addr {
	return netip.MustParseAddr(networks[side][family] + host)
}

func prefixes(host string, sides ...Side) (all []string) {
	for _, side := range sides {
		all = append(all, networks[side][IPv4]+host+"/24", networks[side][IPv6]+host+"/64")
	}
	return all
}

func newNetwork(t *testing.T, mode bpf.Mode) *network {
	n := newHosts(t, mode)
	n.startEdge(t, 0)
	return n
}

func newHosts(t *testing.T, mode bpf.Mode) *network {
	n := &network{rig: &rig{t: t}, mode: mode, edge: testenv.NewHost(t), hosts: [2]*testenv.Host{testenv.NewHost(t), testenv.NewHost(t)}}
	for _, side := range []Side{Access, Core} {
		testenv.Join(t, n.edge.End(side.String(), prefixes("1", side)...), n.hosts[side].End("eth0", prefixes("2", side)...))
	}
	return n
}

func (n *network) startEdge(t *testing.T, maxFlows int) {
	n.families = [2]Family{IPv4, IPv4}
	n.rig = &rig{t: t, inEdge: n.edge.Do, listen: func(side Side) *net.UDPConn {
		return n.hosts[side].UDP(netip.AddrPortFrom(hostAddress(side, n.families[side], "2"), 0).String())
	}}
	config := loopbackConfig()
	for side, sideConfig := range []*SideConfig{&config.Access, &config.Core} {
		sideConfig.Addresses = []netip.Addr{hostAddress(Side(side), IPv4, "1"), hostAddress(Side(side), IPv6, "1")}
		if n.mode == bpf.XDP {
			must(t, n.hosts[side].SetGRO("eth0", true))
		}
	}
	if n.adjust != nil {
		n.adjust(&config)
	}
	must(t, n.edge.Do(func() (err error) {
		config.Kernel, _, err = bpf.Open(bpf.Config{
			Mode: n.mode, Addresses: slices.Concat(config.Access.Addresses, config.Core.Addresses),
			MaxFlows: maxFlows, Pin: n.pin, Lease: n.lease, Logger: slog.New(slog.DiscardHandler),
		})
		return err
	}))
	t.Cleanup(func() { must(t, config.Kernel.Close()) })
	n.start(config)
}

func inModes(t *testing.T, modes []bpf.Mode, test func(*testing.T, *network)) {
	t.Parallel()
	for _, mode := range modes {
		t.Run(mode.String(), func(t *testing.T) { test(t, newNetwork(t, mode)) })
	}
}

// knowNeighbours fills the edge's neighbour table, so that the very first packet can take the kernel path.
func (n *network) knowNeighbours() {
	for side, host := range n.hosts {
		for _, family := range []Family{IPv4, IPv6} {
			n.knowNeighbour(Side(side).String(), hostAddress(Side(side), family, "2"), host)
		}
	}
}

func (n *network) knowNeighbour(device string, address netip.Addr, host *testenv.Host) {
	near, err := n.edge.Netlink().LinkByName(device)
	must(n.t, err)
	far, err := host.Netlink().LinkByName("eth0")
	must(n.t, err)
	must(n.t, n.edge.Netlink().NeighSet(&netlink.Neigh{
		LinkIndex: near.Attrs().Index, IP: address.AsSlice(), HardwareAddr: far.Attrs().HardwareAddr, State: netlink.NUD_PERMANENT,
	}))
}

// awaitKernelPath relays packets until the kernel forwards one, in the modes that have a kernel path.
func (n *network) awaitKernelPath(relayOne func()) {
	n.t.Helper()
	before := n.Stats().KernelPackets
	testenv.Eventually(n.t, "the kernel path", func() bool {
		relayOne()
		return n.mode == bpf.Off || n.Stats().KernelPackets > before
	})
}

// awaitClosed waits until the edge's host has no UDP sockets but the relay's. One that was closed
// stays bound while a program that another test is starting has a copy of its descriptor.
func (n *network) awaitClosed() {
	n.t.Helper()
	testenv.Eventually(n.t, "closed sockets to go", func() bool {
		const headings = 2
		tables := slices.Concat(readNet(n.t, n.edge, "udp"), readNet(n.t, n.edge, "udp6"))
		return bytes.Count(tables, []byte("\n"))-headings == n.Stats().Sockets
	})
}

func readNet(t *testing.T, host *testenv.Host, file string) (text []byte) {
	must(t, host.Do(func() (err error) { text, err = os.ReadFile("/proc/thread-self/net/" + file); return err }))
	return text
}

func runOn(t *testing.T, host *testenv.Host, program string, args ...string) {
	t.Helper()
	must(t, host.Run(exec.Command(testenv.NeedProgram(t, program), args...)).Wait())
}
