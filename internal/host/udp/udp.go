// Package udp sends datagrams without waiting, also when the socket's send buffer is full.
//
// A datagram for a neighbour that does not answer ARP stays charged to its socket
// for seconds. A few hundred fill the buffer, which then takes nothing for anybody.
// No buffer is large enough for every crowd, so such a socket is bypassed.
package udp

import (
	"cmp"
	"errors"
	"net"
	"net/netip"
	"os"

	"golang.org/x/sys/unix"
)

// ErrFull is wrapped by the error for a datagram that found no way past a full buffer.
var ErrFull = errors.New("the send buffer is full")

// Send sends from a bound, non-blocking socket.
func Send(fd int, data []byte, to netip.AddrPort) error {
	name := zoned(fd, to)
	err := unix.Sendto(fd, data, 0, name)
	if !errors.Is(err, unix.EAGAIN) {
		return os.NewSyscallError("sendto", err)
	}
	if err := sendFromReusePort(fd, data, name); err != nil {
		return errors.Join(ErrFull, err)
	}
	return nil
}

// SendOrDrop is for a socket with one peer, where a full buffer has nobody else to spare.
func SendOrDrop(conn *net.UDPConn, data []byte, to netip.AddrPort) error {
	socket, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	closed := socket.Control(func(fd uintptr) { err = unix.Sendto(int(fd), data, 0, zoned(int(fd), to)) })
	return cmp.Or(closed, os.NewSyscallError("sendto", err))
}

// Lost reports whether an error of Send concerns that datagram alone, as loss in the network would.
// Netfilter gives EPERM when its table of connections is full.
func Lost(err error) bool {
	return errors.Is(err, ErrFull) || errors.Is(err, unix.ENOBUFS) || errors.Is(err, unix.ENOMEM) || errors.Is(err, unix.EPERM)
}

// Sockaddr returns an address as system calls take it, without its zone.
func Sockaddr(end netip.AddrPort) unix.Sockaddr {
	if end.Addr().Is4() {
		return &unix.SockaddrInet4{Addr: end.Addr().As4(), Port: int(end.Port())}
	}
	return &unix.SockaddrInet6{Addr: end.Addr().As16(), Port: int(end.Port())}
}

// zoned is Sockaddr with the zone, which it looks up in the socket's own namespace.
func zoned(fd int, to netip.AddrPort) unix.Sockaddr {
	name := Sockaddr(netip.AddrPortFrom(to.Addr().Unmap(), to.Port()))
	if in6, ok := name.(*unix.SockaddrInet6); ok && to.Addr().Zone() != "" {
		if device, err := unix.NewIfreq(to.Addr().Zone()); err == nil && unix.IoctlIfreq(fd, unix.SIOCGIFINDEX, device) == nil {
			in6.ZoneId = device.Uint32()
		}
	}
	return name
}

// sendFromReusePort uses a socket with the same address and a buffer of its own. The datagram
// outlives that socket, and the kernel still bounds what waits for each neighbour and device.
func sendFromReusePort(fd int, data []byte, to unix.Sockaddr) error {
	local, err := unix.Getsockname(fd)
	if err != nil {
		return err
	}
	domain, level, class := unix.AF_INET6, unix.IPPROTO_IPV6, unix.IPV6_TCLASS
	if _, ok := local.(*unix.SockaddrInet4); ok {
		domain, level, class = unix.AF_INET, unix.IPPROTO_IP, unix.IP_TOS
	}
	twin, err := unix.Socket(domain, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(twin)
	mark, err := unix.GetsockoptInt(fd, level, class)
	if err := errors.Join(err, unix.SetsockoptInt(twin, level, class, mark), share(fd, twin, local)); err != nil {
		return err
	}
	return unix.Sendto(twin, data, 0, to)
}

// share binds twin beside fd, which goes on receiving everything. A socket is
// first bound without SO_REUSEPORT, so a second edge still finds the port taken.
func share(fd, twin int, local unix.Sockaddr) error {
	reuse := func(fd, on int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEPORT, on) }
	shared, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEPORT)
	if err := errors.Join(err, reuse(twin, 1)); err != nil {
		return err
	}
	if shared != 0 {
		return unix.Bind(twin, local)
	}
	// The kernel takes the filter only once the port has two sockets, and then keeps it.
	toFirst := unix.SockFprog{Len: 1, Filter: &unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K}}
	err = errors.Join(reuse(fd, 1), unix.Bind(twin, local), unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_REUSEPORT_CBPF, &toFirst))
	if err != nil {
		return errors.Join(err, reuse(fd, 0))
	}
	return nil
}
