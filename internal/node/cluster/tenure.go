package cluster

import (
	"bytes"
	"errors"
	"maps"
	"sync"
	"time"

	"github.com/pocedge/pocedge/internal/node/store"
)

// Why a tenure is lost.
var (
	errFenced    = errors.New("another process owns the node")
	errAddresses = errors.New("the addresses have left this host")
	errClosed    = errors.New("the store is closed")
)

// Tenure is one process's time as the owner of a node. It is the edge's store
// and its directory.
type Tenure struct {
	*Node
	doubtful bool
	wake     chan struct{}
	lost     chan struct{}
	lose     sync.Once
	cause    error // set before lost is closed
	keeper   keeper
	keeping  sync.WaitGroup

	mu      sync.Mutex // also guards the replica's records
	pending store.Changes
	// Writes are numbered. Redis has those up to stored; those up to excused have returned without it.
	writes, stored, excused uint64
	promised                time.Time
	progress                chan struct{} // closed and replaced when stored moves
}

// begin starts a tenure. With no fencing number it is provisional.
func (n *Node) begin(fence serial, before lease) *Tenure {
	whole := fence != 0 && !n.replica.ahead && before.version == n.replica.version
	t := &Tenure{
		Node: n, doubtful: !whole || !before.vouches(), pending: store.Changes{},
		wake: make(chan struct{}, 1), lost: make(chan struct{}), progress: make(chan struct{}),
	}
	if fence != 0 {
		t.promised = time.Now().Add(promise)
	}
	t.keeper = keeper{Tenure: t, fence: fence, last: fence, rewriting: !whole, answered: fence != 0}
	n.status.update(func(s *status) { s.owner, s.fence, s.takeovers = true, fence, s.takeovers+1 })
	n.log.Info("this process owns the node", "node", n.keys.node, "fence", fence, "records", len(n.replica.records))
	t.keeping.Go(t.keeper.run)
	return t
}

func (t *Tenure) serve(addressesChanged <-chan struct{}, serve func(*Tenure) error) (fenced bool, err error) {
	go func() {
		select {
		case <-addressesChanged:
			t.end(errAddresses)
		case <-t.lost:
		}
	}()
	err = serve(t)
	if failure := t.Close(); failure != nil {
		t.log.Warn("stopped before Redis had caught up", "error", failure)
	}
	return errors.Is(t.cause, errFenced), err
}

// Doubtful reports whether calls may have ended since the records were written.
func (t *Tenure) Doubtful() bool { return t.doubtful }

// Lost is closed when the process must stop serving at once.
func (t *Tenure) Lost() <-chan struct{} { return t.lost }

func (t *Tenure) ended() bool {
	select {
	case <-t.lost:
		return true
	default:
		return false
	}
}

func (t *Tenure) end(cause error) {
	t.lose.Do(func() {
		t.cause = cause
		close(t.lost)
		t.status.update(func(s *status) {
			if s.owner = false; errors.Is(cause, errFenced) {
				s.fenced++
			}
		})
		if !errors.Is(cause, errClosed) {
			t.log.Warn("this process no longer owns the node", "cause", cause)
		}
	})
}

// Load visits the records, which were read when the lease was taken.
func (t *Tenure) Load(visit func(store.Key, []byte) error) error {
	t.mu.Lock()
	records := maps.Clone(t.replica.records)
	t.mu.Unlock()
	for key, value := range records {
		if err := visit(key, value); err != nil {
			return err
		}
	}
	return nil
}

// Write returns once Redis has the changes, or once the last renewal's promise
// has run out; they are then sent when Redis is back. It fails only if the
// tenure is lost.
func (t *Tenure) Write(changes store.Changes) error {
	number := t.enqueue(changes)
	for !t.ended() {
		t.mu.Lock()
		left, progress, stored := time.Until(t.promised), t.progress, t.stored >= number
		if !stored && left <= 0 {
			t.excused = number
		}
		t.mu.Unlock()
		if stored || left <= 0 {
			return nil
		}
		select {
		case <-progress:
		case <-time.After(left):
		case <-t.lost:
		}
	}
	// An edge sends what waited for a write that failed. It has this long to be stopped instead.
	time.Sleep(promise)
	return t.cause
}

func (t *Tenure) enqueue(changes store.Changes) uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.ended() {
		return 0
	}
	own := make(store.Changes, len(changes))
	for key, value := range changes {
		own[key] = bytes.Clone(value)
	}
	t.replica.apply(own)
	maps.Copy(t.pending, own)
	t.writes++
	t.publish()
	select {
	case t.wake <- struct{}{}:
	default:
	}
	return t.writes
}

// CaughtUp reports whether Redis has had every write.
func (t *Tenure) CaughtUp() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.stored == t.writes
}

func (t *Tenure) publish() {
	t.status.update(func(s *status) { s.pending, s.records = len(t.pending), len(t.replica.records) })
}

// Close ends the tenure and, if Redis has all that peers were told, hands the lease back.
func (t *Tenure) Close() error {
	t.end(errClosed)
	t.keeping.Wait()
	t.mu.Lock()
	defer t.mu.Unlock()
	k := &t.keeper
	t.highest = max(t.highest, k.last)
	t.replica.ahead = k.rewriting || t.stored < t.writes
	clear(t.pending)
	t.publish()
	switch {
	case errors.Is(t.cause, errFenced):
		if t.replica.ahead { // the new owner's records count, even if they are older
			t.replica = replica{}
		}
		return nil
	case t.stored < t.excused:
		return errors.Join(errors.New("the latest changes have not reached Redis"), t.status.failure())
	case k.rewriting: // the lease runs out instead
		return nil
	}
	_ = t.keys.release(k.fence, t.replica.version) // failing that, it runs out
	return nil
}
