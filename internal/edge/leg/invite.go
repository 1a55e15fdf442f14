package leg

import (
	"slices"

	"github.com/pocedge/pocedge/internal/edge/negotiate"
	"github.com/pocedge/pocedge/sip"
)

// This file is the edge's first INVITE, and the early dialogs of its forks.

// earlyDialogEnded is a proxy's word that one fork has failed (RFC 6228).
const earlyDialogEnded sip.Status = 199

// Invite is a first INVITE to send.
type Invite struct {
	// Request has the target, the route and the owner's headers.
	Request *sip.Request
	Offer   *sip.Description // nil if the peer is to make it
	Parts   []sip.Part       // besides the offer
	// EarlyOffer says that an offer in a provisional response could be answered.
	EarlyOffer bool
	// Requester takes the responses, and brings them to Provisional, Retry and Confirm.
	Requester Requester
}

// Invite sends the first INVITE.
func (l *Machine) Invite(invite *Invite) {
	r, options := *invite.Request, supportedHeader
	if invite.Offer == nil && !invite.EarlyOffer {
		options = supportedExcept(reliableOption)
	}
	r.Contact, r.Headers = l.Dialog.Contact, slices.Concat(r.Headers, sip.Headers{allowHeader, options}, l.Refresh.requestHeaders(true))
	if invite.Offer != nil {
		r.SetBody(append([]sip.Part{invite.Offer.Part()}, invite.Parts...)...)
	} else if len(invite.Parts) > 0 {
		r.SetBody(invite.Parts...)
	}
	l.Dialog.CallID = r.CallID
	l.Negotiation, l.sent = Inviting, &sent{invite: invite, out: &Outbound{Requester: invite.Requester, method: sip.Invite}}
	l.emit(Send{Leg: l, Request: &r, Out: l.sent.out})
}

// CancelInvite withdraws the first INVITE.
func (l *Machine) CancelInvite(reason sip.Headers) { l.emit(Cancel{Out: l.sent.out, Reason: reason}) }

// Retry takes any final response to the first INVITE. It reports whether that
// asked for a longer session timer, and the INVITE has been sent again.
func (l *Machine) Retry(res *sip.Response) bool {
	if !l.Refresh.raise(res) {
		return false
	}
	invite := l.sent.invite
	invite.Request.CSeq++
	for _, e := range l.early {
		invite.Request.CSeq = max(invite.Request.CSeq, e.Dialog.LocalCSeq+1)
	}
	l.EndEarly(nil)
	l.Invite(invite)
	return true
}

// Provisional takes a provisional response to the first INVITE, with the dialog that it belongs to.
// It returns that early dialog, or nil if the response is a repeat, is out of order or has ended it.
func (l *Machine) Provisional(res *sip.Response, dialog *sip.Dialog) *EarlyDialog {
	invite, e := l.sent.invite, l.findEarly(dialog.ID())
	if e == nil {
		e = l.addEarly(&EarlyDialog{Dialog: dialog, invited: invite.Offer})
	}
	came, reliable := rackOf(res)
	if reliable && !e.latest.next(came) {
		return nil
	}
	if negotiate.HasSDP(&res.Message) {
		if e.described = &res.Message; reliable && invite.Offer == nil && invite.EarlyOffer && e.Agreed == nil {
			e.Negotiation = HoldingPrack
		}
	}
	if reliable && e.Negotiation != HoldingPrack {
		l.sendPrack(dialog, came, nil)
	}
	if res.Status == earlyDialogEnded {
		e.end()
		return nil
	}
	return e
}

// Described reports whether some fork has begun to set up media.
func (l *Machine) Described() bool {
	return slices.ContainsFunc(l.early, func(e *EarlyDialog) bool { return e.described != nil })
}

// Confirm takes the 2xx to the first INVITE, with the dialog that it makes. It returns the
// fork that has won, which is new if no provisional response came before. SendAck must follow.
func (l *Machine) Confirm(res *sip.Response, dialog *sip.Dialog) *EarlyDialog {
	e := l.findEarly(dialog.ID())
	if e == nil {
		e = &EarlyDialog{Leg: l, invited: l.sent.invite.Offer}
	}
	if e.described == nil || negotiate.HasSDP(&res.Message) { // a phone may leave out of the 2xx what it has said before
		e.described = &res.Message
	}
	l.EndEarly(e)
	l.State, l.Negotiation, l.early, l.Dialog = Confirmed, HoldingAck, nil, *dialog
	e.Dialog = &l.Dialog
	l.listen()
	l.refreshed(res)
	return e
}

// PeerOffer returns the offer of a fork that was invited without one, or nil if it has made none that is usable.
func (e *EarlyDialog) PeerOffer() *sip.Description {
	e.Offer, _ = e.described.Description() // its cause could name the other side
	if l := e.Leg; l.Negotiation == HoldingAck {
		l.sent.lateOffer = e.Offer
	}
	return e.Offer
}

// SendAck confirms the 2xx to the first INVITE. answer is nil unless that held the offer.
func (l *Machine) SendAck(answer *sip.Description) {
	l.emit(Ack{Out: l.sent.out, Dialog: l.Dialog, Answer: answer})
	l.settle()
}

// SendPrack sends the PRACK that was held, with what the leg has answered to the fork's offer.
func (e *EarlyDialog) SendPrack() {
	e.Negotiation = EarlyStable
	e.Leg.sendPrack(e.Dialog, e.latest, &e.Leg.Ours)
}
