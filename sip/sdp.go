package sip

import (
	"net/netip"
	"slices"
	"strings"
)

// Description is an SDP offer or answer. What SDP allows at session level is
// folded into each of its Media.
type Description struct {
	ID, Version uint64 // of the o= line
	Media       []Media
}

// MediaType is the first word of an m= line, in lower case.
type MediaType string

// The media of push-to-talk. A floor is an Application.
const (
	Audio       MediaType = "audio"
	Video       MediaType = "video"
	Application MediaType = "application"
)

// Protocol is the transport protocol of an m= line.
type Protocol string

// The protocols of speech and of floors.
const (
	ProtocolRTP Protocol = "RTP/AVP"
	ProtocolUDP Protocol = "udp"
)

// FormatTBCP is the format of a floor line, for MBCP too.
const FormatTBCP = "TBCP"

// Media is one m= line with what belongs to it.
type Media struct {
	Type     MediaType
	Protocol Protocol
	// Addr has port 0 on a line that is refused or disabled, and an unspecified
	// address on one that is held in the manner of RFC 2543.
	Addr netip.AddrPort
	// RTCP is set only by a=rtcp; see RTCPAddr.
	RTCP      netip.AddrPort
	Mux       bool
	Direction Direction
	// Codecs are the formats of an RTP line, best first. Other lines, and RTP
	// lines that are off, have Format, and Parameters from its a=fmtp.
	Codecs     []Codec
	Format     string
	Parameters Params
	// Label names a line. A floor has a FloorID and the Labels of the lines it Controls.
	Label, FloorID string
	Controls       []string
	// Bandwidth and Attributes are the remaining b= and a= lines, without that prefix.
	Bandwidth, Attributes []string
}

// Enabled reports whether the line has a port.
func (m Media) Enabled() bool { return m.Addr.Port() != 0 }

// IsRTP reports whether the line carries RTP or SRTP over UDP.
func (m Media) IsRTP() bool {
	return strings.HasPrefix(string(m.Protocol), "RTP/") || strings.HasPrefix(string(m.Protocol), "UDP/TLS/RTP/")
}

// IsSecure reports whether the line carries SRTP.
func (m Media) IsSecure() bool { return m.IsRTP() && strings.Contains(string(m.Protocol), "SAVP") }

// IsFloor reports whether the line carries TBCP or MBCP.
func (m Media) IsFloor() bool {
	return m.Type == Application && m.Protocol == ProtocolUDP && m.Format == FormatTBCP
}

// RTCPAddr returns where the line takes RTCP when it is not multiplexed.
func (m Media) RTCPAddr() netip.AddrPort {
	if m.RTCP.IsValid() {
		return m.RTCP
	}
	return netip.AddrPortFrom(m.Addr.Addr(), m.Addr.Port()+1)
}

// Refused returns the line that turns m down in its place (RFC 3264 section 6).
func (m Media) Refused() Media {
	return Media{Type: m.Type, Protocol: m.Protocol, Format: m.formats()}
}

// Equal reports whether two lines say the same.
func (m Media) Equal(o Media) bool {
	return m.Type == o.Type && m.Protocol == o.Protocol && m.Addr == o.Addr && m.RTCP == o.RTCP &&
		m.Mux == o.Mux && m.Direction == o.Direction && m.Format == o.Format && m.Parameters == o.Parameters &&
		m.Label == o.Label && m.FloorID == o.FloorID && slices.Equal(m.Codecs, o.Codecs) &&
		slices.Equal(m.Controls, o.Controls) && slices.Equal(m.Bandwidth, o.Bandwidth) && slices.Equal(m.Attributes, o.Attributes)
}

// Direction is what the author of a description does with a line. The values
// combine with |, which keeps the restrictions of both.
type Direction uint8

// The directions.
const (
	SendRecv Direction = 0
	SendOnly Direction = 1
	RecvOnly Direction = 2
	Inactive Direction = SendOnly | RecvOnly
)

var directionNames = []string{"sendrecv", "sendonly", "recvonly", "inactive"}

// Sends reports whether the author may send.
func (d Direction) Sends() bool { return d&RecvOnly == 0 }

// Receives reports whether the author wants to receive.
func (d Direction) Receives() bool { return d&SendOnly == 0 }

// Reverse returns the direction as the other end has it.
func (d Direction) Reverse() Direction { return d&SendOnly<<1 | d&RecvOnly>>1 }

func (d Direction) String() string { return directionNames[d&Inactive] }

// Description returns the SDP in the body, or nil if there is none. In a message that an
// Agent received, a host name in place of an address stands for the message's author.
// The error is a Refusal.
func (m *Message) Description() (*Description, error) {
	part, err := m.Part(TypeSDP)
	if part == nil {
		return nil, err
	}
	return parseDescription(part.Data, m.originAddr)
}
