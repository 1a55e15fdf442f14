package journal

import (
	"hash/maphash"
	"time"

	"github.com/pocedge/pocedge/internal/edge/record"
	"github.com/pocedge/pocedge/internal/node/store"
	"github.com/pocedge/pocedge/sip"
)

// digest tells whether a record has changed.
func (j *Journal) digest(value []byte) uint64 { return maphash.Bytes(j.seed, record.Lasting(value)) }

func (j *Journal) flush() {
	changes, waiting := j.collect(), j.waiting
	if j.waiting = nil; len(changes) == 0 {
		j.done(waiting, nil)
		return
	}
	j.writes, j.lastWrite = j.writes+1, time.Now()
	j.writer.Go(func() {
		err := j.config.Store.Write(changes)
		j.config.Loop.Post(func() { j.done(waiting, err) })
	})
}

// collect makes the next group of all that is dirty.
func (j *Journal) collect() store.Changes {
	changes := store.Changes{}
	j.charges.collect(changes)
	j.ports.collect(changes)
	j.aliases.collect(changes)
	j.inFlight, j.dirty = j.dirty, map[sip.URI]struct{}{}
	for id := range j.inFlight {
		key := store.Key(store.UserPrefix + id)
		old, stored := j.written[id]
		if value := j.config.Record(id); value != nil {
			if sum := j.digest(value); !stored || sum != old {
				changes[key], j.written[id] = value, sum
			}
		} else if stored {
			changes[key] = nil
			if delete(j.written, id); j.HasUnread() {
				j.backlog.deleted[id] = struct{}{}
			}
		}
	}
	return changes
}

func (j *Journal) done(waiting []func(bool), err error) {
	loop, log := j.config.Loop, j.config.Log
	switch {
	case err != nil && j.failure == nil:
		log.Error("cannot store the state; new work is refused and standing calls go on", "error", err)
	case err == nil && j.failure != nil:
		log.Info("the state is stored again")
	}
	if j.failure = err; err != nil {
		j.redo()
		waiting, j.waiting = append(waiting, j.waiting...), nil
		loop.After(writeRetry, j.flush)
	} else {
		j.busy, j.inFlight, j.ports.inFlight, j.aliases.inFlight = false, nil, false, nil
		j.charges.pass()
		j.scheduleSoon()
	}
	for _, send := range waiting {
		loop.Post(func() { send(err == nil) }) // each an event, so that a fault in one loses no other
	}
}

// redo forgets that the last group was written.
func (j *Journal) redo() {
	for id := range j.inFlight {
		j.dirty[id], j.written[id] = struct{}{}, 0
	}
	j.inFlight = nil
	j.charges.redo()
	j.ports.redo()
	j.aliases.redo()
}
