package cluster

import (
	"maps"
	"time"

	"github.com/pocedge/pocedge/internal/node/store"
)

// maxBacklog changes, as after an outage or a take-over, would hold Redis up as one command.
const maxBacklog = 4 * chunk

// keeper is the one goroutine that writes for a tenure.
type keeper struct {
	*Tenure
	fence serial // 0 while the tenure is provisional
	last  serial // the latest version tried; none is used twice
	// rewriting is set while Redis has other records than those that pending applies to.
	rewriting bool
	// answered is set while Redis answers. Only then is a promise made, so that an outage costs one wait.
	answered  bool
	announced time.Time
}

func (k *keeper) run() {
	ticker := time.NewTicker(beat)
	defer ticker.Stop()
	for !k.ended() {
		err := k.step()
		if k.answered = err == nil; isFenced(err) || isNewer(err) {
			k.end(errFenced)
		}
		if k.ended() {
			return
		}
		wake := k.wake
		if k.report(err); err != nil || k.fence == 0 {
			wake = nil
		}
		select {
		case <-wake:
		case <-ticker.C:
		case <-k.lost:
		}
	}
}

func (k *keeper) step() (err error) {
	if k.fence == 0 {
		if err := k.legitimise(); err != nil || k.fence == 0 {
			return err
		}
	}
	k.mu.Lock()
	k.rewriting = k.rewriting || len(k.pending) > maxBacklog
	k.mu.Unlock()
	if !k.rewriting {
		if err = k.flush(); isStale(err) {
			k.log.Warn("Redis has lost records; writing them all again")
			k.rewriting = true
			k.status.update(func(s *status) { s.recovered = time.Now() })
		}
	}
	if k.rewriting {
		if err = k.rewrite(); err == nil {
			err = k.flush()
		}
	}
	if err != nil || time.Since(k.announced) < beat/2 {
		return err
	}
	k.announced = time.Now()
	nodes, err := k.keys.announce(k.fence)
	k.meet(nodes)
	return err
}

// legitimise gets a fencing number for a tenure that began while Redis was away.
// If another owner went on after the copy was checked, it was this host that was
// cut off, and Redis has the better records.
func (k *keeper) legitimise() error {
	l, err := k.keys.look()
	switch {
	case err != nil:
		return err
	case l.fence != 0 && l.age < time.Since(k.replica.checked)-promise && (l.version > k.replica.version || !l.abandoned()):
		k.end(errFenced)
	case k.status.reachableFor() > abandonment: // time enough for an owner that lives to find Redis again
		k.fence, _, err = k.claim()
		k.last, k.replica.checked = k.fence, time.Now() // a claim whose answer is lost is no sign of another owner
		k.status.update(func(s *status) { s.fence = k.fence })
	}
	return err
}

// flush sends what is pending, which may be nothing, and thereby renews the lease.
func (k *keeper) flush() error {
	r := renewal{k.keys.clock.now(), k.answered}
	k.mu.Lock()
	changes, upTo, count := k.takePending(), k.writes, len(k.replica.records)
	if r.promises { // it binds from now, since Redis may take it and the answer be lost
		k.promised = time.Now().Add(promise)
	}
	k.mu.Unlock()
	k.last++
	if err := k.keys.write(k.fence, k.replica.version, k.last, count, r, changes); err != nil {
		k.putBack(changes)
		return err
	}
	if k.replica.fence, k.replica.checked = k.fence, time.Now(); len(changes) > 0 {
		k.replica.version = k.last
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.stored, k.promised = upTo, time.Now().Add(promise)
	close(k.progress)
	k.progress = make(chan struct{})
	k.publish()
	return nil
}

func (k *keeper) rewrite() error {
	if _, err := k.keys.look(); err != nil { // before copying every record for nothing
		return err
	}
	k.mu.Lock()
	included, records := k.takePending(), maps.Clone(k.replica.records)
	k.mu.Unlock()
	k.last++
	if err := k.keys.rewrite(k.fence, k.last, records, k.lost); err != nil {
		k.putBack(included)
		return err
	}
	k.replica.version, k.rewriting = k.last, false
	k.status.update(func(s *status) { s.rewrites++ })
	return nil
}

func (k *keeper) takePending() (changes store.Changes) {
	changes, k.pending = k.pending, store.Changes{}
	return changes
}

func (k *keeper) putBack(changes store.Changes) {
	k.mu.Lock()
	defer k.mu.Unlock()
	maps.Copy(changes, k.pending)
	k.pending = changes
	k.publish()
}
