package edge

import (
	"slices"

	"github.com/pocedge/pocedge/internal/edge/negotiate"
	"github.com/pocedge/pocedge/sip"
)

// This file gives each fork of a call on demand a dialog of its own with the caller.

func (d *onDemand) crowded() bool { return len(d.caller.early) >= maxEarlyDialogs }

// partner returns the caller's dialog for a fork. The first fork takes the one that the edge's own 183 made.
func (d *onDemand) partner(fork *earlyDialog) *earlyDialog {
	switch {
	case fork.partner != nil:
		return fork.partner
	case !d.paired && len(d.caller.early) > 0:
		fork.partner = d.caller.early[0]
	default:
		fork.partner = d.caller.openEarly()
	}
	d.paired, fork.partner.partner = true, fork
	return fork.partner
}

// follow relays between a fork and the caller. An answer cannot be changed in its dialog
// (RFC 3261 13.2.1), so a fork that now needs another one gets a new dialog.
func (d *onDemand) follow(fork *earlyDialog) error {
	if err := fork.engage(); err != nil {
		return err
	}
	if told := fork.partner; told != nil && told.agreed != nil {
		if d.offer == nil || d.stillHolds(told.agreed) {
			return d.resume(told)
		}
		fork.part()
	}
	if d.offer == nil {
		return sip.Refuse(sip.StatusUnavailable, "the caller has ended its dialog with the one that answered")
	}
	if err := d.caller.answerOffer(d.offer); err != nil {
		return err
	}
	d.partner(fork).keep()
	d.call.startRelay()
	return nil
}

// stillHolds reports whether the caller would get the same answer again.
func (d *onDemand) stillHolds(told *exchange) bool {
	callee := d.call.callee()
	return told.follows(callee.terms()) || told.follows(negotiate.Settled(callee.agreement()))
}

// follows reports whether the edge's answer is the one that these terms of the other leg lead to.
func (x *exchange) follows(terms []sip.Media) bool {
	lines, err := negotiate.Answer(x.theirs.Media, terms)
	return err == nil && negotiate.SameTerms(lines, x.ours.Media)
}

// answerCallee answers with the codecs that the caller has been given, if that spares the caller a new dialog.
func (d *onDemand) answerCallee(fork *earlyDialog, offer *sip.Description) error {
	if told := fork.partner; told != nil && told.agreed != nil {
		lines, err := negotiate.Answer(offer.Media, negotiate.Settled(d.caller.agreement()))
		if err == nil && told.agreed.follows(negotiate.Settled(negotiate.Agreement{Theirs: offer.Media, Ours: lines})) {
			if err = fork.leg.answer(offer, lines); err == nil {
				fork.keep()
			}
			return err
		}
	}
	return fork.answer(offer)
}

func (d *onDemand) resume(told *earlyDialog) error {
	err := told.engage()
	if err == nil {
		d.call.startRelay()
	}
	return err
}

// takeEarlyOffer answers an offer that either peer makes in an early dialog.
func (d *onDemand) takeEarlyOffer(e *earlyDialog, offer *sip.Description) (err error) {
	fork := e
	switch {
	case e.fork == nil && e.partner == nil:
		return sip.Refuse(sip.StatusNoSuchCall, "this fork has ended")
	case e.fork == nil:
		fork = e.partner
	case negotiate.HasOpaque(offer.Media) || d.crowded(): // the caller's offer would not do as an answer
		return sip.Refuse(sip.StatusNotAcceptableHere, "this offer can be taken only once the call is answered")
	}
	if fork.leg.state == legEarly {
		err = d.follow(fork)
	}
	if err != nil {
		return err
	}
	before, told := e.leg.Theirs.Media, fork.partner
	if e == fork && d.offer != nil {
		if err = d.answerCallee(fork, offer); err == nil && d.follow(fork) == nil && fork.partner != told {
			fork.partner.progress(sip.StatusProgress, nil, &d.caller.Ours, true)
		}
		return err
	}
	if err := e.answer(offer); err != nil {
		return err
	}
	if !negotiate.SameTerms(before, offer.Media) && !slices.Contains(d.untold, e) {
		d.untold = append(d.untold, e)
	}
	d.call.startRelay()
	return nil
}

// catchUp tells the other leg of an offer that was answered early. If that leg's
// answer then holds or resumes what the early one did not, this leg is told in turn.
func (l *leg) catchUp() {
	l.passTerms(func() {
		if c := l.call; c != nil && !negotiate.SameDirections(l.Ours.Media, negotiate.Terms(c.other(l).Theirs.Media, nil)) {
			c.other(l).passTerms(func() {})
		}
	})
}
