package edge

import (
	"errors"
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/pocedge/pocedge/internal/edge/negotiate"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// terms are what the leg's peer asks of the other leg.
func (l *leg) terms() []sip.Media { return l.termsOf(l.Theirs.Media, l.Ours.Media) }

func (l *leg) termsOf(theirs, ours []sip.Media) []sip.Media {
	if l.session != nil {
		return negotiate.SessionTerms(theirs, ours)
	}
	return negotiate.Terms(theirs, ours)
}

func (l *leg) agreement() negotiate.Agreement {
	return negotiate.Agreement{Theirs: l.Theirs.Media, Ours: l.Ours.Media}
}

// answer takes a peer's offer, and makes ours the answer with these lines.
func (l *leg) answer(offer *sip.Description, lines []sip.Media) error {
	if err := l.setLines(negotiate.Lines(offer.Media, lines)); err != nil {
		return err
	}
	l.Theirs, l.Ours = *offer, l.describe(lines)
	l.shareAnswer()
	return nil
}

// offer opens ports for these lines and returns the description to send. It
// becomes ours in takeAnswer.
func (l *leg) offer(lines []sip.Media) (*sip.Description, error) {
	ports := negotiate.Lines(l.Theirs.Media, lines)
	for i, current := range negotiate.Lines(l.Theirs.Media, l.Ours.Media) {
		if l.Ours.Media[i].Enabled() && l.Theirs.Media[i].Enabled() {
			ports[i] = current // media goes on as agreed until the answer comes
		}
	}
	if err := l.setLines(ports); err != nil {
		return nil, err
	}
	offer := l.describe(lines)
	l.Ours.ID, l.Ours.Version = offer.ID, offer.Version // a refused offer uses up its version too
	return &offer, nil
}

// takeAnswer reads a peer's answer to the edge's offer.
func (l *leg) takeAnswer(offer *sip.Description, m *sip.Message) error {
	answer, err := m.Description()
	if err != nil {
		return sip.Refuse(sip.StatusNotAcceptableHere, "the answer on the %s side is not usable SDP", l.side.name)
	} else if answer == nil {
		return sip.Refuse(sip.StatusNotAcceptableHere, "no SDP answer on the %s side", l.side.name)
	}
	if answer.Media, err = negotiate.Align(offer.Media, answer.Media); err != nil {
		return err
	}
	return l.agree(offer, answer)
}

// agree makes an offer and its answer, whoever made which, the leg's own.
func (l *leg) agree(ours, theirs *sip.Description) error {
	lines := negotiate.Lines(theirs.Media, ours.Media)
	for i, m := range theirs.Media {
		if !m.Enabled() {
			lines[i] = proxy.Line{}
		}
	}
	if err := l.setLines(lines); err != nil {
		return err
	}
	l.Ours, l.Theirs = *ours, *theirs
	return nil
}

func (l *leg) setLines(lines []proxy.Line) (err error) {
	if slices.ContainsFunc(lines, l.side.edge.aimsAtOwnSIP) {
		return sip.Refuse(sip.StatusNotAcceptableHere, "the SDP points at a SIP port of the edge")
	}
	if l.media != nil {
		return mediaRefusal(l.media.Update(lines, l.Signalled))
	}
	if err := l.checkRoom(); err != nil {
		return err
	}
	l.media, err = l.side.edge.relay.OpenLeg(proxy.LegConfig{
		Side: l.side.name, Near: l.Dialog.Flow.Local.Addr(), Signalled: l.Signalled, Lines: lines, Observer: (*legObserver)(l),
	})
	if err == nil {
		l.count(1)
		l.expose()
	}
	return mediaRefusal(err)
}

// aimsAtOwnSIP finds a line whose packets would arrive as SIP from the edge's own, perhaps trusted, address.
func (e *Edge) aimsAtOwnSIP(line proxy.Line) bool {
	for _, s := range []*side{e.access, e.core} {
		for _, own := range s.agent.Endpoints() {
			public := netip.AddrPortFrom(s.public(own.Addr.Addr()), own.Addr.Port())
			if own.Transport == sip.UDP && (line.Peer == own.Addr || line.Peer == public) {
				return true
			}
		}
	}
	return false
}

func mediaRefusal(err error) error {
	if bad, ok := errors.AsType[*proxy.AddressError](err); ok {
		return sip.Refuse(sip.StatusNotAcceptableHere, "%s", bad.Cause)
	}
	if errors.Is(err, proxy.ErrNoPorts) {
		return sip.Refuse(sip.StatusServiceUnavailable, "no media port is free").With("Retry-After", retryAfter()).Past(limitPorts)
	}
	return err
}

// describe makes a description of lines, with a new version if they changed.
func (l *leg) describe(lines []sip.Media) sip.Description {
	d := sip.Description{ID: l.Ours.ID, Version: l.Ours.Version, Media: lines}
	if d.ID == 0 {
		d.ID = 1 + uint64(rand.Int32())
	}
	if d = *l.placed(&d); !slices.EqualFunc(d.Media, l.placed(&l.Ours).Media, sip.Media.Equal) {
		d.Version++
	}
	return d
}

// placed returns a description with the leg's address and ports on its lines.
func (l *leg) placed(d *sip.Description) *sip.Description {
	placed := *d
	placed.Media = slices.Clone(d.Media)
	for i, m := range d.Media {
		if m.Enabled() {
			placed.Media[i].Addr = netip.AddrPortFrom(l.side.public(l.media.Addr()), l.media.Port(i))
		}
	}
	return &placed
}

func (l *leg) closeMedia() {
	if l.media != nil {
		l.media.Close()
		l.count(-1)
	}
}
