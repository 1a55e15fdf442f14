// Package traffic makes RTP at a chosen rate, and verifies and times it where it arrives.
//
// A packet proves itself, so a sink needs no word from the generator:
//
//	| RTP header(12) | frame header(8) | time sent(8) | checksum(8) | checksum(8) ... |
//
// The SSRC numbers the flow, and the checksum is the time XOR bytes 0-7 and 4-11 of the RTP header.
package traffic

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"strings"
)

// Codec is a payload type and the size of its 20 ms frames.
type Codec struct {
	Name        string
	PayloadType uint8
	Size        int // a multiple of 8
}

// The codecs: AMR 12.2 in bandwidth-efficient packing, and A-law.
var (
	AMR  = Codec{"amr", 96, 32}
	G711 = Codec{"g711", 8, 160}
)

func (c Codec) String() string { return c.Name }

// ParseCodec finds a codec by its name, in any letter case.
func ParseCodec(name string) (Codec, error) {
	for _, codec := range []Codec{AMR, G711} {
		if strings.EqualFold(strings.ReplaceAll(strings.TrimSpace(name), ".", ""), codec.Name) {
			return codec, nil
		}
	}
	return Codec{}, fmt.Errorf("unknown codec %q: want amr or g711", name)
}

// MaxFlows is how many flows a sink tells apart.
const MaxFlows = 1 << 14

// Path is where a datagram comes from and goes to.
type Path struct{ From, To netip.AddrPort }

// Flow is one stream, on its way into a forwarder and out of it.
type Flow struct{ In, Out Path }

// sink.c has these too.
const (
	firstSSRC   = 0x10000
	frameHeader = 0xF3C0_5555_5555_5555 // for AMR: no mode request, one good frame at 12.2 kbit/s
	rtpSize     = 12
	stampAt     = rtpSize + 8
	checksumAt  = stampAt + 8
	takenAt     = 12 // the talker's SSRC in Taken, which carries the low half of the time sent

	talker = "sip:talker@poc.example" // sets the size of Taken

	samplesPerFrame = 160
)

var wire = binary.BigEndian

// writeRTP fills packet as a flow's count-th, which starts at 1.
func writeRTP(packet []byte, payloadType uint8, flow int, count uint32, sent int64) {
	packet[0], packet[1] = 0x80, payloadType
	wire.PutUint16(packet[2:], uint16(count))
	wire.PutUint32(packet[4:], count*samplesPerFrame)
	wire.PutUint32(packet[8:], uint32(firstSSRC+flow))
	wire.PutUint64(packet[rtpSize:], frameHeader)
	wire.PutUint64(packet[stampAt:], uint64(sent))
	for at, word := checksumAt, packetChecksum(packet); at < len(packet); at += 8 {
		wire.PutUint64(packet[at:], word)
	}
}

func packetChecksum(packet []byte) uint64 {
	return wire.Uint64(packet) ^ wire.Uint64(packet[4:]) ^ wire.Uint64(packet[stampAt:])
}

// readRTP returns what writeRTP was given, if the packet is intact.
func readRTP(packet []byte) (flow int, timestamp uint32, sent int64, intact bool) {
	if size := len(packet) - rtpSize; size != AMR.Size && size != G711.Size || wire.Uint64(packet[rtpSize:]) != frameHeader {
		return 0, 0, 0, false
	}
	for at, word := checksumAt, packetChecksum(packet); at < len(packet); at += 8 {
		if wire.Uint64(packet[at:]) != word {
			return 0, 0, 0, false
		}
	}
	index := wire.Uint32(packet[8:]) - firstSSRC
	return int(index), wire.Uint32(packet[4:]), int64(wire.Uint64(packet[stampAt:])), index < MaxFlows
}
