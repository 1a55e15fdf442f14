package controller

import (
	"cmp"
	"net/netip"
	"slices"
	"strconv"

	"github.com/pocedge/pocedge/sip"
)

// line is one m= line of a participant's SDP.
type line struct {
	medium  MediumID // zero if the line is refused
	isFloor bool
	refused sip.Media
}

func position(layout []line, id MediumID, isFloor bool) int {
	return slices.IndexFunc(layout, func(l line) bool { return l.medium == id && l.isFloor == isFloor })
}

// takeOffer adopts an offer. If it is refused, nothing has changed.
func (p *participant) takeOffer(offer *sip.Description) error {
	bindings := bind(offer, allMedia, p.layout)
	if _, ok := bindings[speech]; !ok {
		return sip.Refuse(sip.StatusNotAcceptableHere, "an audio line with RTP/AVP is needed")
	}
	if err := p.adopt(offer, bindings); err != nil {
		return err
	}
	p.layout = make([]line, len(offer.Media))
	for i, m := range offer.Media {
		p.layout[i].refused = m.Refused()
	}
	for id := range p.streams {
		b := bindings[id]
		if p.layout[b.media].medium = id; b.floor >= 0 {
			p.layout[b.floor].medium, p.layout[b.floor].isFloor = id, true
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
	offered := slices.DeleteFunc(slices.Clone(allMedia), func(id MediumID) bool { return p.streams[id] == nil })
	bindings := bind(answer, offered, nil) // serves a peer that reorders the lines or leaves some out
	if len(answer.Media) == len(p.layout) && answer.Media[position(p.layout, speech, false)].Type == sip.Audio {
		for _, id := range offered {
			bindings[id] = binding{position(p.layout, id, false), position(p.layout, id, true)}
		}
	}
	return p.adopt(answer, bindings)
}

// adopt points the streams at what the peer described. A fault in the speech
// refuses the description; one in another medium turns only that down.
func (p *participant) adopt(d *sip.Description, bindings map[MediumID]binding) error {
	for _, id := range allMedia {
		var media, control sip.Media
		if b, bound := bindings[id]; bound {
			media, control = b.lines(d)
		}
		s, err := p.streamFor(id, media, control)
		switch {
		case err == nil:
			s.setRemote(media, control)
		case id == speech:
			return err
		case p.streams[id] != nil:
			p.streams[id].close()
		}
	}
	return nil
}

// streamFor checks a medium's lines and returns its stream, opening it if need be.
func (p *participant) streamFor(id MediumID, media, control sip.Media) (*stream, error) {
	if media.Type != id.Type || !media.Enabled() || media.IsSecure() || id != speech && !control.Enabled() {
		return nil, sip.Refuse(sip.StatusNotAcceptableHere, "there is no usable %s line", id)
	}
	for _, to := range []netip.AddrPort{media.Addr, media.RTCP, control.Addr} {
		if err := checkAddress(to.Addr(), p.flow.Local.Addr()); err != nil {
			return nil, err
		}
	}
	codecs := media.Codecs
	if m, running := p.call.media[id]; running {
		codecs = m.shared(codecs, p)
	}
	if _, ok := mainCodec(codecs); !ok {
		return nil, sip.Refuse(sip.StatusNotAcceptableHere, "no %s codec in common with the call", id)
	}
	if s, open := p.streams[id]; open {
		return s, nil
	}
	return p.openStream(id, media)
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
	for i, id := range allMedia {
		if m, running := p.call.media[id]; !running || len(m.present()) == 0 {
			continue
		}
		s, err := p.openStream(id, sip.Media{})
		if err != nil {
			return err
		}
		s.assumeEverything(strconv.Itoa(i + 1))
		p.layout = append(p.layout,
			line{id, false, s.media.Refused()},
			line{id, true, s.control.Refused()})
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
