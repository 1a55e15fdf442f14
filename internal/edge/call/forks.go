package call

import (
	"slices"

	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/internal/edge/negotiate"
	"github.com/pocedge/pocedge/sip"
)

// This file gives each fork of a call on demand a dialog of its own with the caller.

// maxEarlyDialogs bounds those toward one caller. The final response may make one more.
const maxEarlyDialogs = 16

func (c *Call) tooManyForks() bool { return len(c.caller().EarlyDialogs()) >= maxEarlyDialogs }

// partner returns the caller's dialog for a fork. The first fork takes the one that the edge's own 183 made.
func (c *Call) partner(fork *leg.EarlyDialog) *leg.EarlyDialog {
	switch early := c.caller().EarlyDialogs(); {
	case fork.Partner != nil:
		return fork.Partner
	case !c.onDemand.paired && len(early) > 0:
		fork.Partner = early[0]
	default:
		fork.Partner = c.caller().OpenEarly()
	}
	c.onDemand.paired, fork.Partner.Partner = true, fork
	return fork.Partner
}

// legOf returns the leg of an early dialog: one of the call's own, or another branch's.
func (c *Call) legOf(e *leg.EarlyDialog) *Leg {
	if l := c.leg(e.Leg.Side.Name); &l.Machine == e.Leg {
		return l
	}
	branches := c.invitation.branches
	return branches[slices.IndexFunc(branches, func(b *branch) bool { return &b.leg.Machine == e.Leg })].leg
}

// engage makes a fork's leg the call's, and that leg's ports serve the fork.
func (c *Call) engage(fork *leg.EarlyDialog) error {
	c.turnTo(c.legOf(fork))
	return fork.Engage()
}

// follow relays between a fork and the caller. An answer cannot be changed in its dialog
// (RFC 3261 13.2.1), so a fork that now needs another one gets a new dialog.
func (c *Call) follow(fork *leg.EarlyDialog) error {
	if err := c.engage(fork); err != nil {
		return err
	}
	offer := c.onDemand.offer
	if told := fork.Partner; told != nil && told.Agreed != nil {
		if offer == nil || c.stillHolds(told.Agreed) {
			err := told.Engage()
			if err == nil {
				c.startRelay()
			}
			return err
		}
		fork.Unpair()
	}
	if offer == nil {
		return sip.Refuse(sip.StatusUnavailable, "the caller has ended its dialog with the one that answered")
	}
	if err := c.answerOffer(c.caller(), offer); err != nil {
		return err
	}
	c.partner(fork).Keep()
	c.startRelay()
	return nil
}

// stillHolds reports whether the caller would get the same answer again.
func (c *Call) stillHolds(told *leg.Exchange) bool {
	return follows(told, c.callee().Terms()) || follows(told, negotiate.Settled(c.callee().Agreement()))
}

// follows reports whether the edge's answer is the one that these terms of the other leg lead to.
func follows(told *leg.Exchange, terms []sip.Media) bool {
	lines, err := negotiate.Answer(told.Theirs.Media, terms)
	return err == nil && negotiate.SameTerms(lines, told.Ours.Media)
}
