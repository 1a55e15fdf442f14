package call

import (
	"github.com/pocedge/pocedge/internal/edge/dialect"
	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// Leg is a leg with its owners. Its events are the leg's, and go on to them.
type Leg struct {
	leg.Machine
	User    sip.URI
	Session *Session // whose access leg this is, or nil
	Call    *Call    // nil while a session is idle, and once the call has ended

	reoffer *reoffer // why the edge has an offer open on the leg, unless it is a refresh
}

func newContact(d dialect.Dialect) sip.Contact {
	return sip.Contact{User: sip.NewToken(), Params: d.FeatureTags()}
}

// newUAC returns a leg that the edge will invite.
func (e *Env) newUAC(user sip.URI, side proxy.Side, contact sip.Contact) *Leg {
	l := &Leg{User: user}
	l.Machine = e.sides[side].NewUAC(contact, e.host.Ports(l))
	return l
}

// newUAS returns the leg that a peer's INVITE makes.
func (e *Env) newUAS(user sip.URI, side proxy.Side, in *leg.Inbound, role leg.Role, d dialect.Dialect) (l *Leg, err error) {
	l = &Leg{User: user}
	l.Machine, err = e.sides[side].NewUAS(in, role, newContact(d), e.host.Ports(l))
	return l, err
}

// Request takes a request in one of the leg's dialogs. The caller refuses it if there is an error.
func (l *Leg) Request(in *leg.Inbound) error {
	notices, err := l.Machine.Request(in)
	if err != nil {
		return err
	}
	return l.answer(notices)
}

// Prack takes the PRACK that one of the leg's early dialogs expects. The caller refuses it if there is an error.
func (l *Leg) Prack(early *leg.EarlyDialog, in *leg.Inbound) error {
	notices, err := early.Prack(in)
	if err == nil {
		err = l.answer(notices)
	}
	if early.Proceed(in.Request) {
		l.Call.acceptCaller(early)
	}
	return err
}

// Response takes a response to a request of the leg's own.
func (l *Leg) Response(out *leg.Outbound, res *sip.Response) { l.take(l.Machine.Response(out, res)...) }

// Ack takes the ACK of the edge's 2xx, or nil if none came in time.
func (l *Leg) Ack(ack *sip.Request) { l.take(l.Machine.Ack(ack)...) }

// Cancel takes the peer's CANCEL of an INVITE, given its Reason headers.
func (l *Leg) Cancel(in *leg.Inbound, reason sip.Headers) { l.take(l.Machine.Cancel(in, reason)...) }

// answer takes the notice that a request has brought, if it has brought one.
func (l *Leg) answer(notices []leg.Notice) error {
	for _, notice := range notices {
		switch n := notice.(type) {
		case leg.Application:
			return l.takeApplication(n)
		case leg.OfferedEarly:
			return l.Call.takeEarlyOffer(l, n)
		default:
			l.take(n)
		}
	}
	return nil
}

func (l *Leg) take(notices ...leg.Notice) {
	for _, notice := range notices {
		switch n := notice.(type) {
		case leg.Lost:
			l.lost(n)
		case leg.Acknowledged:
			l.acknowledged()
		case leg.Offered:
			l.takeOffer(n)
		case leg.Withdrawn:
			l.withdrawOffer(n.Reason)
		case leg.Renegotiated:
			l.renegotiated(n.Held)
		case leg.Responded:
			l.responded(n.Response)
		case leg.AnsweredEarly:
			l.Call.takeEarlyAnswer(n)
		}
	}
}

func (l *Leg) lost(n leg.Lost) {
	if l.Session != nil {
		l.Session.stop(n.Cause, n.Refusal)
	} else {
		l.Call.Abort(n.Cause, n.Refusal)
	}
}

func (l *Leg) takeApplication(n leg.Application) error {
	switch r := n.In.Request; {
	case r.Method == sip.Refer && l.Session != nil:
		return l.Session.Refer(n.In)
	case !passes(r.Method):
		return leg.RefuseMethod(r)
	case l.Call == nil:
		return sip.Refuse(sip.StatusForbidden, "the session has no call to pass %s to", r.Method)
	case n.Early != nil:
		return l.Call.passFromEarly(n.In, l, n.Early)
	}
	return l.Call.pass(n.In, l)
}

// passedRefusal is what a peer of this leg is told of a refusal on the other leg.
// Only the status crosses, and none that would mean something else here.
func (l *Leg) passedRefusal(res *sip.Response) *sip.Refusal {
	status := res.Status
	switch {
	case status == sip.StatusUnauthorized || status == sip.StatusProxyAuthRequired:
		status = sip.StatusForbidden
	case status < 400, status >= 420 && status <= 423,
		status == sip.StatusNoSuchCall, status == sip.StatusTimeout && l.State == leg.Confirmed: // these two would end this dialog
		status = sip.StatusUnavailable
	}
	refusal := sip.Refuse(status, "the other side answered %s", res.Status)
	if !res.Flow.Valid() {
		refusal.Cause = "the other side gave no usable answer"
	} else if res.Status < 400 {
		refusal.Cause += ", with no trusted target left to try"
	}
	refusal.Headers = res.Headers.Only("Retry-After")
	return leg.Because(refusal, res.Headers)
}
