package controller

import (
	"cmp"
	"net/netip"
	"slices"
	"strconv"

	"github.com/pocedge/pocedge/sip"
)

// mediaTypes are what a call can carry, speech first.
var mediaTypes = []sip.MediaType{sip.Audio, sip.Video}

// line is one m= line of a participant's SDP.
type line struct {
	medium  sip.MediaType // empty if the line is refused
	isFloor bool
	refused sip.Media
}

// binding is where a description has a medium and its floor; -1 is nowhere.
type binding struct{ media, floor int }

// bind finds the speech and the video of an offer. A floor that names no label
// is the speech's, and video is taken only with a floor of its own.
func bind(d *sip.Description) map[sip.MediaType]binding {
	bindings, speechFloor := map[sip.MediaType]binding{}, -1
	for _, kind := range mediaTypes {
		at := slices.IndexFunc(d.Media, func(m sip.Media) bool { return m.Type == kind && m.Enabled() && m.IsRTP() && !m.IsSecure() })
		if at < 0 {
			continue
		}
		floorWhere := func(fits func(controls []string) bool) int {
			return slices.IndexFunc(d.Media, func(m sip.Media) bool { return m.IsFloor() && m.Enabled() && fits(m.Controls) })
		}
		own := floorWhere(func(controls []string) bool { return slices.Contains(controls, d.Media[at].Label) })
		if kind == sip.Audio {
			if speechFloor = own; own < 0 {
				speechFloor = floorWhere(func(controls []string) bool { return len(controls) == 0 })
			}
			bindings[kind] = binding{at, speechFloor}
		} else if own >= 0 && own != speechFloor {
			bindings[kind] = binding{at, own}
		}
	}
	return bindings
}

func (b binding) lines(d *sip.Description) (media, control sip.Media) {
	if b.floor >= 0 && b.floor < len(d.Media) && d.Media[b.floor].IsFloor() {
		control = d.Media[b.floor]
	}
	if b.media >= 0 && b.media < len(d.Media) {
		media = d.Media[b.media]
	}
	return media, control
}

// takeOffer adopts an offer. If it is refused, nothing has changed.
func (p *participant) takeOffer(offer *sip.Description) error {
	bindings := bind(offer)
	if _, ok := bindings[sip.Audio]; !ok {
		return sip.Refuse(sip.StatusNotAcceptableHere, "an audio line with RTP/AVP is needed")
	}
	if err := p.adopt(offer, bindings); err != nil {
		return err
	}
	p.layout = make([]line, len(offer.Media))
	for i, m := range offer.Media {
		p.layout[i].refused = m.Refused()
	}
	for kind := range p.streams {
		b := bindings[kind]
		if p.layout[b.media].medium = kind; b.floor >= 0 {
			p.layout[b.floor].medium, p.layout[b.floor].isFloor = kind, true
		}
	}
	return nil
}

// takeAnswer adopts the answer to our offer, whose lines are in the offer's order.
func (p *participant) takeAnswer(m *sip.Message) error {
	answer, err := m.Description()
	if answer == nil {
		return cmp.Or[error](err, sip.Refuse(sip.StatusNotAcceptableHere, "the SDP answer is missing"))
	}
	bindings := bind(answer) // serves a peer that reorders the lines or leaves some out
	if len(answer.Media) == len(p.layout) && answer.Media[p.position(sip.Audio, false)].Type == sip.Audio {
		for kind := range p.streams {
			bindings[kind] = binding{p.position(kind, false), p.position(kind, true)}
		}
	}
	if _, offered := p.streams[sip.Video]; !offered {
		delete(bindings, sip.Video)
	}
	return p.adopt(answer, bindings)
}

func (p *participant) position(kind sip.MediaType, isFloor bool) int {
	return slices.IndexFunc(p.layout, func(l line) bool { return l.medium == kind && l.isFloor == isFloor })
}

// adopt points the streams at what the peer described. A fault in the speech
// refuses the description; one in the video turns only the video down.
func (p *participant) adopt(d *sip.Description, bindings map[sip.MediaType]binding) error {
	for _, kind := range mediaTypes {
		var media, control sip.Media
		if b, bound := bindings[kind]; bound {
			media, control = b.lines(d)
		}
		s, err := p.streamFor(kind, media, control)
		switch {
		case err == nil:
			s.point(media, control)
		case kind == sip.Audio:
			return err
		case p.streams[kind] != nil:
			p.streams[kind].close()
		}
	}
	return nil
}

// streamFor checks a medium's lines and returns its stream, opening it if need be.
func (p *participant) streamFor(kind sip.MediaType, media, control sip.Media) (*stream, error) {
	if media.Type != kind || !media.Enabled() || media.IsSecure() || kind != sip.Audio && !control.Enabled() {
		return nil, sip.Refuse(sip.StatusNotAcceptableHere, "there is no usable %s line", kind)
	}
	for _, to := range []netip.AddrPort{media.Addr, media.RTCP, control.Addr} {
		if err := checkAddress(to.Addr(), p.flow.Local.Addr()); err != nil {
			return nil, err
		}
	}
	codecs := media.Codecs
	if m, running := p.call.media[kind]; running {
		codecs = m.shared(codecs, p)
	}
	if _, ok := mainCodec(codecs); !ok {
		return nil, sip.Refuse(sip.StatusNotAcceptableHere, "no %s codec in common with the call", kind)
	}
	if s, open := p.streams[kind]; open {
		return s, nil
	}
	return p.openStream(kind, media)
}

func checkAddress(to, local netip.Addr) error {
	switch {
	case !to.IsValid(), to.IsUnspecified():
	case to.Is4() != local.Is4():
		return sip.Refuse(sip.StatusNotAcceptableHere, "media and SIP must use the same address family")
	case !to.IsGlobalUnicast() && (!to.IsLoopback() || !local.IsLoopback()):
		return sip.Refuse(sip.StatusNotAcceptableHere, "media cannot be sent to %s", to)
	}
	return nil
}

// prepareOffer gives a user who is to be invited every medium of the call.
func (p *participant) prepareOffer() error {
	for i, kind := range mediaTypes {
		if m, running := p.call.media[kind]; !running || len(m.present()) == 0 {
			continue
		}
		s, err := p.openStream(kind, sip.Media{})
		if err != nil {
			return err
		}
		s.assumeEverything(strconv.Itoa(i + 1))
		p.layout = append(p.layout,
			line{kind, false, s.media.Refused()},
			line{kind, true, s.control.Refused()})
	}
	return nil
}

type role bool

const (
	asOffer  role = false
	asAnswer role = true
)

// describe returns our side of the SDP. Its version moves only when it changes.
func (p *participant) describe(as role) *sip.Description {
	lines := make([]sip.Media, len(p.layout))
	for i, l := range p.layout {
		switch s := p.streams[l.medium]; {
		case s == nil, l.isFloor && !s.control.IsFloor():
			lines[i] = l.refused
		case l.isFloor:
			lines[i] = s.describeFloor()
		default:
			lines[i] = s.describeMedia(as)
		}
	}
	if !slices.EqualFunc(lines, p.sdp.Media, sip.Media.Equal) {
		p.sdp.Version++
		p.sdp.Media = lines
	}
	return &p.sdp
}
