package journal

import (
	"bytes"
	"hash/maphash"
	"strings"

	"github.com/pocedge/pocedge/internal/edge/call"
	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/internal/edge/registrar"
	"github.com/pocedge/pocedge/internal/edge/talk"
	"github.com/pocedge/pocedge/internal/node/store"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/simultaneous"
	"github.com/pocedge/pocedge/sip"
)

// These types, as JSON and with all that they hold, are the stored format. A field may be
// added; one that is renamed or changes its meaning needs a new store.Format and a migration.
type (
	// User is everything of one address of record.
	User struct {
		ID sip.URI
		registrar.Record
		Sessions []Session `json:",omitempty"`
		Calls    []Call    `json:",omitempty"`
	}

	// Session is a pre-established session.
	Session struct {
		call.SessionRecord
		Leg Leg
	}

	// Leg is a dialog with its ports.
	Leg struct {
		leg.Record
		State leg.State
		Media *proxy.LegState `json:",omitempty"`
	}

	// Call is a call that has not ended.
	Call struct {
		call.Record
		Session       int  // an index into Sessions, unless Access is set
		Access        *Leg `json:",omitempty"`
		Core          Leg
		Subscriptions []call.SubscriptionRecord `json:"Watches,omitempty"`
		// Preferences are the handset's latest. Rank is how they count, since a later call can take them over.
		Preferences, Rank simultaneous.Preferences
		// digest relies on the order of these three.
		Bridge   *proxy.BridgeState `json:",omitempty"` // nil while the call is being set up
		Talk     [2]talk.Tally
		Restarts int
	}
)

// IsIdleUser tells, without decoding it, whether a record is that of a user who has no call.
func IsIdleUser(key store.Key, record []byte) bool {
	return strings.HasPrefix(string(key), store.UserPrefix) && !bytes.Contains(record, []byte(`"Calls":`))
}

// digest tells whether a record has changed. It passes over each call's counts of packets and
// bursts, which change all the time. They are stored along with other changes, and at the end.
func digest(seed maphash.Seed, record []byte) uint64 {
	var h maphash.Hash
	for h.SetSeed(seed); len(record) > 0; {
		state, counts, _ := bytes.Cut(record, []byte(`"flows":`))
		_, _ = h.Write(state) // it cannot fail
		_, record, _ = bytes.Cut(counts, []byte(`"Restarts":`))
	}
	return h.Sum64()
}
