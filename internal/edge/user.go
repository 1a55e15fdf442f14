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
	*awake // nil while the user is dormant; see dormant.go
	edge   *Edge
	id     sip.URI

	// record is the latest that was encoded. With ports, those of its sessions, it is all of a dormant user.
	record []byte
	ports  []*ports

	// timer is armed for due, which is the earliest deadline of all the user's machines.
	timer     *sip.Timer
	due       time.Time
	keepAlive *keepAlive // nil unless the user is behind NAT
	restarted bool       // its CSeq numbers have yet to jump
}

// awake is a user's machines.
type awake struct {
	registrar.Record
	sessions  []*call.Session // oldest first
	calls     []*activeCall
	waiting   []*waitingCall
	selection simultaneous.User
	// selectionTimer changes nothing that is stored, and so needs no step.
	selectionTimer *sip.Timer

	unanswered int  // requests whose responses a machine waits for
	drowsy     bool // it is among the edge's

	// The user's part of the edge's counts, and of the journal's.
	counted      counts
	countedPorts []uint16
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

// find returns a user, awake until the current event is over, or nil if there is none.
func (e *Edge) find(id sip.URI) *user {
	u := e.users[id]
	if u == nil {
		if stored := e.journal.Fetch(id); stored != nil {
			e.restoreIdle(id, stored)
			return e.users[id]
		}
		return nil
	}
	return u.rouse()
}

func (e *Edge) checkUser(id sip.URI) error {
	return e.limits.CheckUser(id, e.find(id) != nil, len(e.users))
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

func (u *user) legs() []*call.Leg {
	legs := u.accessLegs()
	for _, c := range u.calls {
		legs = append(legs, c.Core)
	}
	return legs
}
