// Package record is a user as bytes: the form in which every user is stored, and in which an idle one is kept in memory.
//
// Format 2 is what fields.go lists, written as coder.go says:
//
//	mark   store.IdleMark, or busyMark for a user with a call
//	group  the user
//	group  for each call, its counts of packets and bursts
//
// A record that begins with '{' is of format 1: the JSON of these types, with all that they hold.
package record

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"time"

	"github.com/pocedge/pocedge/internal/edge/call"
	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/internal/edge/registrar"
	"github.com/pocedge/pocedge/internal/edge/talk"
	"github.com/pocedge/pocedge/internal/node/store"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/simultaneous"
	"github.com/pocedge/pocedge/sip"
)

const (
	busyMark  = store.IdleMark + 1
	portsMark = store.IdleMark + 2
)

// Format 1 is read by the names in these types, so a field that is renamed keeps its old name in a tag.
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
		Bridge            *proxy.BridgeState `json:",omitempty"` // nil while the call is being set up
		Talk              [2]talk.Tally
		Restarts          int
	}
)

// Append adds a user's record to a buffer.
func Append(buffer []byte, u *User) []byte {
	mark := store.IdleMark
	if len(u.Calls) > 0 {
		mark = busyMark
	}
	c := newWriter(append(buffer, mark))
	defer c.release()
	c.record(u)
	return c.out
}

// Decode reads a record of either format, and keeps no reference to it. The times of format 2 get the monotonic
// clock of the anchor, so that setting the system's clock after the anchor was read moves no deadline.
func Decode(record []byte, anchor time.Time) (u User, err error) {
	switch {
	case isJSON(record):
		err = json.Unmarshal(record, &u)
	case isBinary(record):
		c := newReader(string(record[1:]), anchor)
		defer c.release()
		c.record(&u)
		err = c.err
	default:
		err = errors.New("it is of no known format")
	}
	if err != nil {
		return u, err
	}
	return u, u.check()
}

func (u *User) check() error {
	if u.ID == "" {
		return errors.New("it names no user")
	}
	for _, c := range u.Calls {
		if c.Access == nil && (c.Session < 0 || c.Session >= len(u.Sessions)) {
			return errors.New("a call has no session")
		}
	}
	return nil
}

func isJSON(record []byte) bool { return len(record) > 0 && record[0] == '{' }

func isBinary(record []byte) bool {
	return len(record) > 0 && (record[0] == store.IdleMark || record[0] == busyMark)
}

// IsIdleJSON tells, without decoding it, whether a record of format 1 is that of a user who has no call.
func IsIdleJSON(record []byte) bool {
	return isJSON(record) && !bytes.Contains(record, []byte(`"Calls":`))
}

// Lasting returns a record without its counts of packets and bursts, which change all the time.
func Lasting(record []byte) []byte {
	if isBinary(record) {
		if length, n := binary.Uvarint(record[1:]); n > 0 && length <= uint64(len(record)-1-n) {
			return record[:1+n+int(length)]
		}
	}
	return record
}
