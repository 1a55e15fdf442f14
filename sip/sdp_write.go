package sip

import (
	"cmp"
	"net/netip"
	"strconv"
	"strings"
)

// Part returns the description as a message body.
func (d *Description) Part() Part { return Part{Type: TypeSDP, Data: d.Marshal()} }

// Marshal returns the description as SDP.
func (d *Description) Marshal() []byte {
	shared := netip.IPv4Unspecified()
	for i := range d.Media {
		if m := &d.Media[i]; m.Enabled() && m.Addr.IsValid() {
			shared = m.Addr.Addr()
			break
		}
	}
	w, own := make(wire, 0, 96+128*len(d.Media)), connection(shared)
	w.line("v=0")
	w.line("o=- ", strconv.FormatUint(d.ID, 10), " ", strconv.FormatUint(d.Version, 10), " ", own)
	w.line("s=-")
	w.line("c=", own)
	w.line("t=0 0")
	for i := range d.Media {
		w.media(&d.Media[i], shared)
	}
	return w
}

func addressType(addr netip.Addr) string {
	if addr.Is4() {
		return "IP4"
	}
	return "IP6"
}

func connection(addr netip.Addr) string { return "IN " + addressType(addr) + " " + addr.String() }

// formats returns the end of the m= line.
func (m *Media) formats() string {
	if len(m.Codecs) == 0 {
		return cmp.Or(m.Format, "0") // the grammar wants a format even on a refused line
	}
	formats := make([]string, 0, 8)
	for _, c := range m.Codecs {
		formats = append(formats, strconv.Itoa(int(c.PayloadType)))
	}
	return strings.Join(formats, " ")
}

func (w *wire) media(m *Media, shared netip.Addr) {
	if w.line("m=", string(m.Type), " ", strconv.Itoa(int(m.Addr.Port())), " ", string(m.Protocol), " ", m.formats()); !m.Enabled() {
		return
	}
	if m.Addr.IsValid() && m.Addr.Addr() != shared {
		w.line("c=", connection(m.Addr.Addr()))
	}
	for _, line := range m.Bandwidth {
		kind, text, _ := strings.Cut(line, ":")
		amount, _ := strconv.ParseUint(text, 10, 32)
		w.line("b=", kind, ":", strconv.FormatUint(amount, 10))
	}
	for _, c := range m.Codecs {
		number := strconv.Itoa(int(c.PayloadType))
		if w.line("a=rtpmap:", number, " ", c.encoding()); c.Parameters != "" {
			w.line("a=fmtp:", number, " ", c.Parameters)
		}
	}
	if m.Parameters != "" {
		w.line("a=fmtp:", m.Format, " ", strings.TrimPrefix(string(m.Parameters), ";"))
	}
	if m.RTCP.IsValid() {
		w.line("a=rtcp:", strconv.Itoa(int(m.RTCP.Port())), " ", connection(m.RTCP.Addr()))
	}
	if m.Mux {
		w.line("a=rtcp-mux")
	}
	if m.Label != "" {
		w.line("a=label:", m.Label)
	}
	if len(m.Controls) > 0 {
		w.line("a=floorid:", m.FloorID, " mstrm:", strings.Join(m.Controls, " "))
	} else if m.FloorID != "" {
		w.line("a=floorid:", m.FloorID)
	}
	for _, attribute := range m.Attributes {
		w.line("a=", attribute)
	}
	if m.IsRTP() || m.Direction != SendRecv {
		w.line("a=", m.Direction.String())
	}
}
