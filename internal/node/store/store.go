// Package store keeps the edge's records across a restart.
package store

// Format is the version of what this release stores. A release opens its own
// format and every earlier one, and refuses a later one.
const Format = 1

// Key names a record.
type Key string

// UserPrefix and an address of record are the key of a user.
const UserPrefix = "user/"

// Changes are new values by key. A nil value deletes the record.
type Changes map[Key][]byte

// Store is a durable map. Its methods are called one at a time.
type Store interface {
	// Load calls visit for each record. The value is valid only during the call.
	Load(visit func(Key, []byte) error) error
	// Write makes all the changes or none, and returns once they would outlive the process.
	Write(Changes) error
	Close() error
}
