package handset

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/pocedge/pocedge/internal/lab/audio"
	"github.com/pocedge/pocedge/sip"
)

// g711 is all that a handset speaks.
var g711 = []sip.Codec{
	{PayloadType: 8, Name: string(audio.ALaw), Rate: audio.Rate},
	{PayloadType: 0, Name: string(audio.MuLaw), Rate: audio.Rate},
}

// agreement is what the edge's latest description says.
type agreement struct {
	rtp, rtcp, floor netip.AddrPort
	codecs           []sip.Codec // G.711 only; the first is sent
	held             bool        // the edge wants no speech
	timestamps       bool
}

func isG711(c sip.Codec) bool { return slices.ContainsFunc(g711, c.SameEncoding) }

func isSpeech(m sip.Media) bool {
	return m.Enabled() && m.Type == sip.Audio && m.Protocol == sip.ProtocolRTP && slices.ContainsFunc(m.Codecs, isG711)
}

func isFloor(m sip.Media) bool { return m.Enabled() && m.IsFloor() }

func (s *Session) agreeTo(answer *sip.Message) error {
	description, err := answer.Description()
	switch {
	case err != nil:
		return err
	case description == nil:
		return sip.Refuse(sip.StatusNotAcceptableHere, "SDP is needed")
	}
	return s.agree(description)
}

// agree takes the edge's description. The error is a Refusal.
func (s *Session) agree(d *sip.Description) error {
	i, j := slices.IndexFunc(d.Media, isSpeech), slices.IndexFunc(d.Media, isFloor)
	if i < 0 || j < 0 {
		return sip.Refuse(sip.StatusNotAcceptableHere, "G.711 speech and a TBCP floor are needed")
	}
	speech, floor := d.Media[i], d.Media[j]
	if speech.Addr.Addr().Is4() != s.rtp.local.Addr().Is4() && !speech.Addr.Addr().IsUnspecified() {
		return sip.Refuse(sip.StatusNotAcceptableHere, "media at %s cannot be reached from %s", speech.Addr.Addr(), s.rtp.local.Addr())
	}
	s.agreed = agreement{
		rtp: speech.Addr, rtcp: speech.RTCPAddr(), floor: floor.Addr,
		codecs:     slices.DeleteFunc(slices.Clone(speech.Codecs), func(c sip.Codec) bool { return !isG711(c) }),
		held:       !speech.Direction.Receives(),
		timestamps: s.handset.config.Queuing && floor.Parameters.Get("timestamp") == "1",
	}
	s.machine.Floor.Queuing = s.handset.config.Queuing && floor.Parameters.Get("queuing") == "1"
	s.sendKeepAlives() // the edge learns from them where to send Connect
	return nil
}

// offer keeps the lines where they were in the last description, as RFC 3264 asks.
func (s *Session) offer(preferences Preferences) *sip.Description {
	codecs := slices.Clone(g711)
	if s.handset.config.Law == audio.MuLaw {
		slices.Reverse(codecs)
	}
	lines := []sip.Media{s.speechLine(codecs, sip.SendRecv), s.floorLine(preferences)}
	if s.local.Media != nil {
		lines = inPlaceOf(s.local.Media, lines[0], lines[1])
	}
	return s.describe(lines)
}

func (s *Session) answer(offer *sip.Description) *sip.Description {
	direction := offer.Media[slices.IndexFunc(offer.Media, isSpeech)].Direction.Reverse()
	return s.describe(inPlaceOf(offer.Media, s.speechLine(s.agreed.codecs, direction), s.floorLine(s.preferences)))
}

// inPlaceOf puts our two lines where their counterparts are, and refuses the others.
func inPlaceOf(theirs []sip.Media, speech, floor sip.Media) []sip.Media {
	ours := make([]sip.Media, len(theirs))
	for i, m := range theirs {
		ours[i] = m.Refused()
	}
	ours[slices.IndexFunc(theirs, isSpeech)], ours[slices.IndexFunc(theirs, isFloor)] = speech, floor
	return ours
}

func (s *Session) describe(lines []sip.Media) *sip.Description {
	if !slices.EqualFunc(lines, s.local.Media, sip.Media.Equal) {
		s.local.Media = lines
		s.local.Version++
	}
	return &s.local
}

func (s *Session) speechLine(codecs []sip.Codec, direction sip.Direction) sip.Media {
	return sip.Media{
		Type: sip.Audio, Protocol: sip.ProtocolRTP, Addr: s.rtp.local, RTCP: s.rtcp.local,
		Codecs: codecs, Direction: direction, Attributes: []string{fmt.Sprint("ptime:", packetTime.Milliseconds())},
	}
}

func (s *Session) floorLine(preferences Preferences) sip.Media {
	config, bit := &s.handset.config, map[bool]int{true: 1}
	return sip.Media{
		Type: sip.Application, Protocol: sip.ProtocolUDP, Format: sip.FormatTBCP, Addr: s.floor.local,
		Parameters: sip.Params(fmt.Sprintf(";queuing=%d;tb_priority=%d;timestamp=%[1]d;poc_sess_priority=%[3]d;poc_lock=%d",
			bit[config.Queuing], config.Priority, bit[preferences.Primary], bit[preferences.Locked])),
	}
}
