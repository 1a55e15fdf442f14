package edge

import (
	"slices"

	"github.com/pocedge/pocedge/internal/edge/call"
	"github.com/pocedge/pocedge/internal/edge/negotiate"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/simultaneous"
)

// This file relays a user's calls, and gates them so that one is heard at a time.

var gates = map[simultaneous.Verdict]proxy.Gate{
	simultaneous.Heard: proxy.Open, simultaneous.Muted: proxy.Closed, simultaneous.Watch: proxy.Watch,
}

// startRelay enters a call among those that the user may hear, or notes its new preferences, and then forwards.
func (c *activeCall) startRelay(access, core *call.Leg) {
	u, now := c.user, c.user.edge.loop.Now()
	var preferences simultaneous.Preferences
	if access.Agreement().HasSpeech() { // or its lock would silence the others for nothing
		preferences.Primary, preferences.Locked = c.Dialect.Preferences(access.Theirs.Media)
	}
	switch _, known := c.rank(); {
	case !known:
		u.setGates(u.selection.Add(now, c.ID, preferences))
	case preferences != c.preferences:
		u.setGates(u.selection.Prefer(now, c.ID, preferences))
	}
	c.preferences = preferences
	if err := c.bridge.Connect(negotiate.Pairs(access.Agreement(), core.Agreement())); err != nil {
		u.edge.log.Error("cannot relay", "call", c.ID, "error", err)
	}
}

func (c *activeCall) stopRelay() {
	u := c.user
	if c.bridge.Close(); !c.Over() { // what it has counted went to a branch that is not the call's any more
		c.bridge = nil
	}
	u.setGates(u.selection.Remove(u.edge.loop.Now(), c.ID))
}

// rank returns the call's preferences as they count, and whether the selection knows it.
func (c *activeCall) rank() (simultaneous.Preferences, bool) {
	calls := c.user.selection.Calls
	if i := slices.IndexFunc(calls, func(o simultaneous.Call) bool { return o.ID == c.ID }); i >= 0 {
		return calls[i].Preferences, true
	}
	return simultaneous.Preferences{}, false
}

// Speech comes on the relay's goroutines.
func (p *ports) Speech() {
	p.user.edge.loop.Post(func() {
		if c := p.leg.Call; c != nil && c.Media == call.Relaying {
			u := p.user
			u.setGates(u.selection.Speech(u.edge.loop.Now(), c.ID))
		}
	})
}

// setGates carries out the selection's verdicts and arms its timer.
func (u *user) setGates(changes []simultaneous.Change) {
	for _, change := range changes {
		u.call(change.Call).bridge.SetGate(gates[change.Verdict])
	}
	loop := u.edge.loop
	u.selectionTimer.Stop()
	if u.selectionTimer = nil; !u.selection.Deadline.IsZero() {
		u.selectionTimer = loop.After(u.selection.Deadline.Sub(loop.Now()), func() {
			u.setGates(u.selection.Expire(loop.Now(), u.lastSeen))
		})
	}
}

func (u *user) lastSeen(id simultaneous.CallID) simultaneous.Activity {
	counters := u.call(id).bridge.Speech()
	return simultaneous.Activity{ToUser: counters.ToAccess.LastSeen, FromUser: counters.ToCore.LastSeen}
}
