package call

import (
	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/internal/edge/negotiate"
	"github.com/pocedge/pocedge/sip"
)

// This file is the offers that follow the first, and how they cross from one leg to the other.

// purpose is why the edge has made an offer.
type purpose uint8

const (
	toPass    purpose = iota // the other leg's peer has made one, and waits for the outcome
	toRing                   // a user is to answer a call by hand
	toSteer                  // a session is told what its call can carry
	toTell                   // the other leg has agreed something by itself
	toCatchUp                // the same, in an early dialog
)

// reoffer is an offer of the edge's that waits for its answer. A session's may outlive its call.
type reoffer struct {
	purpose purpose
	call    *Call
	passed  leg.Offered // the other peer's, for toPass
}

func (l *Leg) sendOffer(why reoffer, method sip.Method, offer *sip.Description, headers sip.Headers) {
	l.reoffer = &why
	l.Reoffer(method, offer, headers)
}

// responded takes a response to the edge's offer.
func (l *Leg) responded(res *sip.Response) {
	why, c := l.reoffer, l.reoffer.call
	if res.Status.Final() {
		l.reoffer = nil
	}
	switch {
	case why.purpose == toRing:
		c.userResponded(res)
	case !res.Status.Final():
	case why.purpose == toPass:
		c.other(l).offerPassed(why.passed, res)
	case why.purpose == toSteer:
		c.steered(res)
	case why.purpose == toCatchUp && res.Status.Success():
		// If this answer holds or resumes what the early one did not, that leg is told in turn.
		if !negotiate.SameDirections(c.other(l).Ours.Media, negotiate.Terms(l.Theirs.Media, nil)) {
			c.passTerms(l, toTell)
		}
	}
}

// facesSession reports whether the leg's call runs over a session on the other leg,
// whose SDP is the handset's to change.
func (c *Call) facesSession(l *Leg) bool { return c.Session != nil && l == c.Core }

// takeOffer answers a peer's new offer: alone if it can, and else after the other leg has.
func (l *Leg) takeOffer(n leg.Offered) {
	c := l.Call
	if c == nil || c.Over() || c.facesSession(l) ||
		negotiate.SameTerms(l.Theirs.Media, n.Offer.Media) && (l.Session != nil || !negotiate.HasOpaque(n.Offer.Media)) {
		l.acceptOffer(n.Offer)
	} else if err := c.passReoffer(l, n); err != nil {
		l.RefuseOffer(err)
	}
}

func (c *Call) passReoffer(from *Leg, n leg.Offered) (err error) {
	var answer []sip.Media
	if from.Session != nil {
		if answer, err = c.Dialect.SessionAnswer(n.Offer.Media, from.Agreement()); err != nil {
			return err
		}
	}
	to := c.other(from)
	terms, err := from.OfferTerms(n.Offer, answer)
	if err != nil {
		return err
	}
	if to.Busy() {
		return leg.ErrGlare
	}
	passed, err := to.OfferFrom(terms)
	if err != nil {
		return err
	}
	method := n.In.Request.Method
	if to.Update == leg.NotAllowed {
		method = sip.Invite
	}
	to.sendOffer(reoffer{purpose: toPass, call: c, passed: n}, method, passed, nil)
	from.ExpectCancel()
	return nil
}

// offerPassed takes the other leg's final response to an offer that this leg's peer made.
func (l *Leg) offerPassed(n leg.Offered, res *sip.Response) {
	switch {
	case n.In.Answered(): // withdrawn, or its leg has ended
	case res.Status.Success() || l.Call == nil || l.Call.Over(): // a session outlives its call
		l.acceptOffer(n.Offer)
	default:
		l.RefuseOffer(l.passedRefusal(res))
	}
}

// withdrawOffer cancels what the peer's offer has led to on the other leg.
func (l *Leg) withdrawOffer(reason sip.Headers) {
	if c := l.Call; c != nil {
		if to := c.other(l); to.reoffer != nil && to.reoffer.purpose == toPass {
			to.CancelOffer(reason)
		}
	}
}

func (l *Leg) acceptOffer(offer *sip.Description) {
	var err error
	if l.Session != nil {
		err = l.Session.answerOffer(offer)
	} else {
		err = l.Call.answerOffer(l, offer)
	}
	if err != nil {
		l.RefuseOffer(err)
		return
	}
	l.Call.mediaChanged(l)
	l.AcceptOffer()
}

// answerOffer settles the media of a leg that is the call's alone, from its peer's offer and what the other leg has agreed.
func (c *Call) answerOffer(l *Leg, offer *sip.Description) error {
	answer := negotiate.Answer
	if c.Session != nil {
		answer = negotiate.AnswerFromSession
	}
	lines, err := answer(offer.Media, c.other(l).Terms())
	if err != nil {
		return err
	}
	return l.Answer(offer, lines)
}

// renegotiated follows the peer's answer to an offer of the edge's. If that holds
// or resumes the call unasked, the other leg gets it as a new offer.
func (l *Leg) renegotiated(held bool) {
	switch c := l.Call; {
	case c == nil:
	case c.State == AwaitingAnswer:
		c.takeLateAnswer()
	default:
		if c.mediaChanged(l); held {
			c.passTerms(l, toTell)
		}
	}
}

// mediaChanged carries a change of a leg's media into the relay. A nil call has none.
func (c *Call) mediaChanged(l *Leg) {
	if c != nil && c.Media == Relaying {
		if c.startRelay(); c.facesSession(l) {
			c.steer()
		}
	}
}

// passTerms offers the other leg what this one has agreed without it.
func (c *Call) passTerms(from *Leg, why purpose) {
	to := c.other(from)
	if c.Media != Relaying || c.facesSession(from) || to.Busy() {
		return
	}
	if passed, err := to.OfferFrom(from.Terms()); err == nil {
		to.sendOffer(reoffer{purpose: why, call: c}, sip.Invite, passed, nil)
	}
}
