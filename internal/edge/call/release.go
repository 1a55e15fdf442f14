package call

import (
	"cmp"
	"time"

	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// ending is why a call ends.
type ending struct {
	cause   string // for the operator
	refusal error  // for whoever still waits for an answer
}

func newEnding(cause string, refusal error) ending {
	return ending{cause, cmp.Or[error](refusal, leg.Unanswered())}
}

// Abort ends the call from anywhere but the handset of a pre-established session. refusal may be nil.
func (c *Call) Abort(cause string, refusal error) {
	if c.Over() {
		return
	}
	c.ending = newEnding(cause, refusal)
	if s := c.Session; s != nil {
		c.release(c.Core)
		s.run(s.Machine.CoreReleased(c.env.Step.Now))
		return
	}
	c.stop()
	c.release(c.Access)
	c.release(c.Core)
	c.free()
}

// refuse ends a call that could not be set up.
func (c *Call) refuse(err error) { c.Abort(sip.AsRefusal(err).Status.String(), err) }

// Disconnect takes the server's Disconnect, which ends the call as its BYE would. The core leg's ports
// outlive it, so that the relay can acknowledge repeats for as long as the edge would send its own.
func (c *Call) Disconnect() {
	if !c.Over() {
		timers := c.env.timers.Floor
		c.Core.ClosePorts(time.Duration(timers.Attempts) * timers.T16)
		c.Abort("released by "+proxy.Core.String(), nil)
	}
}

func (c *Call) release(l *Leg) {
	if c.invitation != nil && l == c.callee() {
		c.invitation.cancel(leg.ReasonOf(c.ending.refusal))
	}
	l.Release(c.ending.refusal)
}

// stop is the first stage of release: nothing more is forwarded, and the call no longer counts among the user's.
func (c *Call) stop() {
	if c.State == Ringing {
		c.Access.CancelOffer(leg.ReasonOf(c.ending.refusal))
	}
	c.State, c.steerAt = Releasing, time.Time{}
	c.stopRelay(Stopped)
	c.emit(RemoveCall{Call: c, Cause: c.ending.cause, Refusal: c.ending.refusal})
	c.referral.fail(c.ending.refusal)
	c.endSubscriptions()
}

// free is the second stage of release.
func (c *Call) free() {
	if c.Core.ClosePorts(0); c.Session == nil {
		c.Access.ClosePorts(0)
	}
	c.State, c.Access.Call, c.Core.Call = Ended, nil, nil
}
