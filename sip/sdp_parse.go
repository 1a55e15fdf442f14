package sip

import (
	"cmp"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// inherited are the session-level attributes that hold for every media line.
var inherited = slices.Concat(directionNames, []string{"ptime", "maxptime", "fingerprint", "setup", "key-mgmt", "extmap"})

// ParseDescription reads SDP. It forgives line ends, letter case, white space,
// and lines that are missing or out of order, and does not judge lines that are
// off or not carried by UDP. The error is a Refusal.
func ParseDescription(data []byte) (*Description, error) {
	return parseDescription(data, func() netip.Addr { return netip.Addr{} })
}

// hostResolver gives the address that a host name stands for, or none.
type hostResolver func() netip.Addr

func parseDescription(data []byte, named hostResolver) (*Description, error) {
	tidy, err := tidyDescription(string(data))
	if err != nil {
		return nil, badInput("SDP", err)
	}
	session, sections := tidy.sections[0], tidy.sections[1:]
	shared := slices.DeleteFunc(session.attributes, func(a attribute) bool { return !slices.Contains(inherited, a.name) })
	d := &Description{ID: tidy.id, Version: tidy.version, Media: make([]Media, len(sections))}
	for i, own := range sections {
		own.connection, own.attributes = cmp.Or(own.connection, session.connection), withInherited(shared, own.attributes)
		if d.Media[i], err = readMedia(own, named); err != nil {
			return nil, err
		}
	}
	return d, nil
}

func withInherited(shared, own []attribute) (all []attribute) {
	if len(shared) == 0 {
		return own
	}
	for _, a := range shared {
		if !slices.ContainsFunc(own, func(o attribute) bool { return o.name == a.name }) {
			all = append(all, a)
		}
	}
	return append(all, own...)
}

// mediaReader gathers the attributes of one line.
type mediaReader struct {
	Media
	encodings, parameters map[string]string // by format
	named                 hostResolver
}

func readMedia(s section, named hostResolver) (Media, error) {
	r := mediaReader{encodings: map[string]string{}, parameters: map[string]string{}, named: named, Media: Media{
		Type:     MediaType(strings.ToLower(s.media[0])),
		Protocol: Protocol(strings.ToUpper(s.media[2])),
		Format:   strings.Join(s.media[3:], " "),
	}}
	if r.Protocol == "UDP" {
		r.Protocol = ProtocolUDP
	} else if !r.IsRTP() { // an unknown one is answered as it was spelled
		r.Protocol = Protocol(s.media[2])
	}
	if strings.EqualFold(r.Format, FormatTBCP) {
		r.Format = FormatTBCP
	}
	if s.port == 0 {
		return r.Media, nil
	}
	addr, err := r.readConnection(s.connection)
	if err != nil && (r.IsRTP() || r.Protocol == ProtocolUDP) {
		return Media{}, err
	}
	r.Addr, r.Bandwidth = netip.AddrPortFrom(addr, s.port), s.bandwidth
	for _, a := range s.attributes {
		if err := r.readAttribute(a.name, a.value); err != nil {
			return Media{}, err
		}
	}
	if r.IsRTP() {
		r.readCodecs(s.media[3:])
	} else {
		r.Parameters = parseParams(r.parameters[strings.ToLower(r.Format)])
	}
	return r.Media, nil
}

// readConnection reads "IN IP4 address".
func (r *mediaReader) readConnection(text string) (netip.Addr, error) {
	words := strings.Fields(text)
	if len(words) != 3 {
		return netip.Addr{}, Refuse(StatusBadRequest, "bad SDP: each m= line needs a c= line of the form IN IP4 address")
	}
	literal, _, _ := strings.Cut(strings.Trim(words[2], "[]"), "/")
	switch domain := topLevelDomain(literal); {
	case domain == "invalid": // the hold of RFC 6157 section 4.1
		return netip.IPv4Unspecified(), nil
	case domain != "" && r.named().IsValid():
		return r.named(), nil
	}
	addr, err := netip.ParseAddr(literal)
	if err != nil || addr.Zone() != "" {
		return netip.Addr{}, Refuse(StatusNotAcceptableHere, "c= must hold an IP address, not %.60q", words[2])
	}
	if !addr.IsUnspecified() && !strings.EqualFold(words[1], addressType(addr)) {
		return netip.Addr{}, Refuse(StatusNotAcceptableHere, "c= says %.10s but holds an %s address", words[1], addressType(addr))
	}
	return addr.Unmap(), nil
}

// topLevelDomain returns the last label of a host name, or "" for an address or anything malformed.
func topLevelDomain(text string) string {
	host, port, ok := splitHostPort(text)
	if last := host[strings.LastIndexByte(host, '.')+1:]; ok && port == 0 && strings.Trim(last, "0123456789") != "" {
		return last
	}
	return ""
}

func (r *mediaReader) readAttribute(name, value string) error {
	word, rest := cutWord(value)
	switch direction := slices.Index(directionNames, name); {
	case direction >= 0:
		r.Direction = Direction(direction)
	case name == "rtpmap":
		r.encodings[word] = rest
	case name == "fmtp":
		r.parameters[strings.ToLower(word)] = rest
	case name == "rtcp":
		return r.readRTCP(word, rest)
	case name == "rtcp-mux":
		r.Mux = true
	case name == "label":
		r.Label = word
	case name == "floorid":
		r.FloorID = word
		if _, labels, found := strings.Cut(rest, ":"); found { // after "mstrm" or "m-stream"
			r.Controls = strings.Fields(labels)
		}
	case value != "":
		r.Attributes = append(r.Attributes, name+":"+value)
	case name != "":
		r.Attributes = append(r.Attributes, name)
	}
	return nil
}

func (r *mediaReader) readRTCP(portText, connection string) error {
	port, err := strconv.ParseUint(portText, 10, 16)
	if err != nil {
		return Refuse(StatusBadRequest, "bad SDP: a=rtcp needs a port")
	}
	addr := r.Addr.Addr()
	if connection != "" {
		own, err := r.readConnection(connection)
		if err != nil {
			return err
		}
		if !own.IsUnspecified() {
			addr = own
		}
	}
	if port != 0 {
		r.RTCP = netip.AddrPortFrom(addr, uint16(port))
	}
	return nil
}

// readCodecs keeps the formats that mean something. A line left with none keeps Format.
func (r *mediaReader) readCodecs(formats []string) {
	for _, format := range formats {
		number, err := strconv.ParseUint(format, 10, 7)
		payloadType := uint8(number)
		codec, ok := parseCodec(payloadType, cmp.Or(r.encodings[format], staticCodecs[payloadType]))
		if err == nil && ok && !slices.ContainsFunc(r.Codecs, func(c Codec) bool { return c.PayloadType == payloadType }) {
			codec.Parameters = r.parameters[format]
			r.Codecs, r.Format = append(r.Codecs, codec), ""
		}
	}
}
