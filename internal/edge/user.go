package edge

import (
	"slices"
	"time"

	"github.com/pocedge/pocedge/internal/edge/call"
	"github.com/pocedge/pocedge/internal/edge/registrar"
	"github.com/pocedge/pocedge/internal/edge/talk"
	"github.com/pocedge/pocedge/presession"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/simultaneous"
	"github.com/pocedge/pocedge/sip"
)

// user is everything of one address of record. It exists while it holds anything.
type user struct {
	registrar.Record
	edge      *Edge
	id        sip.URI
	sessions  []*call.Session // oldest first
	calls     []*activeCall
	waiting   []*waitingCall
	selection simultaneous.User
	counted   counts // the user's part of the edge's

	// timer is armed for due, which is the earliest deadline of all the user's machines.
	timer *sip.Timer
	due   time.Time
	// These two change nothing that is stored, and so need no step.
	selectionTimer, keepAliveTimer *sip.Timer
}

// activeCall is a call that has not ended, with what the relay does for it.
type activeCall struct {
	*call.Call
	user   *user
	bridge *proxy.Bridge // nil until both legs have ports
	floor  talk.Floor
	// preferences are the handset's latest, to tell a change from a repeat.
	preferences simultaneous.Preferences
	restarts    int
	lastStored  proxy.Counters
}

func (e *Edge) checkUser(id sip.URI) error {
	return e.limits.CheckUser(id, e.users[id] != nil, len(e.users))
}

// call returns one that has not ended, or nil.
func (u *user) call(id simultaneous.CallID) *activeCall {
	if i := slices.IndexFunc(u.calls, func(c *activeCall) bool { return c.ID == id }); i >= 0 {
		return u.calls[i]
	}
	return nil
}

// sessionsIn returns the sessions in a state, newest first: after a handset
// restarts, its old session lingers until the session timer finds it dead.
func (u *user) sessionsIn(state presession.State) (sessions []*call.Session) {
	for _, s := range slices.Backward(u.sessions) {
		if s.Machine.State == state {
			sessions = append(sessions, s)
		}
	}
	return sessions
}

func (u *user) accessLegs() (legs []*call.Leg) {
	for _, s := range u.sessions {
		legs = append(legs, s.Leg)
	}
	for _, c := range u.calls {
		if c.Session == nil {
			legs = append(legs, c.Access)
		}
	}
	return legs
}
