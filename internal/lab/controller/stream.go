package controller

import (
	"cmp"
	"net/netip"
	"strconv"

	"github.com/pocedge/pocedge/internal/lab/controller/floor"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// stream is one participant's part in one medium.
type stream struct {
	participant     *participant
	medium          *medium
	rtp, rtcp, tbcp *socket
	// media and control are the peer's lines. Without a floor, control has no port.
	media, control sip.Media
	sources        []netip.Addr // whose packets are taken
	codecs         []sip.Codec  // as our side of the SDP has them
	onFloor        bool
}

// openStream also starts the medium, modelled on offered, if the call lacks it.
func (p *participant) openStream(id MediumID, offered sip.Media) (*stream, error) {
	s := &stream{participant: p}
	sockets, err := p.call.server.openSockets(p.flow.Local.Addr(), s.receive)
	if err != nil {
		return nil, err
	}
	s.rtp, s.rtcp, s.tbcp = sockets[0], sockets[1], sockets[2]
	if s.medium = p.call.media[id]; s.medium == nil {
		s.medium = p.call.newMedium(id, offered)
	}
	p.streams[id], s.medium.streams[p.id] = s, s
	return s, nil
}

// assumeEverything stands in for the lines of a peer that has not answered yet,
// so that our offer holds all that it could choose from.
func (s *stream) assumeEverything(label string) {
	s.media = sip.Media{Type: s.medium.id.Type, Protocol: sip.ProtocolRTP, Mux: true, Codecs: s.medium.present()[0].media.Codecs}
	s.control = sip.Media{Type: sip.Application, Protocol: sip.ProtocolUDP, Format: sip.FormatTBCP, Parameters: ";queuing=1;tb_priority=3;timestamp=1"}
	if len(s.participant.call.media) > 1 {
		s.media.Label, s.control.FloorID, s.control.Controls = label, label, []string{label}
		s.control.Parameters += ";multimedia=1"
	}
}

func (s *stream) setRemote(media, control sip.Media) {
	if !control.Enabled() {
		control = sip.Media{}
	}
	// On hold in the manner of RFC 2543 the floor stays where it was.
	if control.Addr.Addr().IsUnspecified() && s.control.Enabled() {
		control.Addr = s.control.Addr
	}
	if media.Addr.Addr().IsUnspecified() {
		media.Direction |= sip.SendOnly
	}
	s.media, s.control = media, control
	s.sources = []netip.Addr{media.Addr.Addr(), media.RTCP.Addr(), control.Addr.Addr(), s.participant.flow.Remote.Addr()}
}

func (s *stream) describeMedia(as role) sip.Media {
	s.codecs = s.medium.shared(s.media.Codecs, s.participant)
	m := sip.Media{
		Type: s.media.Type, Protocol: s.media.Protocol, Addr: s.rtp.local, Mux: s.media.Mux,
		Codecs: s.codecs, Label: s.media.Label, Attributes: s.medium.attributes,
	}
	if as == asAnswer {
		m.Direction = s.media.Direction.Reverse()
	}
	return m
}

// describeFloor agrees to the options that the peer named.
func (s *stream) describeFloor() sip.Media {
	m := sip.Media{
		Type: sip.Application, Protocol: sip.ProtocolUDP, Format: sip.FormatTBCP, Addr: s.tbcp.local,
		FloorID: s.control.FloorID, Controls: s.control.Controls,
	}
	member := s.member()
	if member.Queuing {
		m.Parameters = m.Parameters.With("queuing", "1")
	}
	if _, asked := s.askedPriority(); asked {
		m.Parameters = m.Parameters.With("tb_priority", strconv.Itoa(int(member.MaxPriority)))
	}
	if member.Timestamps {
		m.Parameters = m.Parameters.With("timestamp", "1")
	}
	if s.control.Parameters.Get("multimedia") == "1" {
		m.Parameters = m.Parameters.With("multimedia", "1")
	}
	return m
}

func (s *stream) askedPriority() (tbcp.Priority, bool) {
	options := s.control.Parameters
	n, err := strconv.ParseUint(cmp.Or(options.Get("tb_priority"), options.Get("priority")), 10, 16)
	if err != nil {
		return tbcp.PriorityNormal, false
	}
	return tbcp.Priority(n), true
}

func (s *stream) member() floor.Member {
	p, options := s.participant, s.control.Parameters
	shown := p.user
	if p.private || len(shown.URI) > tbcp.MaxText {
		shown = sip.Anonymous
	}
	asked, _ := s.askedPriority()
	queuing := options.Get("queuing") == "1"
	return floor.Member{
		ID: p.id, URI: string(shown.URI), Name: shown.Name, MaxPriority: min(asked, p.rights.Priority),
		Queuing: queuing, Timestamps: queuing && options.Get("timestamp") == "1", Distinguished: p.rights.Distinguished,
		Plain: !s.control.Enabled(), OnHold: !s.media.Direction.Receives(),
	}
}

// syncFloors tells the floors what the latest offer and answer have settled.
func (p *participant) syncFloors() {
	for _, id := range allMedia {
		s, now := p.streams[id], p.call.server.loop.Now()
		switch {
		case s == nil || p.state != joined:
		case s.onFloor:
			s.medium.do(s.medium.floor.Update(now, s.member()))
		default:
			arrival := p.arrival
			if id != speech {
				arrival = floor.Listener // setting up a call asks for the speech floor alone
			}
			s.onFloor = true
			s.medium.do(s.medium.floor.Join(now, s.member(), arrival))
			s.medium.expect()
		}
	}
	for _, m := range p.call.media {
		m.unifyCodecs()
	}
}

func (s *stream) leave() {
	s.medium.do(s.medium.floor.Leave(s.participant.call.server.loop.Now(), s.participant.id))
}

func (s *stream) close() {
	p, m := s.participant, s.medium
	delete(p.streams, m.id)
	delete(m.streams, p.id)
	m.do(m.floor.Left(p.call.server.loop.Now(), p.id))
	for _, socket := range []*socket{s.rtp, s.rtcp, s.tbcp} {
		socket.close()
	}
	if len(m.streams) == 0 {
		m.timer.Stop()
		m.floor.Released()
		delete(p.call.media, m.id)
		p.call.server.loop.Post(p.call.releaseIfInactive) // this floor may have been the last one in use
	}
}
