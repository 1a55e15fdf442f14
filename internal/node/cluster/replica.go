package cluster

import (
	"errors"
	"time"

	"github.com/pocedge/pocedge/internal/node/store"
)

var errChanged = errors.New("the records went back in time while they were read")

// replica is a process's own copy of its node's records. It lets a standby take
// over without a download, and either process refill a Redis that has lost them.
type replica struct {
	records store.Changes // nil until they have been read
	// fence and version are Redis's, when the copy last agreed with it.
	fence, version serial
	checked        time.Time // when Redis last had nothing newer
	ahead          bool      // it has changes that Redis may lack
}

func (r *replica) apply(changes store.Changes) {
	for key, value := range changes {
		if value == nil {
			delete(r.records, key)
		} else {
			r.records[key] = value
		}
	}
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

func (r *replica) catchUp(k keyspace, l lease) error {
	for r.version < l.version {
		version, changes, err := k.changes(r.version)
		if err != nil {
			return err
		} else if version == r.version {
			return errChanged
		}
		r.apply(changes)
		r.version = version
	}
	r.fence = l.fence
	return nil
}

func (r *replica) reload(k keyspace, l lease) error {
	records, err := k.scan()
	if err != nil {
		return err
	}
	// What changed under the scan is in the log, which the next follow reads.
	if after, err := k.readLease(); err != nil {
		return err
	} else if after.version < l.version {
		return errChanged
	}
	*r = replica{records: records, fence: l.fence, version: l.version}
	return nil
}
