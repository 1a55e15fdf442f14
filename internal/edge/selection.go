package edge

import (
	"slices"

	"github.com/pocedge/pocedge/internal/negotiate"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/simultaneous"
)

var gates = map[simultaneous.Verdict]proxy.Gate{
	simultaneous.Heard: proxy.Open, simultaneous.Muted: proxy.Closed, simultaneous.Watch: proxy.Watch,
}

// updateSelection enters a call among those that the user may hear, or notes its new preferences.
func (c *call) updateSelection() {
	u, now := c.user, c.user.edge.loop.Now()
	var preferences simultaneous.Preferences
	preferences.Primary, preferences.Locked = negotiate.Preferences(c.access.Theirs.Media)
	switch {
	case !c.relaying:
		u.setGates(u.selection.Add(now, c.ID, preferences))
	case preferences != c.Preferences:
		u.setGates(u.selection.Prefer(now, c.ID, preferences))
	}
	c.Preferences = preferences
}

func (c *call) takeFloor(event proxy.FloorEvent) {
	if u := c.user; c.relaying {
		c.followFloor(event.From, event.Message)
		u.setGates(u.selection.Floor(u.edge.loop.Now(), c.ID, event.Message.Type()))
	}
}

func (c *call) takeSpeech() {
	if u := c.user; c.relaying {
		u.setGates(u.selection.Speech(u.edge.loop.Now(), c.ID))
	}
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
	counters := u.call(id).bridge.Counters()
	return simultaneous.Activity{ToUser: counters.ToAccess.LastSeen, FromUser: counters.ToCore.LastSeen}
}

// call returns a call that the selection knows.
func (u *user) call(id simultaneous.CallID) *call {
	return u.calls[slices.IndexFunc(u.calls, func(c *call) bool { return c.ID == id })]
}
