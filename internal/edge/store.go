package edge

import (
	"bytes"
	"slices"
	"time"

	"github.com/pocedge/pocedge/internal/edge/call"
	"github.com/pocedge/pocedge/internal/edge/record"
	"github.com/pocedge/pocedge/sip"
)

// These let the changes of one call, or of a few, share a write; see journal.Pace.
const (
	writeSpacing = 4 * time.Millisecond
	writeDelay   = 25 * time.Millisecond
)

// scratch is what encoding uses over and over.
type scratch struct {
	user   record.User
	buffer []byte
}

// record returns what the journal is to store of a user, or nil if the user is gone.
func (e *Edge) record(id sip.URI) []byte {
	switch u := e.users[id]; {
	case u == nil:
		return nil
	case u.awake == nil:
		return u.record
	default:
		return u.encode()
	}
}

// encode returns the same slice for as long as the user stays the same, so that the store can share it.
func (u *user) encode() []byte {
	stored, buffer := &u.edge.scratch.user, &u.edge.scratch.buffer
	*stored = record.User{ID: u.id, Record: u.Record, Sessions: stored.Sessions[:0], Calls: stored.Calls[:0]}
	for _, s := range u.sessions {
		stored.Sessions = append(stored.Sessions, record.Session{SessionRecord: s.SessionRecord, Leg: storedLeg(s.Leg)})
	}
	for _, c := range u.calls {
		stored.Calls = append(stored.Calls, c.stored())
	}
	if *buffer = record.Append((*buffer)[:0], stored); !bytes.Equal(*buffer, u.record) {
		u.record = bytes.Clone(*buffer)
	}
	return u.record
}

func storedLeg(l *call.Leg) record.Leg {
	stored := record.Leg{Record: l.Record, State: l.State}
	if media := portsOf(&l.Machine).media; media != nil {
		stored.Media = new(media.State())
	}
	return stored
}

func (c *activeCall) stored() record.Call {
	stored := record.Call{Record: c.Record, Core: storedLeg(c.Core), Preferences: c.preferences, Talk: c.floor.Tallies, Restarts: c.restarts}
	if stored.Rank, _ = c.rank(); c.Session != nil {
		stored.Session = slices.Index(c.user.sessions, c.Session)
	} else {
		stored.Access = new(storedLeg(c.Access))
	}
	if c.Media == call.Relaying {
		stored.Bridge = new(c.bridge.State())
	}
	for _, s := range c.Subscriptions {
		stored.Subscriptions = append(stored.Subscriptions, s.SubscriptionRecord)
	}
	return stored
}
