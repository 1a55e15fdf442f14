package call

import (
	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/internal/edge/routing"
	"github.com/pocedge/pocedge/presession"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// The effects of calls and sessions, besides those of their legs.
type (
	// AddSession makes a session one of its user's.
	AddSession struct {
		leg.IsEffect
		Session *Session
	}
	// RemoveSession undoes AddSession.
	RemoveSession struct {
		leg.IsEffect
		Session *Session
		Cause   string
	}
	// AddCall makes a call one of its user's. Request began it, on the leg Caller.
	AddCall struct {
		leg.IsEffect
		Call    *Call
		Caller  *Leg
		Request *sip.Request
	}
	// RemoveCall undoes AddCall. Refusal is what a caller who still waited is told.
	RemoveCall struct {
		leg.IsEffect
		Call    *Call
		Cause   string
		Refusal error
	}

	// HoldMedia joins the ports of two legs, and keeps the packets that come before StartRelay.
	HoldMedia struct {
		leg.IsEffect
		Call         *Call
		Access, Core *Leg
	}
	// StartRelay forwards between the two legs as they now stand. It comes again whenever either changes.
	StartRelay struct {
		leg.IsEffect
		Call         *Call
		Access, Core *Leg
	}
	// StopRelay undoes HoldMedia and StartRelay.
	StopRelay struct {
		leg.IsEffect
		Call *Call
	}

	// SendFloor sends Connect or Disconnect to a session's handset. Attempt counts from 1. Call is nil
	// if it had ended before a restart.
	SendFloor struct {
		leg.IsEffect
		Session *Session
		Call    *Call
		Message tbcp.Message
		Attempt int
	}
	// GiveUpFloor says that Connect or Disconnect was never acknowledged, by the state in which its timer ran.
	GiveUpFloor struct {
		leg.IsEffect
		Timed presession.State
	}

	// ListenSubscription has the requests of a subscription's own dialog brought to it.
	ListenSubscription struct {
		leg.IsEffect
		Subscription *Subscription
	}
	// ForgetSubscription undoes ListenSubscription.
	ForgetSubscription struct {
		leg.IsEffect
		Subscription *Subscription
	}

	// NoteHealth says whether a server was there for an INVITE. The target may be nil.
	NoteHealth struct {
		leg.IsEffect
		Target *routing.Target
		Up     bool
	}
	// MarkDown has later calls avoid a server. The target may be nil.
	MarkDown struct {
		leg.IsEffect
		Target *routing.Target
	}
)
