package call_test

import (
	"fmt"
	"slices"
	"strings"

	"github.com/pocedge/pocedge/internal/edge/call"
	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/internal/testkit/legtest"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// This file prints the effects and states of calls. "show Connect" prints that
// message in full, "show health" each NoteHealth, and "show media" the states of media.

func (u *user) CarryOut(effect leg.Effect) {
	switch say := u.stage.Say; e := effect.(type) {
	case call.AddSession:
		u.session = e.Session
		say("add session")
	case call.RemoveSession:
		u.session = nil
		say("remove session %q", e.Cause)
	case call.AddCall:
		u.add(e.Call)
		say("add call from %s", e.Caller.Side.Name)
	case call.RemoveCall:
		u.require(u.listed && !u.joined, effect)
		u.listed = false
		say("remove call %q %d", e.Cause, sip.AsRefusal(e.Refusal).Status)
	case call.HoldMedia:
		u.require(u.listed && !u.joined, effect)
		u.joined = true
		say("hold media")
	case call.StartRelay:
		u.require(u.joined, effect)
		say("relay %s ⇄ %s", relayEnd(e.Access), relayEnd(e.Core))
	case call.StopRelay:
		u.require(u.joined, effect)
		u.joined = false
		say("stop relay")
	case call.SendFloor:
		say("%s", u.floor(e))
	case call.GiveUpFloor:
		say("give up in %s", e.Timed)
	case call.ListenSubscription:
		u.subscriptions = append(u.subscriptions, e.Subscription)
	case call.ForgetSubscription:
		u.require(e.Subscription.Dialog != nil, effect)
		u.subscriptions = slices.DeleteFunc(u.subscriptions, func(s *call.Subscription) bool { return s == e.Subscription })
	case call.NoteHealth:
		if e.Target != nil && u.stage.Shows("health") {
			say("%s is up: %t", u.host.names[e.Target], e.Up)
		}
	case call.MarkDown:
		say("mark %s down", u.host.names[e.Target])
	default:
		u.require(false, effect)
	}
}

// require fails on an effect that the edge could not carry out.
func (u *user) require(possible bool, effect leg.Effect) {
	if !possible {
		u.t.Errorf("%T is out of turn", effect)
	}
}

func relayEnd(l *call.Leg) string {
	return strings.TrimSpace(l.Ports.(ports).Target() + " " + legtest.Words(l.Theirs.Media))
}

func (u *user) floor(e call.SendFloor) string {
	words := []string{"send", e.Message.Type().String()}
	if e.Attempt > 1 {
		words = append(words, "again")
	}
	if c, ok := e.Message.(tbcp.Connect); ok && u.stage.Shows("Connect") {
		words = append(words, fmt.Sprintf("%s %s inviter=%s group=%s name=%s override=%t", c.SessionType, c.SessionIdentity, c.Inviter, c.Group, c.GroupName, c.Override))
	}
	return strings.Join(words, " ")
}

type reportedState struct {
	call  *call.Call
	state call.State
	media call.Media
}

func (u *user) add(c *call.Call) {
	u.call, u.listed, u.reported = c, true, append(u.reported, reportedState{call: c})
}

func (u *user) Report() {
	for i, was := range u.reported {
		c := was.call
		if c.State != was.state {
			u.stage.Say("enter %s", c.State)
		}
		if c.Media != was.media && u.stage.Shows("media") {
			u.stage.Say("media %s", c.Media)
		}
		if c.State == call.Ended && (c.Access.Call == c || c.Core.Call == c) {
			u.t.Error("a leg still belongs to a call that has ended")
		}
		u.reported[i] = reportedState{c, c.State, c.Media}
	}
}
