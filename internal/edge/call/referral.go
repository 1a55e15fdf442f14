package call

import (
	"strconv"

	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/sip"
)

// referral is the subscription that a REFER makes (RFC 3515). It tells the
// handset a status and its Reason alone, so nothing of the core shows through.
type referral struct {
	session *Session
	dialog  *sip.Dialog // nil if the handset said Refer-Sub: false
	id      uint32
	// One NOTIFY is in flight at a time, and only the latest status waits behind it.
	sent, latest sip.Status
	inFlight     bool
	reason       sip.Headers // of the final status

	// These are for the Connect of the call that the REFER starts.
	inviter sip.Address // empty if the user is to stay unnamed
	called  string      // the display name in Refer-To
}

func (s *Session) newReferral(in *leg.Inbound) (*referral, error) {
	r := &referral{session: s, id: in.Request.CSeq}
	switch subscribe, _ := in.Request.Headers.Token("Refer-Sub"); {
	case subscribe == "false":
	case in.Request.InDialog():
		r.dialog = &s.Leg.Dialog
	default:
		dialog, err := in.NewDialog(s.Leg.Dialog.Contact)
		r.dialog = &dialog
		return r, err
	}
	return r, nil
}

func (r *referral) accept(in *leg.Inbound) {
	l, res := r.session.Leg, sip.NewResponse(sip.StatusAccepted)
	if res.Contact = l.Dialog.Contact; r.dialog == nil {
		res.Headers.Add("Refer-Sub", "false")
	}
	l.Respond(in, res)
}

// report passes on progress. After a final status it does nothing.
func (r *referral) report(status sip.Status) {
	if !r.latest.Final() {
		r.latest = status
		r.flush()
	}
}

// fail reports the end of the call, unless its outcome has been reported. A nil referral has nobody to tell.
func (r *referral) fail(refusal error) {
	if r != nil && !r.latest.Final() {
		r.reason = leg.ReasonOf(refusal)
		r.report(sip.AsRefusal(refusal).Status)
	}
}

func (r *referral) flush() {
	l := r.session.Leg
	if r.dialog == nil || r.inFlight || r.sent == r.latest || l.State == leg.Terminated {
		return
	}
	r.sent, r.inFlight = r.latest, true
	notify := leg.NextRequest(r.dialog, sip.Notify)
	notify.Headers.Add("Event", "refer;id="+strconv.FormatUint(uint64(r.id), 10))
	if r.sent.Final() {
		notify.Headers.Add("Subscription-State", "terminated;reason=noresource")
	} else {
		notify.Headers.Add("Subscription-State", "active;expires="+leg.Seconds(2*r.session.env.timers.Answer))
	}
	fragment := "SIP/2.0 " + r.sent.String() + "\r\n"
	for _, header := range r.reason {
		fragment += "Reason: " + header.Value + "\r\n"
	}
	notify.SetBody(sip.Part{Type: sip.TypeFragment, Data: []byte(fragment)})
	l.Send(notify, r)
}

// Response takes a response to a NOTIFY.
func (r *referral) Response(res *sip.Response, _ *sip.Dialog) {
	if res.Status == sip.StatusNoSuchCall {
		r.dialog = nil
	}
	if res.Status.Final() {
		r.inFlight = false
		r.flush()
	}
}
