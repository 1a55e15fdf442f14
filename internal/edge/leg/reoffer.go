package leg

import (
	"slices"

	"github.com/pocedge/pocedge/internal/edge/negotiate"
	"github.com/pocedge/pocedge/sip"
)

// This file is the edge's re-INVITE and UPDATE.

// sent is the edge's open INVITE or UPDATE.
type sent struct {
	out     *Outbound
	offer   *sip.Description // or nil
	headers sip.Headers

	// These are of a first INVITE.
	invite    *Invite
	lateOffer *sip.Description // that came in its 2xx

	// These are of a later request.
	refresh    bool // it is the session timer's, and the owner is not told of it
	retries    uint8
	proceeding bool
	latest     rack
	described  *sip.Response // a provisional response with the answer
}

// Reoffer sends a re-INVITE or an UPDATE on a leg that is not Busy. Each response brings Responded.
func (l *Machine) Reoffer(method sip.Method, offer *sip.Description, headers sip.Headers) {
	l.sendReoffer(method, sent{offer: offer, headers: headers})
}

func (l *Machine) sendReoffer(method sip.Method, s sent) {
	r := l.Dialog.Request(method)
	r.Headers = slices.Concat(r.Headers, l.refreshHeaders(), s.headers)
	if s.offer != nil {
		r.SetBody(l.Placed(s.offer).Part())
	}
	l.Negotiation, l.sent = Offering, &sent{out: l.send(r), offer: s.offer, headers: s.headers, refresh: s.refresh, retries: s.retries}
}

// CancelOffer withdraws the edge's re-INVITE, if one is open.
func (l *Machine) CancelOffer(reason sip.Headers) {
	if l.Negotiation == Offering {
		l.emit(Cancel{Out: l.sent.out, Reason: reason})
	}
}

func (l *Machine) reofferResponse(res *sip.Response) []Notice {
	s, method := l.sent, l.sent.out.method
	if !res.Status.Final() {
		return l.reofferProgress(res)
	}
	l.settle()
	if res.Status.Success() {
		if l.Dialog.Retarget(&res.Message); method == sip.Invite {
			l.emit(Ack{Out: s.out, Dialog: l.Dialog})
		}
	}
	lacksUpdate := method == sip.Update && lacksMethod(res)
	if lacksUpdate {
		l.Update = NotAllowed
	}
	var notices []Notice
	switch {
	case l.State == Terminated:
		res = sip.NewResponse(sip.StatusTerminated)
	case l.Refresh.raise(res):
		l.sendReoffer(method, *s)
		return nil
	case lacksUpdate && s.offer != nil && l.Role != PreEstablished:
		l.sendReoffer(sip.Invite, *s)
		return nil
	case endsDialog(res):
		notices = l.Fail("no answer to a refresh")
	case res.Status.Success():
		res, notices = l.reofferAccepted(s, res)
	}
	if s.refresh {
		l.refreshAnswered(s, res)
		return notices
	}
	return append(notices, Responded{Response: res})
}

func (l *Machine) reofferProgress(res *sip.Response) []Notice {
	s := l.sent
	if !s.proceeding && s.out.method == sip.Invite { // its transaction would now wait for ever
		s.proceeding = true
		l.emit(Cancel{Out: s.out, After: l.Side.AnswerTimeout})
	}
	if came, reliable := rackOf(res); reliable {
		if !s.latest.next(came) {
			return nil
		}
		l.sendPrack(&l.Dialog, came, nil)
	}
	if negotiate.HasSDP(&res.Message) {
		s.described = res
	}
	if s.refresh {
		return nil
	}
	return []Notice{Responded{Response: res}}
}

// reofferAccepted takes the answer, and returns the response that the owner is to see.
func (l *Machine) reofferAccepted(s *sent, res *sip.Response) (*sip.Response, []Notice) {
	l.refreshed(res)
	answer := &res.Message
	if s.described != nil && !negotiate.HasSDP(answer) {
		answer = &s.described.Message
	}
	switch {
	case s.offer == nil || !negotiate.HasSDP(answer) && slices.EqualFunc(s.offer.Media, l.Ours.Media, sip.Media.Equal):
		return res, nil
	case l.TakeAnswer(s.offer, answer) != nil:
		return sip.NewResponse(sip.StatusNotAcceptableHere), l.Fail("unusable answer")
	}
	return res, []Notice{Renegotiated{}}
}

// endsDialog reports whether a final response shows that the peer or its dialog is gone.
func endsDialog(res *sip.Response) bool {
	return res.Status == sip.StatusNoSuchCall || res.Status == sip.StatusTimeout || !res.Flow.Valid() && res.Status != sip.StatusTerminated
}

func lacksMethod(res *sip.Response) bool {
	return res.Status == sip.StatusMethodNotAllowed || res.Status == sip.StatusNotImplemented
}
