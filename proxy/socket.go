package proxy

import (
	"errors"
	"net/netip"
	"os"

	"golang.org/x/sys/unix"

	"github.com/pocedge/pocedge/internal/host/udp"
)

// role tells the two ports of an RTP line apart.
type role uint8

const (
	mainPort role = iota
	rtcpPort
)

// socket is a bare descriptor: a goroutine and a buffer for each would cost more than the rest of a call.
type socket struct {
	fd     int
	local  netip.AddrPort
	set    *portSet
	role   role
	poller *poller

	// Guarded by poller.mu.
	overflowed  uint32 // drops already counted
	singleReads uint8  // that are left before a whole batch is asked for
}

func bindUDP(local netip.AddrPort, dscp uint8) (int, error) {
	domain, level, option := unix.AF_INET6, unix.IPPROTO_IPV6, unix.IPV6_TCLASS
	if local.Addr().Is4() {
		domain, level, option = unix.AF_INET, unix.IPPROTO_IP, unix.IP_TOS
	}
	fd, err := unix.Socket(domain, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, os.NewSyscallError("socket", err)
	}
	err = os.NewSyscallError("setsockopt", unix.SetsockoptInt(fd, level, option, int(dscp)<<2))
	if err == nil {
		err = os.NewSyscallError("bind", unix.Bind(fd, udp.Sockaddr(local)))
	}
	if err != nil {
		return 0, errors.Join(err, unix.Close(fd))
	}
	return fd, nil
}

func checkBindable(local netip.Addr) error {
	fd, err := bindUDP(netip.AddrPortFrom(local, 0), 0)
	if err != nil {
		return err
	}
	return unix.Close(fd)
}

func (s *socket) open(dscp uint8) (err error) {
	if s.fd, err = bindUDP(s.local, dscp); err != nil {
		return err
	}
	if r := s.poller.relay; r.kernel == nil && s.poller != r.control { // it will send much
		s.forbidFragments()
	}
	if err := s.poller.add(s); err != nil {
		return errors.Join(err, unix.Close(s.fd))
	}
	return nil
}

// forbidFragments spares IPv4 packets their identification, which takes the kernel a keyed hash and a
// shared counter. It lasts until the port meets a packet that is too large. A host that is set to
// discover no path MTU keeps its way.
func (s *socket) forbidFragments() {
	if mode, err := unix.GetsockoptInt(s.fd, unix.IPPROTO_IP, unix.IP_MTU_DISCOVER); err == nil && mode == unix.IP_PMTUDISC_WANT {
		_ = unix.SetsockoptInt(s.fd, unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DO) // it only saves time
	}
}

func (s *socket) allowFragments() error {
	return unix.SetsockoptInt(s.fd, unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_WANT)
}

func (s *socket) close() {
	s.poller.remove(s)
	_ = unix.Close(s.fd) // Linux frees the descriptor whatever it returns
}

// growBuffer takes the size as the kernel counts it, which is twice what is asked for. Without CAP_NET_ADMIN,
// net.core.rmem_max bounds what is asked for.
func (s *socket) growBuffer(size int) {
	if current, err := unix.GetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_RCVBUF); err == nil && current < size {
		udp.GrowReceiveBuffer(s.fd, size/2) // what overflows is counted
	}
}

// discardQueued gives up on a socket that is being flooded.
func (s *socket) discardQueued() {
	const maxDiscarded = 4096
	var first [1]byte
	for range maxDiscarded {
		if _, err := unix.Read(s.fd, first[:]); err != nil {
			return
		}
		s.poller.relay.counts.drop(dropStranger)
	}
}

// newOverflows returns how many packets the kernel has had to drop at this socket since the last call.
func (s *socket) newOverflows() uint32 {
	before := s.overflowed
	if drops := udp.Drops(s.fd); drops != 0 {
		s.overflowed = drops
	}
	return s.overflowed - before
}

// target is where a packet goes, and from which socket. The zero value is nowhere.
type target struct {
	socket *socket
	to     endpoint
}
