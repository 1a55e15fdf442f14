package udp

import (
	"encoding/binary"
	"net/netip"
	"strconv"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	batchSize   = 8
	maxDatagram = 65535
)

// batch is the memory of one recvmmsg. It is large, so sockets share it.
type batch struct {
	headers [batchSize]struct {
		unix.Msghdr
		length uint32
	}
	vectors [batchSize]unix.Iovec
	names   [batchSize]unix.RawSockaddrInet6
	data    [batchSize][maxDatagram]byte
}

var batches = sync.Pool{New: func() any {
	b := &batch{}
	for i := range b.headers {
		b.vectors[i].Base = &b.data[i][0]
		b.vectors[i].SetLen(maxDatagram)
		b.headers[i].Name, b.headers[i].Iov = (*byte)(unsafe.Pointer(&b.names[i])), &b.vectors[i]
		b.headers[i].SetIovlen(1)
	}
	return b
}}

// Receive gives take some of the datagrams that wait at a socket, and reports whether there may be
// more. It never waits, and take must not keep data.
func Receive(fd int, take func(data []byte, from netip.AddrPort)) (more bool) {
	b := batches.Get().(*batch)
	defer batches.Put(b)
	for i := range b.headers {
		b.headers[i].Namelen = unix.SizeofSockaddrInet6
	}
	count, _, errno := unix.Syscall6(unix.SYS_RECVMMSG, uintptr(fd), uintptr(unsafe.Pointer(&b.headers)), batchSize, unix.MSG_DONTWAIT, 0, 0)
	if errno != 0 {
		return errno == unix.EINTR
	}
	for i := range count {
		take(b.data[i][:b.headers[i].length], sender(fd, &b.names[i]))
	}
	return count == batchSize
}

func sender(fd int, name *unix.RawSockaddrInet6) netip.AddrPort {
	port := binary.BigEndian.Uint16((*[2]byte)(unsafe.Pointer(&name.Port))[:])
	if name.Family == unix.AF_INET {
		return netip.AddrPortFrom(netip.AddrFrom4((*unix.RawSockaddrInet4)(unsafe.Pointer(name)).Addr), port)
	}
	return netip.AddrPortFrom(netip.AddrFrom16(name.Addr).Unmap().WithZone(zoneName(fd, name.Scope_id)), port)
}

// zoneName looks a device up in the socket's own namespace.
func zoneName(fd int, index uint32) string {
	if index == 0 {
		return ""
	}
	var device unix.Ifreq
	if device.SetUint32(index); unix.IoctlIfreq(fd, unix.SIOCGIFNAME, &device) != nil {
		return strconv.Itoa(int(index))
	}
	return device.Name()
}

// GrowReceiveBuffer asks for a buffer of size bytes, and reports whether the socket got it.
// Only CAP_NET_ADMIN gets more than net.core.rmem_max.
func GrowReceiveBuffer(fd, size int) bool {
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, size) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, size) // what came of it is read below
	}
	doubled, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF)
	return doubled/2 >= size
}

// Drops returns how many datagrams the kernel has dropped at a socket, or 0 if it does not say.
func Drops(fd int) uint32 {
	var info [unix.SK_MEMINFO_VARS]uint32
	size := uint32(unsafe.Sizeof(info))
	_, _, _ = unix.RawSyscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_SOCKET, unix.SO_MEMINFO, uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
	return info[unix.SK_MEMINFO_DROPS]
}
