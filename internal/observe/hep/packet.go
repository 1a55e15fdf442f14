package hep

import (
	"encoding/binary"
	"net/netip"
	"syscall"
	"time"
)

// The generic chunk types of HEP3.
const (
	chunkFamily          = 0x01
	chunkTransport       = 0x02
	chunkSource4         = 0x03
	chunkDestination4    = 0x04
	chunkSource6         = 0x05
	chunkDestination6    = 0x06
	chunkSourcePort      = 0x07
	chunkDestinationPort = 0x08
	chunkSeconds         = 0x09
	chunkMicroseconds    = 0x0a
	chunkProtocol        = 0x0b
	chunkAgent           = 0x0c
	chunkPassword        = 0x0e
	chunkPayload         = 0x0f
	chunkCorrelation     = 0x11
)

type protocol uint8

const (
	protocolSIP  protocol = 1
	protocolRTCP protocol = 5 // as JSON
)

type packet struct {
	at        time.Time
	from, to  netip.AddrPort
	transport uint8 // an IP protocol number
	protocol  protocol
	callID    string
	payload   []byte
}

// marshal lays a packet out as "HEP3", its length, and chunks of vendor, type, length and value.
// One whose lengths overflow is also too long for UDP, and so is never sent.
func (p packet) marshal(agent uint32, password string) []byte {
	order, data := binary.BigEndian, []byte("HEP3\x00\x00")
	chunk := func(kind uint16, value ...byte) {
		if len(value) > 0 {
			data = append(order.AppendUint16(order.AppendUint32(data, uint32(kind)), uint16(6+len(value))), value...)
		}
	}
	family, source, destination := byte(syscall.AF_INET6), uint16(chunkSource6), uint16(chunkDestination6)
	if p.from.Addr().Is4() {
		family, source, destination = syscall.AF_INET, chunkSource4, chunkDestination4
	}
	chunk(chunkFamily, family)
	chunk(chunkTransport, p.transport)
	chunk(source, p.from.Addr().AsSlice()...)
	chunk(destination, p.to.Addr().AsSlice()...)
	chunk(chunkSourcePort, order.AppendUint16(nil, p.from.Port())...)
	chunk(chunkDestinationPort, order.AppendUint16(nil, p.to.Port())...)
	chunk(chunkSeconds, order.AppendUint32(nil, uint32(p.at.Unix()))...)
	chunk(chunkMicroseconds, order.AppendUint32(nil, uint32(p.at.Nanosecond()/1000))...)
	chunk(chunkProtocol, byte(p.protocol))
	chunk(chunkAgent, order.AppendUint32(nil, agent)...)
	chunk(chunkPassword, []byte(password)...)
	chunk(chunkCorrelation, []byte(p.callID)...)
	chunk(chunkPayload, p.payload...)
	order.PutUint16(data[4:], uint16(len(data)))
	return data
}
