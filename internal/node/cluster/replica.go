package cluster

import (
	"bytes"
	"errors"
	"maps"
	"time"

	"github.com/pocedge/pocedge/internal/node/store"
)

var errChanged = errors.New("the records went back in time while they were read")

// scansPerFollow is how many parts a download reads between two looks at the log, which would not last to its end.
const scansPerFollow = 20

// replica is a process's own copy of its node's records. It lets a standby take
// over without a download, and either process refill a Redis that has lost them.
type replica struct {
	records *records // nil until they have been read
	// fence and version are Redis's, when the copy last agreed with it.
	fence, version serial
	checked        time.Time // when Redis last had nothing newer
	ahead          bool      // it has changes that Redis may lack
}

// follow brings the copy up to the lease's version. It stays as it is if Redis has gone back in time.
func (r *replica) follow(k keyspace, l lease) error {
	overruled := l.state == current && l.inSync() && (r.ahead || l.fence != r.fence && l.version < r.version)
	switch {
	case r.records == nil, overruled, r.ahead && l.version > r.version:
		return r.reload(k, l)
	case l.version < r.version:
		return nil
	}
	err := r.catchUp(k, l)
	if isStale(err) {
		return r.reload(k, l)
	}
	return err
}

// catchUp applies nothing until it has all, since one write may take several entries of the log.
func (r *replica) catchUp(k keyspace, l lease) error {
	version, all := r.version, store.Changes{}
	for version < l.version {
		next, changes, err := k.changes(version)
		if err != nil {
			return err
		} else if next == version {
			return errChanged
		}
		maps.Copy(all, changes)
		version = next
	}
	r.records.apply(all)
	r.fence, r.version = l.fence, version
	return nil
}

func (r *replica) reload(k keyspace, l lease) error {
	fresh, err := download(k, l, r.records)
	if isStale(err) { // the owner has written its first records meanwhile, or all of them again
		if l, err = k.readLease(); err == nil {
			fresh, err = download(k, l, r.records)
		}
	}
	if err == nil {
		*r = fresh
	}
	return err
}

// download reads every record. What changes meanwhile is in the log, and is read again.
func download(k keyspace, l lease, old *records) (replica, error) {
	r := replica{records: newRecords(), version: l.version}
	for cursor, scans := uint64(0), 1; ; scans++ {
		part, next, err := k.scan(cursor)
		if err != nil {
			return r, err
		}
		for key, value := range part {
			if old != nil && store.IsIdle(value) && bytes.Equal(old.idle[key], value) {
				part[key] = old.idle[key] // so that two copies do not need twice the memory
			}
		}
		r.records.apply(part)
		if cursor = next; cursor != 0 && scans%scansPerFollow != 0 {
			continue
		}
		if l, err = k.readLease(); err != nil {
			return r, err
		} else if l.version < r.version {
			return r, errChanged
		}
		if err := r.catchUp(k, l); err != nil || cursor == 0 {
			return r, err
		}
	}
}
