// Package store keeps the edge's records across a restart.
package store

// Format is the version of what this release stores. A release opens its own
// format and every earlier one, and refuses a later one.
const Format = 2

// Key names a record.
type Key string

// UserPrefix and an address of record are the key of a user.
const UserPrefix = "user/"

// IdleMark is the first byte of an idle record: one that an edge can begin to serve without.
// A key moves between idle and not as it is rewritten. No record of format 1 is idle.
const IdleMark byte = 0x02

// IsIdle reports whether a value is that of an idle record.
func IsIdle(value []byte) bool { return len(value) > 0 && value[0] == IdleMark }

// Changes are new values by key. A nil value deletes the record.
type Changes map[Key][]byte

// Store is a durable map. Load, Write and Close are called one at a time. Idle and
// LoadIdle may be called at any time, and their values are the caller's to keep but not to change.
type Store interface {
	// Load calls visit for each record that is not idle, in a time that does not depend
	// on how many are. The value is valid only during the call.
	Load(visit func(Key, []byte) error) error
	// Idle returns the record of a key if it is idle, and otherwise nil. It does not wait for a write.
	Idle(Key) ([]byte, error)
	// LoadIdle calls visit, which may block, for each idle record. One that is written meanwhile
	// may be visited in any of its versions, or not at all. Each of the others is visited once.
	LoadIdle(visit func(Key, []byte) error) error
	// Write makes all the changes or none, and returns once they would outlive the process.
	// The store may keep the values, so they must never be changed.
	Write(Changes) error
	Close() error
}
