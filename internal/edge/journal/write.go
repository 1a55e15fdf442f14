package journal

import (
	"github.com/pocedge/pocedge/internal/node/store"
	"github.com/pocedge/pocedge/sip"
)

func (j *Journal) schedule() {
	if !j.busy && len(j.dirty)+len(j.charges.dirty)+len(j.waiting) > 0 {
		j.busy = true
		j.config.Loop.Post(j.flush)
	}
}

func (j *Journal) flush() {
	changes, waiting := j.collect(), j.waiting
	if j.waiting = nil; len(changes) == 0 {
		j.done(waiting, nil)
		return
	}
	j.writes++
	j.writer.Go(func() {
		err := j.config.Store.Write(changes)
		j.config.Loop.Post(func() { j.done(waiting, err) })
	})
}

// collect makes the next group of all that is dirty.
func (j *Journal) collect() store.Changes {
	changes := store.Changes{}
	j.charges.collect(changes)
	j.inFlight, j.dirty = j.dirty, map[sip.URI]struct{}{}
	for id := range j.inFlight {
		key := store.Key(store.UserPrefix + id)
		old, stored := j.written[id]
		if value := j.config.Record(id); value != nil {
			if sum := digest(j.seed, value); !stored || sum != old {
				changes[key], j.written[id] = value, sum
			}
		} else if stored {
			changes[key] = nil
			delete(j.written, id)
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
		j.busy, j.inFlight = false, nil
		j.charges.pass()
		j.schedule()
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
}
