package crowd

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"os"
	"sync"
	"time"
	"unsafe"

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
	data, e := make([]byte, 1<<16), new(envelope)
	for {
		switch size, errno := s.call(unix.SYS_RECVMSG, data, e); errno {
		case 0:
			take(data[:size], netip.AddrFrom4(e.local.Addr), netip.AddrPortFrom(netip.AddrFrom4(e.peer.Addr), binary.BigEndian.Uint16(e.port())))
		case unix.EAGAIN:
			time.Sleep(time.Millisecond)
		default:
			return
		}
	}
}

func (s *polledSocket) send(data []byte, from netip.Addr, to netip.AddrPort) error {
	e := &envelope{
		peer:    unix.RawSockaddrInet4{Family: unix.AF_INET, Addr: to.Addr().As4()},
		control: unix.Cmsghdr{Level: unix.SOL_IP, Type: unix.IP_PKTINFO},
		local:   unix.Inet4Pktinfo{Spec_dst: from.As4()},
	}
	binary.BigEndian.PutUint16(e.port(), to.Port())
	e.control.SetLen(unix.CmsgLen(unix.SizeofInet4Pktinfo))
	if _, errno := s.call(unix.SYS_SENDMSG, data, e); errno != 0 {
		return os.NewSyscallError("sendmsg", errno)
	}
	return nil
}

// envelope is a datagram's two addresses, as the kernel reads and writes them.
type envelope struct {
	peer    unix.RawSockaddrInet4
	control unix.Cmsghdr
	local   unix.Inet4Pktinfo
}

func (e *envelope) port() []byte { return (*[2]byte)(unsafe.Pointer(&e.peer.Port))[:] }

// call never waits, and so need not tell Go's scheduler, whose monitor would then wake every 20 µs.
func (s *polledSocket) call(trap uintptr, data []byte, e *envelope) (size int, _ unix.Errno) {
	vector := unix.Iovec{Base: &data[0]}
	vector.SetLen(len(data))
	header := unix.Msghdr{Name: (*byte)(unsafe.Pointer(&e.peer)), Namelen: unix.SizeofSockaddrInet4, Iov: &vector, Control: (*byte)(unsafe.Pointer(&e.control))}
	header.SetIovlen(1)
	header.SetControllen(unix.CmsgLen(unix.SizeofInet4Pktinfo))
	s.mu.RLock()
	defer s.mu.RUnlock()
	done, _, errno := unix.RawSyscall(trap, uintptr(s.fd), uintptr(unsafe.Pointer(&header)), unix.MSG_DONTWAIT)
	return int(done), errno
}
