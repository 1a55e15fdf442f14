package traffic

import (
	"math/bits"
	"net"

	"golang.org/x/sys/unix"
)

const (
	ipAt        = 14
	udpAt       = ipAt + 20
	headersSize = udpAt + 8
)

// writeHeaders puts Ethernet, IPv4 and UDP, with both checksums, before the payload that frame ends in.
func writeHeaders(frame []byte, from, to net.HardwareAddr, path Path) {
	copy(frame, to)
	copy(frame[6:], from)
	wire.PutUint16(frame[12:], unix.ETH_P_IP)

	ip, udp := frame[ipAt:udpAt], frame[udpAt:]
	copy(ip, []byte{0x45, 0, 0, 0, 0, 0, 0x40, 0, 64, unix.IPPROTO_UDP, 0, 0})
	wire.PutUint16(ip[2:], uint16(len(frame)-ipAt))
	*(*[4]byte)(ip[12:]), *(*[4]byte)(ip[16:]) = path.From.Addr().As4(), path.To.Addr().As4()
	wire.PutUint16(ip[10:], checksum(ip, 0))

	wire.PutUint16(udp, path.From.Port())
	wire.PutUint16(udp[2:], path.To.Port())
	wire.PutUint16(udp[4:], uint16(len(udp)))
	wire.PutUint16(udp[6:], 0)
	sum := checksum(frame[ipAt+12:], uint64(unix.IPPROTO_UDP+len(udp))) // the addresses lie just before the UDP header
	if sum == 0 {
		sum = 0xFFFF
	}
	wire.PutUint16(udp[6:], sum)
}

// checksum is that of RFC 1071.
func checksum(data []byte, sum uint64) uint16 {
	for ; len(data) >= 4; data = data[4:] {
		sum += uint64(wire.Uint32(data))
	}
	for i, b := range data {
		sum += uint64(b) << (24 - 8*i)
	}
	for bits.Len64(sum) > 16 {
		sum = sum>>16 + sum&0xFFFF
	}
	return ^uint16(sum)
}
