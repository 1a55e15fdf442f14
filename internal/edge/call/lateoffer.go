package call

import (
	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/sip"
)

// This file is calls on demand whose INVITE has no offer, so that the callee makes it.

// passOffer returns the offer for the caller that a fork's leads to.
func (c *Call) passOffer(fork *leg.EarlyDialog) (*sip.Description, error) {
	offer := fork.PeerOffer()
	if offer == nil {
		return nil, sip.Refuse(sip.StatusNotAcceptableHere, "neither side made a usable offer")
	}
	terms, err := fork.Leg.OfferTerms(offer, nil)
	if err != nil {
		return nil, err
	}
	return c.caller().OfferFrom(terms)
}

// passLateOffer handles an offer in the callee's 2xx.
func (c *Call) passLateOffer(fork *leg.EarlyDialog, headers sip.Headers) error {
	passed, err := c.passOffer(fork)
	if err != nil {
		return err
	}
	if fork.Negotiation == leg.HoldingPrack { // its dialog with the caller has an offer open
		fork.Unpair()
	}
	c.caller().EndEarly(c.partner(fork))
	c.caller().AcceptWithOffer(passed, headers)
	c.State, c.onDemand.offer = AwaitingAnswer, fork.Offer
	return nil
}

// takeLateAnswer follows the caller's ACK, which had the answer.
func (c *Call) takeLateAnswer() {
	callee := c.callee()
	if err := c.answerOffer(callee, c.onDemand.offer); err != nil {
		c.refuse(err)
		return
	}
	c.State, c.onDemand = Established, nil
	c.startRelay()
	callee.SendAck(new(callee.Ours))
}

// passEarlyOffer handles an offer in a reliable provisional response.
func (c *Call) passEarlyOffer(fork *leg.EarlyDialog, status sip.Status, headers sip.Headers) error {
	passed, err := c.passOffer(fork)
	if err == nil {
		c.partner(fork).ProgressWithOffer(status, headers, passed)
	}
	return err
}

// takeEarlyAnswer passes the answer in the caller's PRACK on in the fork's.
func (c *Call) takeEarlyAnswer(n leg.AnsweredEarly) {
	told, fork := n.Early, n.Early.Partner
	if fork == nil {
		return
	}
	c.turnTo(c.legOf(fork))
	err := told.Leg.TakeAnswer(told.Offer, n.Prack)
	if err == nil {
		err = c.answerEarly(fork, fork.Offer)
	}
	if err != nil {
		c.refuse(err)
		return
	}
	told.Keep()
	c.startRelay()
	fork.SendPrack()
}
