package cluster

import "github.com/pocedge/pocedge/internal/node/store"

// One command carries about this many records, or bytes of them, so that none holds Redis up.
const partRecords, partBytes = 500, 1 << 20

// records are all of a node's. The idle ones are kept apart, so that a take-over need not pass over them.
type records struct{ busy, idle store.Changes }

func newRecords() *records { return &records{store.Changes{}, store.Changes{}} }

func (r *records) count() int {
	if r == nil {
		return 0
	}
	return len(r.busy) + len(r.idle)
}

// apply shares the values, and changes the maps in place, which Term.walk relies on.
func (r *records) apply(changes store.Changes) {
	for key, value := range changes {
		switch {
		case value == nil:
			delete(r.busy, key)
			delete(r.idle, key)
		case store.IsIdle(value):
			delete(r.busy, key)
			r.idle[key] = value
		default:
			delete(r.idle, key)
			r.busy[key] = value
		}
	}
}

func fitsOneCommand(changes store.Changes) bool {
	size := 0
	for _, value := range changes {
		size += len(value)
	}
	return len(changes) <= partRecords && size <= partBytes
}

// eachPart divides changes among commands. It stops at the first error.
func eachPart(changes store.Changes, use func(store.Changes) error) error {
	part, size := store.Changes{}, 0
	for key, value := range changes {
		if part[key], size = value, size+len(value); len(part) == partRecords || size >= partBytes {
			if err := use(part); err != nil {
				return err
			}
			part, size = make(store.Changes, len(part)), 0
		}
	}
	if len(part) == 0 {
		return nil
	}
	return use(part)
}
