package edge

import (
	"encoding/json"
	"fmt"
	"hash/maphash"
	"strings"
	"sync"
	"time"

	"github.com/pocedge/pocedge/internal/node/store"
	"github.com/pocedge/pocedge/internal/observe/charging"
	"github.com/pocedge/pocedge/sip"
)

const (
	userPrefix = store.UserPrefix
	writeRetry = time.Second
	// maxWaiting messages held for the store show that the disk cannot keep up.
	maxWaiting = 10_000
)

// journal writes changed users to the store, and holds back the messages that
// rely on those changes. One write is under way at a time, off the loop, and
// whatever changes meanwhile is grouped into the next.
//
// Its methods do nothing on a nil journal, which is an edge without a store.
type journal struct {
	edge  *Edge
	store store.Store
	seed  maphash.Seed
	// written has a hash of each stored record, so that what did not change is not written.
	written map[sip.URI]uint64
	dirty   map[sip.URI]struct{}
	waiting []func(stored bool)
	charges charges

	busy     bool // a flush is queued, or its write is under way or waits for a retry
	inFlight map[sip.URI]struct{}
	writer   sync.WaitGroup
	writes   uint64
	failure  error
}

func newJournal(e *Edge, s store.Store) *journal {
	j := &journal{edge: e, store: s, seed: maphash.MakeSeed(), written: map[sip.URI]uint64{}, dirty: map[sip.URI]struct{}{}}
	j.charges.dirty = map[string]charging.Record{}
	return j
}

// load reads the records that wanted picks.
func (j *journal) load(wanted func(store.Key, []byte) bool) (users []storedUser, err error) {
	err = j.store.Load(func(key store.Key, value []byte) error {
		if !wanted(key, value) {
			return nil
		}
		if strings.HasPrefix(string(key), chargePrefix) {
			return j.charges.load(key, value)
		} else if !strings.HasPrefix(string(key), userPrefix) {
			return nil
		}
		var u storedUser
		if err := json.Unmarshal(value, &u); err != nil {
			return fmt.Errorf("the store is damaged: record %.80q: %w", key, err)
		}
		j.written[u.ID], users = maphash.Bytes(j.seed, value), append(users, u)
		return nil
	})
	return users, err
}

// touch notes that a user's record may have changed in the current event.
func (u *user) touch() {
	if j := u.edge.journal; j != nil {
		j.dirty[u.id] = struct{}{}
		j.schedule()
	}
}

// commit calls send once everything up to the end of the current event is stored.
func (j *journal) commit(send func(stored bool)) {
	if j.failure != nil { // standing calls go on
		j.edge.loop.Post(func() { send(false) })
		return
	}
	j.waiting = append(j.waiting, send)
	j.schedule()
}

func (j *journal) behind() bool { return j != nil && len(j.waiting) > maxWaiting }

func (j *journal) schedule() {
	if !j.busy && len(j.dirty)+len(j.charges.dirty)+len(j.waiting) > 0 {
		j.busy = true
		j.edge.loop.Post(j.flush)
	}
}

func (j *journal) flush() {
	changes, waiting := j.collect(), j.waiting
	if j.waiting = nil; len(changes) == 0 {
		j.done(waiting, nil)
		return
	}
	j.writes++
	j.writer.Go(func() {
		err := j.store.Write(changes)
		j.edge.loop.Post(func() { j.done(waiting, err) })
	})
}

func (j *journal) collect() store.Changes {
	changes := store.Changes{}
	j.charges.collect(changes)
	j.inFlight, j.dirty = j.dirty, map[sip.URI]struct{}{}
	for id := range j.inFlight {
		key := store.Key(userPrefix + id)
		old, stored := j.written[id]
		if u := j.edge.users[id]; u != nil {
			value, _ := json.Marshal(u.stored()) // plain data cannot fail
			if sum := maphash.Bytes(j.seed, value); !stored || sum != old {
				changes[key], j.written[id] = value, sum
			}
		} else if stored {
			changes[key] = nil
			delete(j.written, id)
		}
	}
	return changes
}

func (j *journal) done(waiting []func(bool), err error) {
	e := j.edge
	switch {
	case err != nil && j.failure == nil:
		e.log.Error("cannot store the state; new work is refused and standing calls go on", "error", err)
	case err == nil && j.failure != nil:
		e.log.Info("the state is stored again")
	}
	if j.failure = err; err != nil {
		j.redo()
		waiting, j.waiting = append(waiting, j.waiting...), nil
		e.loop.After(writeRetry, j.flush)
	} else {
		j.busy, j.inFlight = false, nil
		j.passCharges()
		j.schedule()
	}
	for _, send := range waiting {
		e.loop.Post(func() { send(err == nil) }) // each an event, so that a fault in one loses no other
	}
}

// redo forgets that the last group was written.
func (j *journal) redo() {
	for id := range j.inFlight {
		j.dirty[id], j.written[id] = struct{}{}, 0
	}
	j.inFlight = nil
	j.charges.redo()
}

// settle lets out the messages that wait for the store.
func (j *journal) settle() {
	if j != nil {
		settled := make(chan struct{})
		j.edge.loop.Do(func() { j.commit(func(bool) { close(settled) }) })
		select {
		case <-settled:
		case <-j.edge.background.Done(): // closed already
		}
	}
}

func (j *journal) wait() {
	if j != nil {
		j.writer.Wait()
	}
}

// finish, once the loop has stopped, writes what is left and the calls' final counts.
func (j *journal) finish() error {
	if j == nil || j.edge.closed {
		return nil
	}
	j.wait()
	j.redo()
	for id, u := range j.edge.users {
		for _, c := range u.calls {
			c.endBurst()
			j.dirty[id] = struct{}{}
		}
	}
	if err := j.store.Write(j.collect()); err != nil {
		return err
	}
	return j.finishCharges()
}
