package crowd

import (
	"bytes"
	"errors"
	"net/netip"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// polledSocket is a wildcard IPv4 socket that is read once a millisecond, and never waited on. In a burst,
// waking a reader for each message would cost more than the message, both here and to its sender.
type polledSocket struct {
	mu sync.RWMutex
	fd int // -1 once closed
}

func listenPolled(address netip.AddrPort) (socket, error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return socket{}, os.NewSyscallError("socket", err)
	}
	const room = 64 << 20 // for several messages from each member of the largest group
	if err := errors.Join(
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, room),
		unix.SetsockoptInt(fd, unix.SOL_IP, unix.IP_PKTINFO, 1),
		unix.Bind(fd, &unix.SockaddrInet4{Port: int(address.Port())}),
	); err != nil {
		return socket{}, errors.Join(err, unix.Close(fd))
	}
	return socket{&polledSocket{fd: fd}, address}, nil
}

func (s *polledSocket) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	fd := s.fd
	s.fd = -1
	return unix.Close(fd)
}

func (s *polledSocket) serve(take func(data []byte, local netip.Addr, peer netip.AddrPort)) {
	data, control := make([]byte, 1<<16), make([]byte, unix.CmsgSpace(unix.SizeofInet4Pktinfo))
	for {
		s.mu.RLock()
		size, _, _, from, err := unix.Recvmsg(s.fd, data, control, unix.MSG_DONTWAIT)
		s.mu.RUnlock()
		if errors.Is(err, unix.EAGAIN) {
			time.Sleep(time.Millisecond)
			continue
		}
		peer, ok := from.(*unix.SockaddrInet4)
		if err != nil || !ok {
			return
		}
		const destinationAt = 8 // in struct in_pktinfo
		local := [4]byte(control[unix.CmsgLen(destinationAt):])
		take(bytes.Clone(data[:size]), netip.AddrFrom4(local), netip.AddrPortFrom(netip.AddrFrom4(peer.Addr), uint16(peer.Port)))
	}
}

func (s *polledSocket) send(data []byte, from netip.Addr, to netip.AddrPort) error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	source := unix.PktInfo4(&unix.Inet4Pktinfo{Spec_dst: from.As4()})
	return os.NewSyscallError("sendmsg", unix.Sendmsg(s.fd, data, source, &unix.SockaddrInet4{Addr: to.Addr().As4(), Port: int(to.Port())}, 0))
}
