package testenv

import (
	"net"
	"net/netip"
	"testing"

	"github.com/pocedge/pocedge/internal/lab/netlab"
)

// Host is a network namespace that lasts as long as the test. Its own methods
// take addresses as text and fail the test on error.
type Host struct {
	*netlab.Namespace
	t testing.TB
}

// NewHost makes a host with only loopback. It needs root.
func NewHost(t testing.TB) *Host {
	t.Helper()
	NeedRoot(t)
	ns, err := netlab.New()
	must(t, err)
	t.Cleanup(ns.Close)
	return &Host{ns, t}
}

// End describes a device for Join, with addresses such as "192.0.2.1/24".
func (h *Host) End(device string, addresses ...string) netlab.End {
	end := netlab.End{Namespace: h.Namespace, Device: device}
	for _, address := range addresses {
		end.Addresses = append(end.Addresses, netip.MustParsePrefix(address))
	}
	return end
}

// Join connects two hosts by a veth pair.
func Join(t testing.TB, a, b netlab.End) {
	t.Helper()
	must(t, netlab.Join(a, b))
}

// Route sends a network's traffic through a gateway.
func (h *Host) Route(to, via string) {
	h.t.Helper()
	must(h.t, h.AddRoute(netip.MustParsePrefix(to), netip.MustParseAddr(via)))
}

// Forward makes the host a router.
func (h *Host) Forward() {
	h.t.Helper()
	must(h.t, h.Sysctl("net.ipv4.ip_forward", "1"))
	must(h.t, h.Sysctl("net.ipv6.conf.all.forwarding", "1"))
}

// UDP opens a socket on the host, which is closed with the test.
func (h *Host) UDP(local string) *net.UDPConn {
	h.t.Helper()
	conn, err := h.ListenUDP(netip.MustParseAddrPort(local))
	must(h.t, err)
	h.t.Cleanup(func() { conn.Close() })
	return conn
}

// Unheard returns a socket on a new host, and a neighbour that never answers ARP.
// What is sent there stays in the socket's buffer until that is full.
func Unheard(t testing.TB) (*net.UDPConn, netip.AddrPort) {
	t.Helper()
	h := NewHost(t)
	Join(t, h.End("eth0", "192.0.2.1/24"), NewHost(t).End("eth0"))
	must(t, h.Sysctl("net.ipv4.neigh.eth0.retrans_time_ms", "600000"))
	conn := h.UDP("192.0.2.1:4000")
	must(t, conn.SetWriteBuffer(4096))
	return conn, netip.MustParseAddrPort("192.0.2.2:4000")
}
