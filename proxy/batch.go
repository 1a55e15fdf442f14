package proxy

import (
	"encoding/binary"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/pocedge/pocedge/internal/host/udp"
)

const (
	batchSize   = 32
	maxDatagram = 9216
	// bufferSize shows a datagram that is too large by its length, and starts each buffer in another cache set.
	bufferSize = maxDatagram + 64
)

// message is Linux's struct mmsghdr.
type message struct {
	header unix.Msghdr
	length uint32
}

// batch is the arguments of recvmmsg and sendmmsg, wired up once.
type batch struct {
	messages [batchSize]message
	vectors  [batchSize]unix.Iovec
	names    [batchSize]socketName
}

// socketName holds a sockaddr_in or a sockaddr_in6.
type socketName [unix.SizeofSockaddrInet6]byte

func (n *socketName) endpoint() endpoint {
	port := binary.BigEndian.Uint16(n[2:])
	if binary.NativeEndian.Uint16(n[:]) == unix.AF_INET {
		return endpoint{netip.AddrFrom4([4]byte(n[4:])).As16(), port}
	}
	return endpoint{address(n[8:]), port}
}

func (n *socketName) set(e endpoint) {
	*n = socketName{}
	binary.BigEndian.PutUint16(n[2:], e.port)
	if e.address.addr().Is4() {
		binary.NativeEndian.PutUint16(n[:], unix.AF_INET)
		copy(n[4:], e.address[12:])
		return
	}
	binary.NativeEndian.PutUint16(n[:], unix.AF_INET6)
	copy(n[8:], e.address[:])
}

func (b *batch) initHeaders() {
	for i := range b.messages {
		b.messages[i].header = unix.Msghdr{Name: &b.names[i][0], Namelen: uint32(len(b.names[i])), Iov: &b.vectors[i], Iovlen: 1}
	}
}

func (b *batch) point(i int, data []byte) {
	b.vectors[i].Base = unsafe.SliceData(data)
	b.vectors[i].SetLen(len(data))
}

// transfer returns how many messages went through. The sockets never block, so the scheduler need not be told.
func transfer(call uintptr, s *socket, messages []message) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall6(call, uintptr(s.fd), uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages)), 0, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), 0
}

// send returns how many messages went through. One alone, as most are, goes by the call that has least to copy.
func send(s *socket, messages []message) (int, unix.Errno) {
	if len(messages) > 1 {
		return transfer(unix.SYS_SENDMMSG, s, messages)
	}
	h := &messages[0].header
	_, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, uintptr(s.fd), uintptr(unsafe.Pointer(h.Iov.Base)), uintptr(h.Iov.Len), 0,
		uintptr(unsafe.Pointer(h.Name)), uintptr(h.Namelen))
	if errno != 0 {
		return 0, errno
	}
	return 1, 0
}

// inbox gathers what many sockets have received, in buffers of its own.
type inbox struct {
	batch
	count   int
	sockets [batchSize]*socket
	packets [batchSize]packet
	buffers [batchSize][bufferSize]byte
}

func newInbox() *inbox {
	in := &inbox{}
	in.initHeaders()
	for i := range in.buffers {
		in.point(i, in.buffers[i][:])
	}
	return in
}

func (in *inbox) full() bool { return in.count == batchSize }

// receiveAll adds as many datagrams as there is room for, and returns how many.
func (in *inbox) receiveAll(s *socket) int {
	count, _ := transfer(unix.SYS_RECVMMSG, s, in.messages[in.count:])
	for range count {
		in.add(s)
	}
	return count
}

// receiveOne spares the second, vain attempt that receiveAll makes at a socket with one datagram.
func (in *inbox) receiveOne(s *socket) {
	m := &in.messages[in.count]
	length, _, errno := unix.RawSyscall6(unix.SYS_RECVFROM, uintptr(s.fd), uintptr(unsafe.Pointer(&in.buffers[in.count])), bufferSize, 0,
		uintptr(unsafe.Pointer(m.header.Name)), uintptr(unsafe.Pointer(&m.header.Namelen)))
	if errno == 0 {
		m.length = uint32(length)
		in.add(s)
	}
}

func (in *inbox) add(s *socket) {
	in.messages[in.count].header.Namelen = uint32(len(socketName{})) // the kernel shortens it for IPv4
	in.sockets[in.count] = s
	in.count++
}

func (in *inbox) datagram(i int) (data []byte, from endpoint, whole bool) {
	m := &in.messages[i]
	return in.buffers[i][:m.length], in.names[i].endpoint(), m.length <= maxDatagram
}

// outbox gathers consecutive packets for one socket. It does not copy them.
type outbox struct {
	batch
	counts *counts
	socket *socket
	count  int
}

func (out *outbox) add(t target, data []byte) {
	if t.socket == nil {
		out.counts.drop(dropNoRoute)
		return
	}
	if t.socket != out.socket || out.count == batchSize {
		out.flush()
		out.socket = t.socket
	}
	out.names[out.count].set(t.to)
	out.point(out.count, data)
	out.count++
}

func (out *outbox) flush() {
	if out.count == 0 {
		return
	}
	out.counts.relayed.Add(uint64(out.count))
	for left := out.messages[:out.count]; len(left) > 0; {
		sent, errno := send(out.socket, left)
		if errno == unix.EMSGSIZE && out.socket.allowFragments() == nil {
			sent, errno = send(out.socket, left)
		}
		if sent == 0 && (errno != unix.EAGAIN || out.sendPastFullBuffer(out.count-len(left)) != nil) {
			out.counts.drop(dropSendFailed)
		}
		left = left[max(sent, 1):]
	}
	out.count = 0
}

// sendPastFullBuffer keeps the packets that wait for absent neighbours from silencing the others on their port.
func (out *outbox) sendPastFullBuffer(i int) error {
	return udp.Send(out.socket.fd, unsafe.Slice(out.vectors[i].Base, out.vectors[i].Len), out.names[i].endpoint().addrPort())
}
