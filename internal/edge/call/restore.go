package call

import (
	"time"

	"github.com/pocedge/pocedge/internal/edge/dialect"
	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/internal/edge/routing"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// This file is the calls that an earlier process stored.

const recoveryRetry = 2 * time.Second

// StoredLeg returns a leg as it was stored. The caller gives it Ports, and then calls its Restore or Wake.
func (e *Env) StoredLeg(user sip.URI, side proxy.Side, role leg.Role, record leg.Record, state leg.State) *Leg {
	return &Leg{User: user, Machine: leg.Machine{Record: record, Side: &e.sides[side], Role: role, State: state}}
}

// StoredCall returns a call as it was stored. Resume, Recover or Abort must follow.
func (e *Env) StoredCall(d dialect.Dialect, record Record, access, core *Leg, subscriptions []SubscriptionRecord) *Call {
	c := e.newCall(d, access, core)
	c.Record, access.Call, core.Call = record, c, c
	for _, s := range subscriptions {
		if s.Dialog != nil {
			s.Dialog.LocalCSeq += leg.CSeqJump
		}
		c.addSubscription(s)
	}
	return c
}

// Resumable reports whether a stored call has all that it needs to go on.
func (c *Call) Resumable() bool {
	settled := func(l *Leg) bool { return l.HasPorts() && l.State == leg.Confirmed && len(l.Theirs.Media) > 0 }
	return settled(c.Access) && settled(c.Core)
}

// Resume relays a stored call whose ports are joined again. It also tells a session what the last process may not have got to.
func (c *Call) Resume() {
	c.State, c.Media, c.recovery = Established, Relaying, nil
	if c.startRelay(); c.Session != nil {
		c.steer()
	}
}

// Recover is Resume for a call that may have ended since it was stored. Its
// controlling server, which would know, is asked first, after a while.
func (c *Call) Recover(after time.Duration) {
	c.State, c.Media, c.recovery = Recovering, Relaying, &recovery{call: c, dialog: c.Core.Dialog, askAt: c.env.after(after)}
	// A number that is used already moves nothing at the server, should this be
	// a standby that was only cut off. A 500 for it shows the dialog as well as a 200.
	c.recovery.dialog.LocalCSeq -= leg.CSeqJump + 1
}

// recovery asks until the server answers. Silence ends nothing: it may be this host that is cut off.
type recovery struct {
	call   *Call
	dialog sip.Dialog
	askAt  time.Time // zero while an answer is awaited
}

func (r *recovery) ask() {
	spent := r.dialog
	r.askAt = time.Time{}
	r.call.Core.Send(spent.Request(sip.Options), r)
}

// Response takes a response to the question.
func (r *recovery) Response(res *sip.Response, _ *sip.Dialog) {
	switch c := r.call; {
	case c.Over() || !res.Status.Final():
	case res.Status == sip.StatusNoSuchCall:
		c.Abort("ended before a take-over", nil)
	case routing.Unavailable(res):
		r.askAt = c.env.after(recoveryRetry)
	default:
		c.Resume()
	}
}
