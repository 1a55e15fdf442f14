package edge

import (
	"slices"

	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/simultaneous"
	"github.com/pocedge/pocedge/sip"
)

// These types, as JSON, are the stored format. A field may be added; one that is
// renamed or changes its meaning needs a new store.Format and a migration.

type storedUser struct {
	ID sip.URI
	userRecord
	Sessions []storedSession `json:",omitempty"`
	Calls    []storedCall    `json:",omitempty"`
}

type storedSession struct {
	sessionRecord
	Leg storedLeg
}

type storedLeg struct {
	legRecord
	State legState
	Media *proxy.LegState `json:",omitempty"`
}

type storedCall struct {
	callRecord
	Session int        // an index into Sessions, unless Access is set
	Access  *storedLeg `json:",omitempty"`
	Core    storedLeg
	Bridge  *proxy.BridgeState `json:",omitempty"` // nil while the call is being set up
	// Rank is Preferences as they count, since a later call can take them over.
	Rank    simultaneous.Preferences
	Watches []storedWatch `json:",omitempty"`
}

type storedWatch struct {
	Side              proxy.Side
	Dialog            *sip.Dialog `json:",omitempty"` // nil for the leg's own
	Event, ID, Passed string
}

func (u *user) stored() storedUser {
	stored := storedUser{ID: u.id, userRecord: u.userRecord}
	for _, s := range u.sessions {
		stored.Sessions = append(stored.Sessions, storedSession{s.sessionRecord, s.leg.stored()})
	}
	for _, c := range u.calls {
		stored.Calls = append(stored.Calls, c.stored())
	}
	return stored
}

func (l *leg) stored() storedLeg {
	stored := storedLeg{legRecord: l.legRecord, State: l.state}
	if l.media != nil {
		stored.Media, stored.Ours = new(l.media.State()), *l.placed(&l.Ours)
	}
	return stored
}

func (c *call) stored() storedCall {
	stored := storedCall{callRecord: c.callRecord, Core: c.core.stored()}
	if c.session != nil {
		stored.Session = slices.Index(c.user.sessions, c.session)
	} else {
		stored.Access = new(c.access.stored())
	}
	if c.relaying {
		stored.Bridge = new(c.bridge.State())
	}
	for _, ranked := range c.user.selection.Calls {
		if ranked.ID == c.ID {
			stored.Rank = ranked.Preferences
		}
	}
	for _, w := range c.watches {
		watch := storedWatch{Side: w.subscriber.side.name, Event: w.event, ID: w.id, Passed: w.passed}
		if w.dialog != &w.subscriber.Dialog {
			watch.Dialog = w.dialog
		}
		stored.Watches = append(stored.Watches, watch)
	}
	return stored
}
