package handset

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/pocedge/pocedge/internal/lab/handset/client"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// incomingCall is a call that came by re-INVITE and waits for the user.
type incomingCall struct {
	tx   *sip.ServerTx
	call tbcp.Connect
}

// Accept answers the call that is ringing.
func (s *Session) Accept() error {
	err := errors.New("no call is ringing")
	s.handset.loop.Do(func() {
		if ringing := s.ringing; ringing != nil {
			s.ringing, err = nil, nil
			s.acceptCall(ringing)
		}
	})
	return err
}

// handle takes a request inside the session's dialog.
func (s *Session) handle(tx *sip.ServerTx) {
	if err := s.dialog.Receive(tx.Request); err != nil {
		tx.Refuse(err)
		return
	}
	switch tx.Request.Method {
	case sip.Bye:
		tx.Respond(sip.NewResponse(sip.StatusOK))
		s.apply(s.machine.Stop(s.now()))
		s.emit(Event{Kind: Closed, Cause: "the edge ended it"})
	case sip.Notify:
		tx.Respond(sip.NewResponse(sip.StatusOK))
		s.takeProgress(tx.Request)
	case sip.Invite, sip.Update:
		s.takeOffer(tx)
	default:
		answerOther(tx)
	}
}

func (s *Session) takeOffer(tx *sip.ServerTx) {
	r := tx.Request
	mode, _ := r.Headers.Token("Answer-Mode")
	older, _ := r.Headers.Token("P-Alerting-Mode")
	override, _ := r.Headers.Token("Priv-Answer-Mode")
	// Any re-INVITE on an idle session is a call (6.2.5.2.2), also if its Taken or its
	// speech came first. On a busy one an answer mode shows that Disconnect was lost.
	idle := s.machine.State == client.NotInUse || !s.machine.Connected && s.placing == nil
	switch {
	case r.Method == sip.Update && len(r.Body) == 0:
		s.acceptOffer(tx)
	case s.ringing != nil: // RFC 3261 14.2, RFC 3311 5.2
		tx.Refuse(sip.Refuse(sip.StatusServerError, "a call is ringing").With("Retry-After", fmt.Sprint(1+rand.N(10))))
	case s.inviting != nil:
		tx.Refuse(sip.Refuse(sip.StatusPending, "another offer is open"))
	case r.Method == sip.Update:
		s.acceptOffer(tx)
	case cmp.Or(mode, older, override) != "", idle && !s.machine.Leaving:
		s.takeCall(tx, override == "auto" || older == "mao")
	case s.machine.Leaving: // perhaps the old call's; if not, the edge tries again
		tx.Refuse(sip.Refuse(sip.StatusPending, "a call is being left"))
	default:
		s.acceptOffer(tx)
	}
}

func (s *Session) takeCall(tx *sip.ServerTx, override bool) {
	r := tx.Request
	focus, _ := r.Headers.Address("Contact")
	call := tbcp.Connect{SessionIdentity: string(focus.URI), SessionType: tbcp.ParseSessionType(focus.URI.Param("session")), Override: override}
	for _, header := range []sip.HeaderName{"Referred-By", "P-Asserted-Identity"} {
		if inviter, named := r.Headers.Address(header); named && call.Inviter == "" {
			call.Inviter, call.InviterName = string(inviter.URI), inviter.Name
		}
	}
	switch answer := s.handset.config.Answer; {
	case answer == AnswerBusy || s.placing != nil:
		tx.Respond(sip.NewResponse(sip.StatusBusy))
	case answer == AnswerDecline:
		tx.Respond(sip.NewResponse(sip.StatusDecline))
	case answer == AnswerAuto || override:
		s.acceptCall(&incomingCall{tx, call})
	default:
		s.ringing = &incomingCall{tx, call}
		tx.OnCancel(func() { s.refuseRing(sip.StatusTerminated) })
		res := sip.NewResponse(sip.StatusRinging)
		res.Contact = s.dialog.Contact
		tx.Respond(res)
		s.emit(Event{Kind: Ringing, Call: call})
	}
}

func (s *Session) acceptCall(r *incomingCall) {
	if s.acceptOffer(r.tx) {
		s.apply(s.machine.Invited(s.now(), r.call))
	} else {
		s.missCall()
	}
}

// missCall ends a call that was not accepted, with whatever its early packets have started.
func (s *Session) missCall() {
	if s.machine.State == client.InUse && !s.machine.Connected {
		s.apply(s.machine.Refused(s.now()))
	} else {
		s.emit(Event{Kind: Ended})
	}
}

func (s *Session) refuseRing(status sip.Status) {
	if s.ringing != nil {
		s.ringing.tx.Respond(sip.NewResponse(status))
		s.ringing = nil
		s.missCall()
	}
}

// acceptOffer answers a re-INVITE or UPDATE, and reports whether with 200.
func (s *Session) acceptOffer(tx *sip.ServerTx) bool {
	r, res := tx.Request, sip.NewResponse(sip.StatusOK)
	res.Contact = s.dialog.Contact
	offer, err := r.Description()
	if offer != nil {
		err = s.agree(offer)
	}
	switch {
	case err != nil:
		tx.Refuse(err)
		return false
	case offer != nil:
		res.SetBody(s.answer(offer).Part())
	case r.Method == sip.Invite: // the answer will come in the ACK
		res.SetBody(s.offer(s.preferences).Part())
	}
	s.dialog.Retarget(&r.Message)
	s.acceptRefresh(r, res)
	if r.Method == sip.Update {
		tx.Respond(res)
		return true
	}
	if s.accepted != nil { // a new INVITE shows that the last 200 arrived
		s.accepted.Abandon()
	}
	s.accepted = tx
	tx.Accept(res, func(ack *sip.Request) {
		s.accepted = nil
		if ack == nil {
			s.abandon("the edge has not confirmed a re-INVITE")
		} else if offer == nil && s.agreeTo(&ack.Message) != nil {
			s.abandon("the edge's answer is of no use")
		}
	})
	return true
}

// acceptRefresh restarts the session timer as the request asks. One that names
// no interval, such as a probe, leaves the refreshing to us and does not end it.
func (s *Session) acceptRefresh(r *sip.Request, res *sip.Response) {
	interval, params := headerInterval(r.Headers, "Session-Expires")
	if least, _ := headerInterval(r.Headers, "Min-SE"); interval == 0 && s.interval > 0 {
		interval = max(s.interval, least)
	}
	refresher := "uas"
	if params.Get("refresher") == "uac" {
		refresher = "uac"
	}
	s.restartTimer(interval, refresher == "uas")
	if interval > 0 {
		res.Headers.Add("Session-Expires", fmt.Sprintf("%.0f;refresher=%s", interval.Seconds(), refresher))
		if r.Headers.Lists("Supported", "timer") {
			res.Headers.Add("Require", "timer")
		}
	}
}
