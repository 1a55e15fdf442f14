package edge

import (
	"slices"

	"github.com/pocedge/pocedge/internal/edge/negotiate"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/simultaneous"
	"github.com/pocedge/pocedge/tbcp"
)

var gates = map[simultaneous.Verdict]proxy.Gate{
	simultaneous.Heard: proxy.Open, simultaneous.Muted: proxy.Closed, simultaneous.Watch: proxy.Watch,
}

// updateSelection enters a call among those that the user may hear, or notes its new preferences.
func (c *call) updateSelection() {
	u, now := c.user, c.user.edge.loop.Now()
	var preferences simultaneous.Preferences
	if c.access.agreement().HasSpeech() { // or its lock would silence the others for nothing
		preferences.Primary, preferences.Locked = negotiate.Preferences(c.access.Theirs.Media)
	}
	switch {
	case !c.relaying:
		u.setGates(u.selection.Add(now, c.ID, preferences))
	case preferences != c.Preferences:
		u.setGates(u.selection.Prefer(now, c.ID, preferences))
	}
	c.Preferences = preferences
}

// takeFloor follows the call's main floor. It selects only if it is for speech, and a handset only by giving it up.
func (c *call) takeFloor(event proxy.FloorEvent, speech bool) {
	if !c.relaying {
		return
	}
	c.followFloor(event.From, event.Message)
	if u, t := c.user, event.Message.Type(); speech && (event.From == proxy.Core || t == tbcp.TypeRelease) {
		u.setGates(u.selection.Floor(u.edge.loop.Now(), c.ID, t))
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
	counters := u.call(id).bridge.Speech()
	return simultaneous.Activity{ToUser: counters.ToAccess.LastSeen, FromUser: counters.ToCore.LastSeen}
}

// call returns a call that the selection knows.
func (u *user) call(id simultaneous.CallID) *call {
	return u.calls[slices.IndexFunc(u.calls, func(c *call) bool { return c.ID == id })]
}
