package sip

import (
	"cmp"
	"fmt"
	"net/netip"
	"strconv"
	"strings"

	"github.com/pion/sdp/v3"
)

// Part returns the description as a message body.
func (d *Description) Part() Part { return Part{Type: TypeSDP, Data: d.Marshal()} }

// Marshal returns the description as SDP.
func (d *Description) Marshal() []byte {
	shared := netip.IPv4Unspecified()
	for _, m := range d.Media {
		if m.Enabled() && m.Addr.IsValid() {
			shared = m.Addr.Addr()
			break
		}
	}
	own := connection(shared)
	session := sdp.SessionDescription{
		Origin: sdp.Origin{
			Username: "-", SessionID: d.ID, SessionVersion: d.Version,
			NetworkType: "IN", AddressType: addressType(shared), UnicastAddress: own.Address.Address,
		},
		SessionName:           "-",
		ConnectionInformation: own,
		TimeDescriptions:      []sdp.TimeDescription{{}},
	}
	for _, m := range d.Media {
		session.MediaDescriptions = append(session.MediaDescriptions, m.describe(shared))
	}
	text, _ := session.Marshal() // has no failing path
	return text
}

func addressType(addr netip.Addr) string {
	if addr.Is4() {
		return "IP4"
	}
	return "IP6"
}

func connection(addr netip.Addr) *sdp.ConnectionInformation {
	return &sdp.ConnectionInformation{NetworkType: "IN", AddressType: addressType(addr), Address: &sdp.Address{Address: addr.String()}}
}

func (m Media) formats() []string {
	if len(m.Codecs) == 0 {
		return []string{cmp.Or(m.Format, "0")} // the grammar wants a format even on a refused line
	}
	formats := make([]string, len(m.Codecs))
	for i, c := range m.Codecs {
		formats[i] = strconv.Itoa(int(c.PayloadType))
	}
	return formats
}

func (m Media) describe(shared netip.Addr) *sdp.MediaDescription {
	described := &sdp.MediaDescription{MediaName: sdp.MediaName{
		Media: string(m.Type), Port: sdp.RangedPort{Value: int(m.Addr.Port())},
		Protos: []string{string(m.Protocol)}, Formats: m.formats(),
	}}
	if !m.Enabled() {
		return described
	}
	if m.Addr.IsValid() && m.Addr.Addr() != shared {
		described.ConnectionInformation = connection(m.Addr.Addr())
	}
	for _, line := range m.Bandwidth {
		kind, text, _ := strings.Cut(line, ":")
		amount, _ := strconv.ParseUint(text, 10, 32)
		described.Bandwidth = append(described.Bandwidth, sdp.Bandwidth{Type: kind, Bandwidth: amount})
	}
	attributes := m.attributes()
	described.Attributes = make([]sdp.Attribute, 0, len(attributes))
	for _, attribute := range attributes {
		described.WithPropertyAttribute(oneLine(attribute))
	}
	return described
}

func (m Media) attributes() []string {
	lines := make([]string, 0, 2*len(m.Codecs)+len(m.Attributes)+4)
	for _, c := range m.Codecs {
		number := strconv.Itoa(int(c.PayloadType))
		lines = append(lines, "rtpmap:"+number+" "+c.encoding())
		if c.Parameters != "" {
			lines = append(lines, "fmtp:"+number+" "+c.Parameters)
		}
	}
	if m.Parameters != "" {
		lines = append(lines, "fmtp:"+m.Format+" "+strings.TrimPrefix(string(m.Parameters), ";"))
	}
	if m.RTCP.IsValid() {
		lines = append(lines, fmt.Sprintf("rtcp:%d IN %s %s", m.RTCP.Port(), addressType(m.RTCP.Addr()), m.RTCP.Addr()))
	}
	if m.Mux {
		lines = append(lines, "rtcp-mux")
	}
	if m.Label != "" {
		lines = append(lines, "label:"+m.Label)
	}
	if len(m.Controls) > 0 {
		lines = append(lines, "floorid:"+m.FloorID+" mstrm:"+strings.Join(m.Controls, " "))
	} else if m.FloorID != "" {
		lines = append(lines, "floorid:"+m.FloorID)
	}
	lines = append(lines, m.Attributes...)
	if m.IsRTP() || m.Direction != SendRecv {
		lines = append(lines, m.Direction.String())
	}
	return lines
}
