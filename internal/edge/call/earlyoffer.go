package call

import (
	"slices"

	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/internal/edge/negotiate"
	"github.com/pocedge/pocedge/sip"
)

// This file is the offers that a peer makes by UPDATE or PRACK in an early dialog. The edge answers them itself.

func (c *Call) takeEarlyOffer(l *Leg, n leg.OfferedEarly) (err error) {
	if c.Session == nil {
		err = c.renegotiateFork(l, n.Early, n.Offer)
	} else if err = c.engage(n.Early); err == nil {
		err = c.answerEarly(n.Early, n.Offer)
	}
	if err == nil {
		n.Early.AcceptOffer(n.In)
	}
	return err
}

// answerEarly answers an offer on the leg that the dialog has engaged.
func (c *Call) answerEarly(e *leg.EarlyDialog, offer *sip.Description) error {
	err := c.answerOffer(c.legOf(e), offer)
	if err == nil {
		e.Keep()
	}
	return err
}

// renegotiateFork answers an offer that either peer of a call on demand makes.
func (c *Call) renegotiateFork(l *Leg, e *leg.EarlyDialog, offer *sip.Description) (err error) {
	d, fork := c.onDemand, e
	switch {
	case !e.IsFork() && e.Partner == nil:
		return sip.Refuse(sip.StatusNoSuchCall, "this fork has ended")
	case !e.IsFork():
		fork = e.Partner
	case negotiate.HasOpaque(offer.Media) || c.tooManyForks(): // the caller's offer would not do as an answer
		return sip.Refuse(sip.StatusNotAcceptableHere, "this offer can be taken only once the call is answered")
	}
	if c.State == Inviting {
		if err := c.follow(fork); err != nil {
			return err
		}
	}
	before, told := l.Theirs.Media, fork.Partner
	if e == fork && d.offer != nil {
		if err = c.answerCallee(fork, offer); err == nil && c.follow(fork) == nil && fork.Partner != told {
			fork.Partner.Progress(sip.StatusProgress, nil, &c.caller().Ours, true)
		}
		return err
	}
	if err := c.answerEarly(e, offer); err != nil {
		return err
	}
	if !negotiate.SameTerms(before, offer.Media) && !slices.Contains(d.untold, e) {
		d.untold = append(d.untold, e)
	}
	c.startRelay()
	return nil
}

// answerCallee answers with the codecs that the caller has been given, if that spares the caller a new dialog.
func (c *Call) answerCallee(fork *leg.EarlyDialog, offer *sip.Description) error {
	lines, err := negotiate.Answer(offer.Media, negotiate.Settled(c.caller().Agreement()))
	if err != nil || !follows(fork.Partner.Agreed, negotiate.Settled(negotiate.Agreement{Theirs: offer.Media, Ours: lines})) {
		return c.answerEarly(fork, offer)
	}
	if err = fork.Leg.Answer(offer, lines); err == nil {
		fork.Keep()
	}
	return err
}
