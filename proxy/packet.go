package proxy

import (
	"encoding/binary"
	"slices"

	"github.com/pion/rtcp"
	"github.com/pion/rtp"

	"github.com/pocedge/pocedge/tbcp"
)

const (
	rtpVersion       = 2
	rtpHeaderSize    = 12
	rtpPaddingBit    = 0x20
	rtpExtensionBit  = 0x10
	rtpCSRCMask      = 0x0f
	rtpMarkerBit     = 0x80
	maxPayloadType   = 127
	comfortNoiseType = 13 // RFC 3389

	rtcpHeaderSize = 4
	rtcpSenderEnd  = 8 // the sender's SSRC follows the header

	stunHeaderSize = 20
	maxFiller      = 4 // some devices keep a NAT open with a zero byte or a line end
)

// class is what a packet turned out to be.
type class uint8

const (
	malformed     class = iota
	keepAlive           // latches, and is not relayed
	media               // RTP or SRTP
	control             // RTCP, floor messages included
	secureControl       // SRTCP
	opaque              // another protocol's, relayed as it is
)

// packet is one datagram on its way through the relay.
type packet struct {
	data []byte
	from endpoint
	role role
	at   instant

	line      *line
	floorLine *line // that any floor messages in it belong to
	class     class
	hasSSRC   bool
	ssrc      uint32

	// Of RTP.
	payloadType              uint8
	sequence                 uint16
	payloadStart, payloadEnd int
}

// hasSpeech tells RTP that has something to play from an empty keep-alive and from comfort noise.
func (p *packet) hasSpeech() bool {
	return p.payloadEnd > p.payloadStart && p.payloadType != comfortNoiseType
}

// classify decides by the kind of line, since a floor port's packets must never be judged as audio.
func (p *packet) classify(kind Kind, mux bool) {
	p.hasSSRC = false
	switch {
	case len(p.data) <= maxFiller || isSTUN(p.data):
		p.class = keepAlive
	case kind == Datagram:
		p.class = opaque
		if isRTCP(p.data, true) {
			p.noteSender()
		}
	case isRTCP(p.data, mux || p.role == rtcpPort || kind == Floor):
		p.classifyRTCP(kind)
	case p.parseRTP(kind == SecureRTP):
		p.class = media
		if kind == Floor || p.role == rtcpPort {
			p.class = keepAlive
		}
	case kind == SecureRTP && p.data[0]>>6 != rtpVersion:
		p.class = opaque // DTLS or ZRTP, agreeing the keys
	default:
		p.class = malformed
	}
}

func (p *packet) classifyRTCP(kind Kind) {
	p.class = secureControl
	if kind != SecureRTP || isFloorMessage(p.data) {
		p.class = control
		if !p.trimRTCP() {
			p.class = malformed
			return
		}
	}
	p.noteSender()
}

func (p *packet) noteSender() {
	p.ssrc, p.hasSSRC = binary.BigEndian.Uint32(p.data[rtcpHeaderSize:]), true
}

func isSTUN(data []byte) bool {
	return len(data) >= stunHeaderSize && data[0] < 4 && int(binary.BigEndian.Uint16(data[2:])) == len(data)-stunHeaderSize
}

// isRTCP follows RFC 5761 section 4 where RTCP is expected. Elsewhere only five values are not RTP's.
func isRTCP(data []byte, expected bool) bool {
	if len(data) < rtcpSenderEnd || data[0]>>6 != rtpVersion {
		return false
	}
	packetType := rtcp.PacketType(data[1])
	if expected {
		return 192 <= packetType && packetType <= 223
	}
	return rtcp.TypeSenderReport <= packetType && packetType <= rtcp.TypeApplicationDefined
}

// cutRTCP takes the first packet off a compound one. It gives nil if there is none.
func cutRTCP(data []byte) (first, rest []byte) {
	if len(data) < rtcpHeaderSize || data[0]>>6 != rtpVersion {
		return nil, data
	}
	size := rtcpHeaderSize + 4*int(binary.BigEndian.Uint16(data[2:]))
	if size > len(data) {
		return nil, data
	}
	return data[:size], data[size:]
}

// cutPart is cutRTCP, except that a floor message whose length is wrong runs to the end of the data.
func cutPart(data []byte) (first, rest []byte) {
	first, rest = cutRTCP(data)
	if !isFloorMessage(data) {
		return first, rest
	}
	if following, _ := cutRTCP(rest); first == nil || following == nil && !isFloorMessage(rest) && !isFill(rest) {
		return data, nil
	}
	return first, rest
}

func isFloorMessage(data []byte) bool {
	_, isFloor := tbcp.Peek(data)
	return isFloor
}

func isFill(data []byte) bool { return !slices.ContainsFunc(data, func(b byte) bool { return b != 0 }) }

// trimRTCP reports whether the lengths add up, forgiving and removing zeros at the end.
func (p *packet) trimRTCP() bool {
	part, rest := cutPart(p.data)
	if len(part) < rtcpSenderEnd {
		return false
	}
	for part != nil {
		part, rest = cutPart(rest)
	}
	p.data = p.data[:len(p.data)-len(rest)]
	return isFill(rest)
}

// parseRTP applies the checks of RFC 3550 appendix A.1. SRTP hides its padding.
//
// Only the fixed header goes to pion: a translator relays extensions without judging their
// content, and pion allocates for CSRCs and for every error.
func (p *packet) parseRTP(secure bool) bool {
	data := p.data
	if len(data) < rtpHeaderSize || data[0]>>6 != rtpVersion {
		return false
	}
	start, end := rtpHeaderSize+4*int(data[0]&rtpCSRCMask), len(data)
	if data[0]&rtpExtensionBit != 0 {
		if start+4 > end {
			return false
		}
		start += 4 + 4*int(binary.BigEndian.Uint16(data[start+2:]))
	}
	if data[0]&rtpPaddingBit != 0 && !secure {
		if data[end-1] == 0 {
			return false
		}
		end -= int(data[end-1])
	}

	flags := data[0]
	data[0] &^= rtpExtensionBit | rtpCSRCMask
	var header rtp.Header
	_, err := header.Unmarshal(data)
	data[0] = flags
	if err != nil || start > end {
		return false
	}
	p.ssrc, p.hasSSRC = header.SSRC, true
	p.payloadType, p.sequence = header.PayloadType, header.SequenceNumber
	p.payloadStart, p.payloadEnd = start, end
	return true
}
