package demo

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"os/exec"
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/pocedge/pocedge/internal/lab/netlab"
)

// host is where one of the three parts runs: a namespace, or the machine itself.
type host interface {
	Do(func() error) error
	Start(*exec.Cmd) error
	DialContext(ctx context.Context, network, address string) (net.Conn, error)
}

// network is the demo's three hosts and their addresses.
type network struct {
	handsets, edge, controller host
	namespaces                 []*netlab.Namespace // none on loopback

	handsetAddrs        [3]netip.Addr
	access, core, focus netip.AddrPort // SIP of the edge's two sides and of the controller
	admin               netip.AddrPort
}

func (n *network) close() {
	for _, ns := range n.namespaces {
		ns.Close()
	}
}

// place gives out the addresses of two /24 networks. Every part has its own, so
// that a capture tells them apart.
func (n *network) place(access, core netip.Addr) {
	at := func(network netip.Addr, last byte) netip.Addr {
		addr := network.As4()
		addr[3] = last
		return netip.AddrFrom4(addr)
	}
	n.handsetAddrs = [...]netip.Addr{at(access, 11), at(access, 12), at(access, 13)}
	n.access, n.admin = netip.AddrPortFrom(at(access, 1), 5060), netip.AddrPortFrom(at(access, 1), 9360)
	n.core, n.focus = netip.AddrPortFrom(at(core, 1), 5060), netip.AddrPortFrom(at(core, 10), 5060)
}

// inNamespaces builds handsets ─ edge ─ controller out of veth pairs, with no way out.
func inNamespaces() (_ *network, err error) {
	n := &network{}
	defer func() {
		if err != nil {
			n.close()
		}
	}()
	for range 3 {
		ns, err := netlab.New()
		if err != nil {
			return nil, err
		}
		n.namespaces = append(n.namespaces, ns)
	}
	handsets, edge, controller := n.namespaces[0], n.namespaces[1], n.namespaces[2]
	n.handsets, n.edge, n.controller = handsets, edge, controller
	n.place(netip.MustParseAddr("192.0.2.0"), netip.MustParseAddr("198.51.100.0"))
	n.admin = netip.MustParseAddrPort("127.0.0.1:9360") // anywhere else it would need a token
	end := func(ns *netlab.Namespace, device string, addrs ...netip.Addr) netlab.End {
		e := netlab.End{Namespace: ns, Device: device}
		for _, addr := range addrs {
			e.Addresses = append(e.Addresses, netip.PrefixFrom(addr, 24))
		}
		return e
	}
	return n, errors.Join(
		netlab.Join(end(handsets, "radio", n.handsetAddrs[:]...), end(edge, "access", n.access.Addr())),
		netlab.Join(end(controller, "eth0", n.focus.Addr()), end(edge, "core", n.core.Addr())),
	)
}

// onLoopback takes addresses of 127.0.0.0/8 at random and free ports on them,
// to keep clear of a running edge and of other demos.
func onLoopback() (*network, error) {
	n := &network{handsets: machine{}, edge: machine{}, controller: machine{}}
	own, pair := 1+rand.N[byte](254), 2*rand.N[byte](128)
	n.place(netip.AddrFrom4([4]byte{127, own, pair, 0}), netip.AddrFrom4([4]byte{127, own, pair + 1, 0}))
	for _, addr := range []*netip.AddrPort{&n.access, &n.core, &n.focus} {
		// SIP's own port comes first: on another, Wireshark may expect another protocol.
		conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(*addr))
		if err != nil {
			conn, err = net.ListenUDP("udp", &net.UDPAddr{IP: addr.Addr().AsSlice()})
		}
		if err != nil {
			return nil, err
		}
		*addr = conn.LocalAddr().(*net.UDPAddr).AddrPort()
		conn.Close()
	}
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: n.admin.Addr().AsSlice()})
	if err != nil {
		return nil, err
	}
	n.admin = listener.Addr().(*net.TCPAddr).AddrPort()
	return n, listener.Close()
}

// machine is the host that needs no privilege.
type machine struct{}

func (machine) Do(f func() error) error { return f() }

// Start keeps the parent thread to itself while the command runs, because the
// kernel ties the death signal to that thread and another goroutine could end it.
func (machine) Start(cmd *exec.Cmd) error {
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
	started := make(chan error)
	go func() {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		if err := cmd.Start(); err != nil {
			started <- err
			return
		}
		pid := cmd.Process.Pid
		started <- nil
		for err := error(unix.EINTR); errors.Is(err, unix.EINTR); {
			err = unix.Waitid(unix.P_PID, pid, nil, unix.WEXITED|unix.WNOWAIT, nil)
		}
	}()
	return <-started
}

func (machine) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	return new(net.Dialer).DialContext(ctx, network, address)
}
