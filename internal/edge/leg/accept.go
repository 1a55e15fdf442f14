package leg

import (
	"github.com/pocedge/pocedge/internal/edge/negotiate"
	"github.com/pocedge/pocedge/sip"
)

// received is the peer's open INVITE or UPDATE.
type received struct {
	in    *Inbound
	first bool         // it makes the dialog
	timer SessionTimer // that a later one asks for

	offer     *sip.Description // the edge's, in OfferIn2xx
	byeReason sip.Headers      // of the BYE that waits for the ACK
}

// Invitation returns the peer's first INVITE. It is there until that is acknowledged or refused.
func (l *Machine) Invitation() *sip.Request { return l.received.in.Request }

// Accept sends the 200 to the peer's request. description is nil if a reliable provisional response had it.
func (l *Machine) Accept(description *sip.Description, headers sip.Headers) {
	in := l.received.in
	l.confirmEarly()
	l.State = Confirmed
	res := l.okResponse(in.Request, headers)
	if description != nil {
		res.SetBody(l.Placed(description).Part())
	}
	if in.Request.Method == sip.Update {
		l.Respond(in, res)
		l.settle()
		return
	}
	l.Negotiation, in.answered = Accepted, true
	l.emit(Accept{Leg: l, In: in, Response: res, Tag: l.Dialog.Local.Tag()})
}

// AcceptWithOffer answers an INVITE that had no offer with one. The ACK brings Renegotiated.
func (l *Machine) AcceptWithOffer(offer *sip.Description, headers sip.Headers) {
	l.Accept(offer, headers)
	l.Negotiation, l.received.offer = OfferIn2xx, offer
}

// okResponse starts a 200 that refreshes the session.
func (l *Machine) okResponse(r *sip.Request, headers sip.Headers) *sip.Response {
	res := sip.NewResponse(sip.StatusOK, allowHeader, supportedHeader)
	if !l.probes() {
		res.Headers = append(res.Headers, l.Refresh.responseHeaders(r)...)
	}
	res.Headers, res.Contact = append(res.Headers, headers...), l.Dialog.Contact
	l.restartTimer()
	return res
}

// Ack takes the ACK of the edge's 2xx, or nil if none came in time.
func (l *Machine) Ack(ack *sip.Request) []Notice {
	accepted, negotiation, before := l.received, l.Negotiation, l.Theirs.Media
	switch l.settle(); {
	case l.State == Terminated:
		l.sendBye(accepted.byeReason)
	case ack == nil:
		return l.Fail("no ACK")
	case negotiation == OfferIn2xx:
		if l.TakeAnswer(accepted.offer, &ack.Message) != nil {
			return l.Fail("unusable answer")
		}
		return []Notice{Renegotiated{Held: !accepted.first && !negotiate.SameDirections(before, l.Theirs.Media)}}
	case accepted.first:
		return []Notice{Acknowledged{}}
	}
	return nil
}
