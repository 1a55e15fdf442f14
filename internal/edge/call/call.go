package call

import (
	"time"

	"github.com/pocedge/pocedge/internal/edge/dialect"
	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/simultaneous"
	"github.com/pocedge/pocedge/sip"
)

// Record is the part of a call that is stored, apart from its legs and subscriptions.
type Record struct {
	ID       simultaneous.CallID
	Incoming bool
	// Peer is whom the user called, or who called the user.
	Peer sip.URI
	dialect.Conference
	Recipients []sip.URI `json:",omitempty"`
	// Refer is the REFER that started the call, if one did.
	Refer     RequestID `json:",omitzero"`
	Started   time.Time
	Connected time.Time // when it was answered, or zero
}

// Call is one push-to-talk session through the edge.
type Call struct {
	Record
	State        State
	Media        Media
	Session      *Session // nil on demand
	Access, Core *Leg
	// Subscriptions are those that the call passes on.
	Subscriptions []*Subscription
	Dialect       dialect.Dialect

	env *Env

	// These are what the states remember.
	invitation *invitation // Inviting
	onDemand   *onDemand   // a call on demand, until it is Established
	offered    *offered    // an incoming call over a session, until its server is answered
	referral   *referral   // a call that a REFER started in this process
	recovery   *recovery   // Recovering
	ending     ending      // Releasing, Ended

	// untold is the leg whose early offer the other leg will be told of after the caller's ACK, or nil.
	untold *Leg
	// steerAt is when a session is next told what its call can carry, or zero.
	steerAt time.Time
}

func (e *Env) newCall(d dialect.Dialect, access, core *Leg) *Call {
	c := &Call{env: e, Dialect: d, Session: access.Session, Access: access, Core: core}
	c.ID, c.Started = simultaneous.CallID(sip.NewToken()), e.Step.Now
	return c
}

func (c *Call) emit(e leg.Effect) { c.env.Step.Emit(e) }

// begin makes the call known, as the outcome of a request on one of its legs.
func (c *Call) begin(r *sip.Request) {
	c.Access.Call, c.Core.Call = c, c
	c.emit(AddCall{Call: c, Caller: c.caller(), Request: r})
	c.holdMedia()
}

// Over reports whether the call has ended, though its ports may wait to be freed.
func (c *Call) Over() bool { return c.State >= Releasing }

func (c *Call) leg(side proxy.Side) *Leg {
	if side == proxy.Access {
		return c.Access
	}
	return c.Core
}

func (c *Call) other(l *Leg) *Leg {
	if l.Side.Name == proxy.Access {
		return c.Core
	}
	return c.Access
}

func (c *Call) caller() *Leg { return c.other(c.callee()) }

func (c *Call) callee() *Leg {
	if c.Incoming {
		return c.Access
	}
	return c.Core
}

// holdMedia starts holding early packets, as soon as both legs have ports.
func (c *Call) holdMedia() {
	if c.Media == Unjoined && c.Access.HasPorts() && c.Core.HasPorts() {
		c.Media = Holding
		c.emit(HoldMedia{Call: c, Access: c.Access, Core: c.Core})
	}
}

// startRelay forwards between the legs as they now stand. The call's clock starts once the callee has answered.
func (c *Call) startRelay() {
	c.holdMedia()
	if c.Media = Relaying; c.Connected.IsZero() && c.callee().State == leg.Confirmed {
		c.Connected = c.env.Step.Now
	}
	c.emit(StartRelay{Call: c, Access: c.Access, Core: c.Core})
}

func (c *Call) stopRelay(next Media) {
	if c.Media != Unjoined {
		c.emit(StopRelay{Call: c})
	}
	c.Media = next
}

// IsNamed reports whether a handset means this call by uri.
func (c *Call) IsNamed(uri sip.URI) bool {
	aor := uri.AOR()
	return aor == c.Identity.AOR() || aor == c.Group.AOR() || aor == c.Peer.AOR() || uri.User() == c.Access.Dialog.Contact.User
}

// Deadline returns when Expire is next due, or zero. A session has its own.
func (c *Call) Deadline() time.Time {
	due := leg.Earliest(c.Core.Deadline(), c.steerAt)
	if c.Session == nil {
		due = leg.Earliest(due, c.Access.Deadline())
	}
	switch c.State {
	case Inviting:
		return leg.Earliest(due, c.invitation.deadline())
	case Ringing:
		return leg.Earliest(due, c.offered.ringsUntil)
	case Recovering:
		return leg.Earliest(due, c.recovery.askAt)
	}
	return due
}

// Expire fires the timers that are due.
func (c *Call) Expire() {
	if c.Core.take(c.Core.Expire()...); c.Session == nil {
		c.Access.take(c.Access.Expire()...)
	}
	step := &c.env.Step
	switch {
	case c.State == Inviting:
		c.invitation.expire()
	case c.State == Ringing && step.IsDue(c.offered.ringsUntil):
		c.refuse(sip.Refuse(sip.StatusTimeout, "the user did not answer"))
	case c.State == Recovering && step.IsDue(c.recovery.askAt):
		c.recovery.ask()
	}
	if step.IsDue(c.steerAt) {
		c.steerAgain()
	}
}
