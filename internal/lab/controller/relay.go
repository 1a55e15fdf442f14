package controller

import (
	"net/netip"
	"slices"

	"github.com/pion/rtp"

	"github.com/pocedge/pocedge/internal/lab/controller/floor"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

const markerBit = 0x80

// classify goes by content and not by port, since peers mix them (RFC 5761 section 4).
func classify(data []byte) Protocol {
	if _, ok := tbcp.Peek(data); ok {
		return Floor
	}
	if len(data) >= 8 && data[0]>>6 == 2 && data[1] >= 192 && data[1] <= 223 {
		return RTCP
	}
	return RTP
}

// receive takes a datagram from any of the stream's sockets.
func (s *stream) receive(kind Protocol, from netip.AddrPort, data []byte) {
	server := s.participant.call.server
	_, own := server.sockets[from] // SDP that names our own port would make a loop
	switch {
	case own || s.participant.state != joined || !slices.Contains(s.sources, from.Addr()):
		server.drop(dropStranger, 1)
	case kind == Floor:
		s.receiveFloor(data)
	case kind == RTCP:
		s.relayReport(data)
	case len(data) > 0: // an empty one is a keep-alive
		s.receiveRTP(data)
	}
}

func (s *stream) receiveFloor(data []byte) {
	m, server := s.medium, s.participant.call.server
	ssrc, message, err := tbcp.Unmarshal(data)
	if err != nil {
		server.drop(dropMalformed, 1)
		return
	}
	m.report(FloorReceived, s, message)
	m.do(m.floor.Message(server.loop.Now(), s.participant.id, ssrc, message))
}

func (s *stream) receiveRTP(data []byte) {
	m, server := s.medium, s.participant.call.server
	var packet rtp.Packet
	if packet.Unmarshal(data) != nil || packet.Version != 2 {
		server.drop(dropMalformed, 1)
		return
	}
	codec, ok := s.codec(packet.PayloadType)
	if !ok {
		server.drop(dropCodec, 1)
		return
	}
	if len(packet.Payload) == 0 { // a keep-alive, which must not earn a Revoke
		return
	}
	m.do(m.floor.Media(server.loop.Now(), s.participant.id, floor.Packet{
		SSRC: packet.SSRC, Sequence: packet.SequenceNumber, Bytes: data,
		Silent: !s.control.Enabled() && silent(codec, packet.Payload),
	}))
}

// codec reads a received payload type by our numbering, as RFC 3264 has it, or else by the peer's.
func (s *stream) codec(payloadType uint8) (sip.Codec, bool) {
	numbered := func(c sip.Codec) bool { return c.PayloadType == payloadType }
	if codec, ok := first(s.codecs, numbered); ok {
		return codec, true
	}
	return first(s.media.Codecs, numbered)
}

// forward changes nothing in a packet but its payload type.
func (m *medium) forward(e floor.Forward) {
	m.latest = e
	data := e.Packet.Bytes
	codec, _ := m.streams[e.From].codec(data[1] &^ markerBit)
	for _, id := range e.To {
		listener := m.streams[id]
		theirs, ok := findCodec(listener.media.Codecs, codec)
		if !ok {
			m.call.server.drop(dropCodec, 1)
			continue
		}
		data[1] = data[1]&markerBit | theirs.PayloadType
		listener.rtp.send(RTP, data, listener.media.Addr)
	}
}

// relayReport passes RTCP between the latest talker and those who heard it.
// A private user's would give its CNAME away.
func (s *stream) relayReport(data []byte) {
	latest, id := s.medium.latest, s.participant.id
	var to []floor.ID
	switch {
	case s.participant.private:
	case id == latest.From:
		to = latest.To
	case slices.Contains(latest.To, id):
		to = []floor.ID{latest.From}
	}
	for _, id := range to {
		switch peer := s.medium.streams[id]; {
		case peer == nil || peer.participant.state != joined:
		case peer.media.Mux:
			peer.rtp.send(RTCP, data, peer.media.Addr)
		default:
			peer.rtcp.send(RTCP, data, peer.media.RTCPAddr())
		}
	}
}
