package bpf

import (
	"encoding/binary"
	"iter"
	"net/netip"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// fib asks the kernel for the route to one address, which a large group needs for each of its members at once.
// The netlink package takes several times as long as the kernel does. The kernel answers this request before
// the call that sends it returns, and without the lock that a device's reset holds.
type fib struct {
	fd     int
	buffer [1024]byte
}

// fibEntry is a unicast route.
type fibEntry struct {
	ifindex, mtu int // the MTU is 0 if the route has none
	gateway      netip.Addr
}

func openFIB() (*fib, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, os.NewSyscallError("socket", err)
	}
	return &fib{fd: fd}, nil
}

func (f *fib) close() { _ = unix.Close(f.fd) } // Linux frees the descriptor whatever it returns

// lookUp reports false unless packets leave the host as they are. Redirected, one for a local address would leave too.
func (f *fib) lookUp(source, destination netip.Addr) (fibEntry, bool) {
	if _, err := unix.Write(f.fd, appendRouteRequest(f.buffer[:0], source, destination)); err != nil {
		return fibEntry{}, false
	}
	n, err := unix.Read(f.fd, f.buffer[:])
	if err != nil {
		return fibEntry{}, false
	}
	return parseRoute(f.buffer[:n])
}

const routeHeaderSize = unix.SizeofNlMsghdr + unix.SizeofRtMsg

// routeHeader starts both the request and its answer.
type routeHeader struct {
	unix.NlMsghdr
	route unix.RtMsg
}

func appendRouteRequest(request []byte, source, destination netip.Addr) []byte {
	bits, attributeSize := uint8(destination.BitLen()), unix.SizeofRtAttr+destination.BitLen()/8
	header := routeHeader{
		unix.NlMsghdr{Len: uint32(routeHeaderSize + 2*attributeSize), Type: unix.RTM_GETROUTE, Flags: unix.NLM_F_REQUEST},
		unix.RtMsg{Family: unix.AF_INET6, Dst_len: bits, Src_len: bits},
	}
	if destination.Is4() {
		header.route.Family = unix.AF_INET
	}
	request = append(request, bytesOf(&header)...)
	request = append(append(request, bytesOf(&unix.RtAttr{Len: uint16(attributeSize), Type: unix.RTA_DST})...), destination.AsSlice()...)
	return append(append(request, bytesOf(&unix.RtAttr{Len: uint16(attributeSize), Type: unix.RTA_SRC})...), source.AsSlice()...)
}

func parseRoute(answer []byte) (entry fibEntry, ok bool) {
	var header routeHeader
	if copy(bytesOf(&header), answer) < routeHeaderSize || header.Type != unix.RTM_NEWROUTE ||
		int(header.Len) != len(answer) || header.route.Type != unix.RTN_UNICAST {
		return fibEntry{}, false
	}
	for kind, value := range attributes(answer[routeHeaderSize:]) {
		switch kind {
		case unix.RTA_OIF:
			entry.ifindex = integer(value)
		case unix.RTA_GATEWAY:
			entry.gateway = toAddr(value)
		case unix.RTA_VIA: // a gateway of the other IP version, after its family
			entry.gateway = toAddr(value[min(len(value), int(unsafe.Sizeof(unix.RawSockaddr{}.Family))):])
		case unix.RTA_METRICS:
			for metric, value := range attributes(value) {
				if metric == unix.RTAX_MTU {
					entry.mtu = integer(value)
				}
			}
		case unix.RTA_ENCAP:
			return fibEntry{}, false
		}
	}
	return entry, true
}

func attributes(data []byte) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for rest := data; len(rest) >= unix.SizeofRtAttr; {
			size, kind := int(binary.NativeEndian.Uint16(rest)), binary.NativeEndian.Uint16(rest[2:])&^unix.NLA_F_NESTED
			if size < unix.SizeofRtAttr || size > len(rest) || !yield(kind, rest[unix.SizeofRtAttr:size]) {
				return
			}
			rest = rest[min(len(rest), (size+unix.RTA_ALIGNTO-1)&^(unix.RTA_ALIGNTO-1)):]
		}
	}
}

func integer(value []byte) int {
	var word uint32
	copy(bytesOf(&word), value)
	return int(word)
}
