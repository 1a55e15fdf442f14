package edge

import (
	"encoding/json"
	"slices"

	"github.com/pocedge/pocedge/internal/edge/call"
	"github.com/pocedge/pocedge/internal/edge/journal"
	"github.com/pocedge/pocedge/sip"
)

// record returns what the journal is to store of a user, or nil if the user is gone.
func (e *Edge) record(id sip.URI) []byte {
	u := e.users[id]
	if u == nil {
		return nil
	}
	stored := journal.User{ID: u.id, Record: u.Record}
	for _, s := range u.sessions {
		stored.Sessions = append(stored.Sessions, journal.Session{SessionRecord: s.SessionRecord, Leg: storedLeg(s.Leg)})
	}
	for _, c := range u.calls {
		stored.Calls = append(stored.Calls, c.stored())
	}
	record, _ := json.Marshal(stored) // plain data cannot fail
	return record
}

func storedLeg(l *call.Leg) journal.Leg {
	stored := journal.Leg{Record: l.Record, State: l.State}
	if media := portsOf(&l.Machine).media; media != nil {
		stored.Media, stored.Ours = new(media.State()), *l.Placed(&l.Ours)
	}
	return stored
}

func (c *activeCall) stored() journal.Call {
	stored := journal.Call{Record: c.Record, Core: storedLeg(c.Core), Preferences: c.preferences, Talk: c.floor.Tallies, Restarts: c.restarts}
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
