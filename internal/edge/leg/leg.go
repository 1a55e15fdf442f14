package leg

import (
	"net/netip"
	"time"

	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// Side is what the legs toward the handsets, or those toward the core, have in common.
type Side struct {
	Name proxy.Side
	Step *Step
	// SessionInterval is what the edge asks of the session timer, and AnswerTimeout how long a re-INVITE may ring.
	SessionInterval, AnswerTimeout time.Duration
}

// Record is the part of a leg that is stored.
type Record struct {
	Dialog       sip.Dialog
	Ours, Theirs sip.Description // the latest offer and answer, line for line
	// Signalled is the peer's own address as signalling shows it, or invalid.
	Signalled  netip.Addr
	BehindNAT  bool
	Update     Capability
	Refresh    SessionTimer
	RefreshDue time.Time
}

// Machine is one dialog with its media ports.
type Machine struct {
	Record
	Side  *Side
	Ports Ports
	Role  Role

	State       State
	Negotiation Negotiation
	// Unresponsive is the owner's doubt that the peer is there. The next refresh clears it.
	Unresponsive bool

	portState      portState
	timer          timerState
	refreshRetries uint8

	received *received      // the peer's request, in Answering, Accepted and OfferIn2xx
	sent     *sent          // the edge's request, in Inviting, Offering and HoldingAck
	early    []*EarlyDialog // while Early
}

// NewUAC returns a leg that the edge will invite.
func (s *Side) NewUAC(contact sip.Contact, ports Ports) Machine {
	l := Machine{Side: s, Ports: ports, Role: UAC}
	l.Dialog.Contact, l.Refresh.Interval = contact, s.SessionInterval
	return l
}

// NewUAS returns the leg that a peer's INVITE makes. It has no effect before Listen. The error is a Refusal.
func (s *Side) NewUAS(in *Inbound, role Role, contact sip.Contact, ports Ports) (l Machine, err error) {
	r := in.Request
	l = Machine{Side: s, Ports: ports, Role: role, Negotiation: Answering, received: &received{in: in, first: true}}
	if l.Dialog, err = in.NewDialog(contact); err != nil {
		return l, err
	}
	l.BehindNAT, l.Signalled = r.BehindNAT(), in.Origin
	l.learn(&r.Message)
	l.Refresh, err = acceptTimer(r, s.SessionInterval)
	return l, err
}

// Listen makes a leg that a peer has invited take requests in its dialog, and a CANCEL.
func (l *Machine) Listen() {
	l.listen()
	l.ExpectCancel()
}

func (l *Machine) emit(e Effect)  { l.Side.Step.Emit(e) }
func (l *Machine) now() time.Time { return l.Side.Step.Now }
func (l *Machine) listen()        { l.emit(Listen{Leg: l, Dialog: l.Dialog.ID()}) }
func (l *Machine) forget()        { l.emit(Forget{Leg: l, Dialog: l.Dialog.ID()}) }

// Busy reports whether the edge must not start an offer on the leg.
func (l *Machine) Busy() bool { return l.State != Confirmed || l.Negotiation != Stable }

func (l *Machine) settle() { l.Negotiation, l.received, l.sent = Stable, nil, nil }

// DialogOf returns the leg's dialog, early or not, that a request names.
func (l *Machine) DialogOf(id sip.DialogID) *sip.Dialog {
	if e := l.findEarly(id); e != nil {
		return e.Dialog
	}
	return &l.Dialog
}

// Request takes a request in one of the leg's dialogs. The caller refuses it if there is an error.
func (l *Machine) Request(in *Inbound) ([]Notice, error) {
	r := in.Request
	switch e := l.findEarly(r.DialogID()); {
	case l.State == Terminated && r.Method != sip.Bye:
		return nil, ErrNoDialog
	case r.Method == sip.Prack:
		return nil, strayPrack(r)
	case r.Method == sip.Options:
		l.Respond(in, Capabilities())
		return nil, nil
	case r.Method == sip.Bye:
		if l.Respond(in, sip.NewResponse(sip.StatusOK)); e != nil {
			return e.takeBye(r), nil
		}
		return l.peerLeft(r.Headers), nil
	case r.Method != sip.Invite && r.Method != sip.Update:
		return []Notice{Application{In: in, Early: e}}, nil
	case e != nil:
		return e.takeReoffer(in)
	}
	return l.takeReoffer(in)
}

// Response takes a response to a request of the leg's own.
func (l *Machine) Response(out *Outbound, res *sip.Response) []Notice {
	switch {
	case out.method == sip.Invite || out.method == sip.Update:
		return l.reofferResponse(res)
	case !res.Status.Final():
	case out.method == sip.Options:
		return l.probed(res)
	default: // until its own BYE is answered, one that crosses it gets a 200
		l.forget()
	}
	return nil
}

// Deadline returns when Expire is next due, or zero.
func (l *Machine) Deadline() (due time.Time) {
	if l.timer != timerOff {
		due = l.RefreshDue
	}
	for _, e := range l.early {
		due = Earliest(due, e.reliable.due)
	}
	return due
}

// Expire fires the timers that are due.
func (l *Machine) Expire() []Notice {
	for _, e := range l.early {
		if l.Side.Step.IsDue(e.reliable.due) && !e.repeat() {
			return l.Fail("no PRACK")
		}
	}
	if l.timer != timerOff && l.Side.Step.IsDue(l.RefreshDue) {
		return l.expireSessionTimer()
	}
	return nil
}

func (l *Machine) learn(m *sip.Message) {
	if m.Headers.Lists("Allow", string(sip.Update)) {
		l.Update = Allowed
	} else if m.Headers.Get("Allow") != "" {
		l.Update = NotAllowed
	}
}
