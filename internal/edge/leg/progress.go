package leg

import (
	"github.com/pocedge/pocedge/internal/edge/negotiate"
	"github.com/pocedge/pocedge/sip"
)

// This file is the early dialogs of a leg whose peer sent the INVITE.

// OpenEarly returns a new dialog with the caller. The first has the tag of any response before it.
func (l *Machine) OpenEarly() *EarlyDialog {
	dialog := l.Dialog
	if len(l.early) > 0 {
		dialog.Local.Params = dialog.Local.Params.With("tag", sip.NewToken())
	}
	return l.addEarly(&EarlyDialog{Dialog: &dialog, reliable: reliableResponses{invite: l.received.in}})
}

// Progress sends a provisional response of the edge's own to the peer's INVITE.
func (l *Machine) Progress(status sip.Status, headers sip.Headers) {
	if len(l.early) == 0 {
		l.OpenEarly()
	}
	l.early[0].Progress(status, headers, nil, false)
}

// Progress sends a provisional response, with a description that may be nil. It goes reliably
// if the caller requires that, or if it came so and the caller supports it.
func (e *EarlyDialog) Progress(status sip.Status, headers sip.Headers, description *sip.Description, cameReliably bool) {
	invite, res := e.reliable.invite.Request, sip.NewResponse(status, headers...)
	res.Contact = e.Leg.Dialog.Contact
	described := e.reliable.hasSDP()
	if description != nil && !described {
		res.SetBody(e.Leg.Placed(description).Part())
	}
	// After an INVITE without an offer, the first reliable response must make one (RFC 3262 section 5).
	mayBeReliable := negotiate.HasSDP(&invite.Message) || described || description != nil
	switch required := requires(&invite.Message, reliableOption); {
	case mayBeReliable && (required || cameReliably && SupportsPrack(invite)):
		e.sendReliably(res)
	case !required:
		e.respond(res)
	}
}

// ProgressWithOffer sends an offer in a reliable provisional response. Its PRACK brings AnsweredEarly.
func (e *EarlyDialog) ProgressWithOffer(status sip.Status, headers sip.Headers, offer *sip.Description) {
	e.Negotiation, e.Offer = OfferIn1xx, offer
	e.Progress(status, headers, offer, true)
}

func (e *EarlyDialog) respond(res *sip.Response) {
	e.Leg.emit(Respond{In: e.reliable.invite, Response: res, Tag: e.Dialog.Local.Tag()})
}

// Accept sends the 200 in this dialog, with the leg's answer unless a reliable response has had it.
func (e *EarlyDialog) Accept(headers sip.Headers) {
	if l := e.Leg; e.reliable.described {
		l.Accept(nil, headers)
	} else {
		l.Accept(&l.Ours, headers)
	}
}

// confirmEarly makes the early dialog that is left, if there is one, the leg's own.
func (l *Machine) confirmEarly() {
	if len(l.early) == 0 {
		return
	}
	e := l.early[0]
	l.EndEarly(nil)
	e.Dialog.Contact = l.Dialog.Contact
	l.Dialog = *e.Dialog
	l.listen()
}
