package leg

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/pocedge/pocedge/internal/edge/negotiate"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// Ports are a leg's media ports. Their errors are Refusals.
type Ports interface {
	// Check reports whether Set would take these lines, and changes nothing.
	Check(lines []proxy.Line) error
	// Set opens or changes the ports, near a local address and for a peer at the signalled one.
	Set(lines []proxy.Line, near, signalled netip.Addr) error
	// Addr returns where the peer is to send the media of a line.
	Addr(line int) netip.AddrPort
}

type portState uint8

const (
	noPorts portState = iota
	portsOpen
	portsClosed
)

// HasPorts reports whether the leg's ports are open.
func (l *Machine) HasPorts() bool { return l.portState == portsOpen }

// SetLines opens or changes the ports.
func (l *Machine) SetLines(lines []proxy.Line) error {
	err := l.Ports.Set(lines, l.Dialog.Flow.Local.Addr(), l.Signalled)
	if err == nil && l.portState == noPorts {
		l.portState = portsOpen
	}
	return err
}

// ClosePorts closes the ports, at once or after linger.
func (l *Machine) ClosePorts(linger time.Duration) {
	if l.HasPorts() {
		l.portState = portsClosed
		l.emit(ClosePorts{Leg: l, Linger: linger})
	}
}

// Agreement returns the lines of the latest offer and answer.
func (l *Machine) Agreement() negotiate.Agreement {
	return negotiate.Agreement{Theirs: l.Theirs.Media, Ours: l.Ours.Media}
}

// Terms are what the leg's peer asks of the other leg.
func (l *Machine) Terms() []sip.Media { return l.termsOf(l.Theirs.Media, l.Ours.Media) }

func (l *Machine) termsOf(theirs, ours []sip.Media) []sip.Media {
	if l.Role == PreEstablished {
		return negotiate.SessionTerms(theirs, ours)
	}
	return negotiate.Terms(theirs, ours)
}

// OfferTerms checks a peer's offer before another leg is troubled with it, and returns its Terms.
// answer has the lines that a session would answer it with, and is nil on any other leg.
func (l *Machine) OfferTerms(offer *sip.Description, answer []sip.Media) ([]sip.Media, error) {
	terms := l.termsOf(offer.Media, answer)
	return terms, l.Ports.Check(negotiate.Lines(offer.Media, terms))
}

// Answer takes a peer's offer, and makes ours the answer with these lines.
func (l *Machine) Answer(offer *sip.Description, lines []sip.Media) error {
	if err := l.SetLines(negotiate.Lines(offer.Media, lines)); err != nil {
		return err
	}
	l.Theirs, l.Ours = *offer, l.describe(lines)
	return nil
}

// OfferFrom is Offer for another leg's terms.
func (l *Machine) OfferFrom(terms []sip.Media) (*sip.Description, error) {
	lines, err := negotiate.Offer(terms, l.Ours.Media)
	if err != nil {
		return nil, err
	}
	return l.Offer(lines)
}

// Offer opens ports for these lines and returns the description to send. It becomes ours in TakeAnswer.
func (l *Machine) Offer(lines []sip.Media) (*sip.Description, error) {
	ports := negotiate.Lines(l.Theirs.Media, lines)
	for i, current := range negotiate.Lines(l.Theirs.Media, l.Ours.Media) {
		if l.Ours.Media[i].Enabled() && l.Theirs.Media[i].Enabled() {
			ports[i] = current // media goes on as agreed until the answer comes
		}
	}
	if err := l.SetLines(ports); err != nil {
		return nil, err
	}
	offer := l.describe(lines)
	l.Ours.ID, l.Ours.Version = offer.ID, offer.Version // a refused offer uses up its version too
	return &offer, nil
}

// TakeAnswer reads a peer's answer to the edge's offer.
func (l *Machine) TakeAnswer(offer *sip.Description, m *sip.Message) error {
	answer, err := m.Description()
	if err != nil {
		return sip.Refuse(sip.StatusNotAcceptableHere, "the answer on the %s side is not usable SDP", l.Side.Name)
	} else if answer == nil {
		return sip.Refuse(sip.StatusNotAcceptableHere, "no SDP answer on the %s side", l.Side.Name)
	}
	if answer.Media, err = negotiate.Align(offer.Media, answer.Media); err != nil {
		return err
	}
	return l.agree(offer, answer)
}

// agree makes an offer and its answer, whoever made which, the leg's own.
func (l *Machine) agree(ours, theirs *sip.Description) error {
	lines := negotiate.Lines(theirs.Media, ours.Media)
	for i, m := range theirs.Media {
		if !m.Enabled() {
			lines[i] = proxy.Line{}
		}
	}
	if err := l.SetLines(lines); err != nil {
		return err
	}
	l.Ours, l.Theirs = *ours, *theirs
	return nil
}

// describe makes a description of lines, with a new version if they changed.
func (l *Machine) describe(lines []sip.Media) sip.Description {
	d := sip.Description{ID: l.Ours.ID, Version: l.Ours.Version, Media: lines}
	if d.ID == 0 {
		d.ID = 1 + uint64(rand.Int32())
	}
	if d = *l.Placed(&d); !slices.EqualFunc(d.Media, l.Placed(&l.Ours).Media, sip.Media.Equal) {
		d.Version++
	}
	return d
}

// Placed returns a description with the leg's address and ports on its lines. That is d itself if it has them.
func (l *Machine) Placed(d *sip.Description) *sip.Description {
	placed := d
	for i := range d.Media {
		if !d.Media[i].Enabled() {
			continue
		}
		if addr := l.Ports.Addr(i); addr != d.Media[i].Addr {
			if placed == d {
				placed = &sip.Description{ID: d.ID, Version: d.Version, Media: slices.Clone(d.Media)}
			}
			placed.Media[i].Addr = addr
		}
	}
	return placed
}
