package call

import (
	"math/rand/v2"
	"time"

	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/internal/edge/negotiate"
	"github.com/pocedge/pocedge/sip"
)

// maxSteerWait is the longest wait after glare, for the end that did not choose the Call-ID (RFC 3311 5.3).
const maxSteerWait = 2 * time.Second

// steer tells a handset what its call can carry. Only UPDATE will do, since a handset
// takes a re-INVITE in a session for a call. Until then, or without it, the relay asks for an AMR mode.
func (c *Call) steer() {
	l := c.Access
	switch {
	case l.Update != leg.Allowed: // an earlier call may have narrowed the session, which is checked once this event is over
		c.steerAt = c.env.Step.Now
		return
	case l.Busy(): // what is under way may undo what the handset was told
		c.steerLater()
		return
	}
	if lines := c.steering(); lines != nil {
		if offer, err := l.Offer(lines); err == nil { // it needs no new port
			l.sendOffer(reoffer{purpose: toSteer, call: c}, sip.Update, offer, nil)
		}
	}
}

func (c *Call) steering() []sip.Media {
	return negotiate.Steer(c.Access.Agreement(), c.Core.Agreement())
}

func (c *Call) steerLater() { c.steerAt = leg.Earliest(c.steerAt, c.env.after(rand.N(maxSteerWait))) }

func (c *Call) steerAgain() {
	if c.steerAt = (time.Time{}); c.Access.Update == leg.Allowed {
		c.steer()
	} else {
		c.endIfMute()
	}
}

// steered takes the final response to that UPDATE.
func (c *Call) steered(res *sip.Response) {
	switch {
	case c.Over():
	case res.Status == sip.StatusPending:
		c.steerLater()
	case res.Status.Success() && c.steering() != nil: // the server has changed meanwhile, and another offer follows
	default:
		c.endIfMute()
	}
}

func (c *Call) endIfMute() {
	if core := c.Core.Agreement(); core.HasSpeech() && !negotiate.CarriesSpeech(c.Access.Agreement(), core) {
		c.Abort("the handset did not take the server's codec or modes", nil)
	}
}
