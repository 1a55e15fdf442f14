package cluster

import (
	"maps"
	"time"

	"github.com/pocedge/pocedge/internal/node/store"
)

// More than maxBacklog changes, as after a long outage, would hold Redis up if a claim had to finish their write.
const maxBacklog = 25_000

// writer is the one goroutine that writes for a term.
type writer struct {
	*Term
	fence serial // 0 while the term is provisional
	last  serial // the latest version tried; none is used twice
	// rewriting is set while Redis has other records than those that pending applies to.
	rewriting bool
	// answered is set while Redis answers. Only then do writes wait for it, so that an outage costs one wait.
	answered  bool
	announced time.Time
}

func (w *writer) run() {
	ticker := time.NewTicker(renewInterval)
	defer ticker.Stop()
	for !w.ended() {
		err := w.step()
		if w.answered = err == nil; isFenced(err) || isNewer(err) {
			w.end(errFenced)
		}
		if w.ended() {
			return
		}
		wake := w.wake
		if w.report(err); err != nil || w.fence == 0 {
			wake = nil
		}
		select {
		case <-wake:
		case <-ticker.C:
		case <-w.lost:
		}
	}
}

func (w *writer) step() (err error) {
	if w.fence == 0 {
		if err := w.acquireFence(); err != nil || w.fence == 0 {
			return err
		}
	}
	w.mu.Lock()
	w.rewriting = w.rewriting || len(w.pending) > maxBacklog
	w.mu.Unlock()
	if !w.rewriting {
		if err = w.flush(); isStale(err) {
			w.log.Warn("Redis has lost records; writing them all again")
			w.rewriting = true
			w.status.update(func(s *status) { s.recovered = time.Now() })
		}
	}
	if w.rewriting {
		if err = w.rewrite(); err == nil {
			err = w.flush()
		}
	}
	if err != nil || time.Since(w.announced) < renewInterval/2 {
		return err
	}
	w.announced = time.Now()
	nodes, err := w.keys.announce(w.fence)
	w.updatePeers(nodes)
	return err
}

// acquireFence gets a fencing number for a term that began while Redis was away.
// If another owner went on after the copy was checked, it was this host that was
// cut off, and Redis has the better records.
func (w *writer) acquireFence() error {
	l, err := w.keys.readLease()
	switch {
	case err != nil:
		return err
	case l.fence != 0 && l.age < time.Since(w.replica.checked)-syncWindow && (l.version > w.replica.version || !l.expired()):
		w.end(errFenced)
	case w.status.reachableFor() > leaseTimeout: // time enough for an owner that lives to find Redis again
		w.fence, _, err = w.claim()
		w.last, w.replica.checked = w.fence, time.Now() // a claim whose answer is lost is no sign of another owner
		w.status.update(func(s *status) { s.fence = w.fence })
	}
	return err
}

// flush sends what is pending, which may be nothing, and thereby renews the lease.
func (w *writer) flush() error {
	r := renewal{w.keys.clock.now(), w.answered}
	w.mu.Lock()
	changes, upTo, count := w.takePending(), w.writes, w.records.count()
	if r.synchronous { // the window runs from now, since Redis may take it and the answer be lost
		w.syncUntil = time.Now().Add(syncWindow)
	}
	w.mu.Unlock()
	w.last += serial(max(1, len(changes)))
	if err := w.keys.write(w.fence, w.replica.version, w.last, count, r, changes); err != nil {
		w.putBack(changes)
		return err
	}
	if w.replica.fence, w.replica.checked = w.fence, time.Now(); len(changes) > 0 {
		w.replica.version = w.last
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.stored = upTo
	w.setSyncWindow(syncWindow)
	w.publish()
	return nil
}

// setSyncWindow has the writes that wait look again.
func (w *writer) setSyncWindow(length time.Duration) {
	w.syncUntil = time.Now().Add(length)
	close(w.progress)
	w.progress = make(chan struct{})
}

// rewrite replaces every record in Redis, while writes go on and do not wait for it. It
// copies the records as it finds them, and then the changes that were made meanwhile.
func (w *writer) rewrite() error {
	w.last++
	draft, err := w.keys.beginRewrite(w.fence, w.last)
	if err != nil {
		return err
	}
	w.mu.Lock()
	w.setSyncWindow(0)
	w.mu.Unlock()
	stage := func(part store.Changes) error {
		if w.ended() {
			return w.cause
		}
		return draft.stage(part)
	}
	for _, kind := range []store.Changes{w.records.busy, w.records.idle} {
		if err := w.walk(kind, stage); err != nil {
			return err
		}
	}
	w.mu.Lock()
	meanwhile, count := w.takePending(), w.records.count()
	w.mu.Unlock()
	if err = eachPart(meanwhile, stage); err == nil {
		err = draft.swap(count)
	}
	if err != nil {
		w.putBack(meanwhile)
		return err
	}
	w.replica.version, w.rewriting = w.last, false
	w.status.update(func(s *status) { s.rewrites++ })
	return nil
}

func (w *writer) takePending() (changes store.Changes) {
	changes, w.pending = w.pending, store.Changes{}
	return changes
}

func (w *writer) putBack(changes store.Changes) {
	w.mu.Lock()
	defer w.mu.Unlock()
	maps.Copy(changes, w.pending)
	w.pending = changes
	w.publish()
}
