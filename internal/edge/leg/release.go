package leg

import "github.com/pocedge/pocedge/sip"

// Unanswered is the refusal of an INVITE whose call has ended for no reason of its own.
func Unanswered() *sip.Refusal {
	return sip.Refuse(sip.StatusUnavailable, "the call ended before it was answered")
}

// Release ends the leg's signalling in the way that fits its state. An unanswered
// first INVITE gets the refusal, and a BYE the Reason in that.
func (l *Machine) Release(refusal error) {
	state, reason := l.State, ReasonOf(refusal)
	switch l.terminate(); {
	case state == Terminated:
	case state == Early:
		if l.Negotiation == Answering {
			l.refuse(l.received.in, refusal)
		}
		l.settle()
		l.forget()
	case l.Negotiation == Accepted || l.Negotiation == OfferIn2xx: // the BYE follows the ACK (RFC 3261 section 15)
		l.received.byeReason = reason
	default:
		l.dropReceived()
		l.sendBye(reason)
	}
}

// Fail ends a leg whose peer has stopped answering, or answers nonsense.
func (l *Machine) Fail(why string) []Notice {
	if l.State == Terminated {
		return nil
	}
	l.Release(sip.Refuse(sip.StatusServerError, "%s", why))
	return []Notice{Lost{Cause: why + " on " + l.Side.Name.String()}}
}

// ExpectCancel lets the peer withdraw the INVITE that is being answered.
func (l *Machine) ExpectCancel() { l.emit(ExpectCancel{Leg: l, In: l.received.in}) }

// Cancel takes the peer's CANCEL, given its Reason headers. The 487 has been sent.
// The first INVITE ends so too if its 2xx could not be stored.
func (l *Machine) Cancel(in *Inbound, reason sip.Headers) []Notice {
	switch in.answered = true; {
	case l.received == nil || l.received.in != in:
		return nil
	case l.received.first:
		return l.peerLeft(reason)
	}
	l.settle()
	return []Notice{Withdrawn{Reason: CrossingReason(reason)}}
}

// peerLeft takes the peer's BYE, or its CANCEL of the first INVITE, given the headers of that.
func (l *Machine) peerLeft(headers sip.Headers) []Notice {
	state, refusal := l.State, Unanswered()
	l.dropReceived()
	l.terminate()
	l.forget()
	switch state {
	case Terminated:
		return nil
	case Early:
		refusal = sip.Refuse(sip.StatusTerminated, "the caller gave up")
	}
	return []Notice{Lost{Cause: "released by " + l.Side.Name.String(), Refusal: Because(refusal, headers)}}
}

// dropReceived ends the peer's open request, if there is one.
func (l *Machine) dropReceived() {
	switch l.Negotiation {
	case Answering:
		l.Respond(l.received.in, sip.NewResponse(sip.StatusTerminated))
		l.settle()
	case Accepted, OfferIn2xx:
		l.emit(Abandon{In: l.received.in})
		l.settle()
	}
}

func (l *Machine) terminate() {
	l.State, l.timer = Terminated, timerOff
	l.EndEarly(nil)
	if l.Negotiation == HoldingAck { // a 2xx is acknowledged however the call ends
		l.SendAck(refusedAnswer(l.sent.lateOffer))
	}
}

func (l *Machine) sendBye(reason sip.Headers) { l.send(byeIn(&l.Dialog, reason)) }

func byeIn(dialog *sip.Dialog, reason sip.Headers) *sip.Request {
	bye := NextRequest(dialog, sip.Bye)
	bye.Headers = append(bye.Headers, reason...)
	return bye
}

// refusedAnswer turns down every line of an offer. It is nil if that is.
func refusedAnswer(offer *sip.Description) *sip.Description {
	if offer == nil {
		return nil
	}
	answer := &sip.Description{}
	for _, m := range offer.Media {
		answer.Media = append(answer.Media, m.Refused())
	}
	return answer
}
