package cluster

import (
	"errors"
	"maps"
	"sync"
	"time"

	"github.com/pocedge/pocedge/internal/node/store"
)

// Why a term is lost.
var (
	errFenced    = errors.New("another process owns the node")
	errAddresses = errors.New("the addresses have left this host")
	errClosed    = errors.New("the store is closed")
)

// Term is one process's time as the owner of a node. It is the edge's store
// and its directory.
type Term struct {
	*Node
	doubtful bool
	wake     chan struct{}
	lost     chan struct{}
	lose     sync.Once
	cause    error // set before lost is closed
	writer   writer
	writing  sync.WaitGroup

	mu      sync.Mutex
	records *records // the replica's, until the term is closed
	closed  bool
	pending store.Changes
	// Writes are numbered. Redis has those up to stored; those up to unsynced have returned without it.
	writes, stored, unsynced uint64
	syncUntil                time.Time
	progress                 chan struct{} // closed and replaced when stored or syncUntil moves
}

// begin starts a term. With no fencing number it is provisional.
func (n *Node) begin(fence serial, before lease) *Term {
	whole := fence != 0 && !n.replica.ahead && before.version == n.replica.version
	t := &Term{
		Node: n, records: n.replica.records, doubtful: !whole || !before.inSync(), pending: store.Changes{},
		wake: make(chan struct{}, 1), lost: make(chan struct{}), progress: make(chan struct{}),
	}
	if whole { // otherwise the lease says that Redis is behind until all is rewritten
		t.syncUntil = time.Now().Add(syncWindow)
	}
	t.writer = writer{Term: t, fence: fence, last: fence, rewriting: !whole, answered: fence != 0}
	n.status.update(func(s *status) { s.owner, s.fence, s.takeovers = true, fence, s.takeovers+1 })
	n.log.Info("this process owns the node", "node", n.keys.node, "fence", fence, "records", t.records.count())
	t.writing.Go(t.writer.run)
	return t
}

func (t *Term) serve(addressesChanged <-chan struct{}, serve func(*Term) error) (fenced bool, err error) {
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
func (t *Term) Doubtful() bool { return t.doubtful }

// Lost is closed when the process must stop serving at once.
func (t *Term) Lost() <-chan struct{} { return t.lost }

func (t *Term) ended() bool {
	select {
	case <-t.lost:
		return true
	default:
		return false
	}
}

func (t *Term) end(cause error) {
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

// Load visits the records that are not idle. They were read before the term began.
func (t *Term) Load(visit func(store.Key, []byte) error) error {
	return t.walk(t.records.busy, eachRecord(visit))
}

// LoadIdle visits the idle records.
func (t *Term) LoadIdle(visit func(store.Key, []byte) error) error {
	return t.walk(t.records.idle, eachRecord(visit))
}

// Idle returns an idle record, or nil.
func (t *Term) Idle(key store.Key) ([]byte, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed {
		return nil, errClosed
	}
	return t.records.idle[key], nil
}

// walk goes through one of the replica's maps, and lets writes change it while a
// part is in use. Go's maps still yield each entry that is left alone exactly once.
func (t *Term) walk(records store.Changes, use func(store.Changes) error) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed {
		return errClosed
	}
	return eachPart(records, func(part store.Changes) (err error) {
		t.mu.Unlock()
		defer func() {
			if t.mu.Lock(); err == nil && t.closed {
				err = errClosed
			}
		}()
		return use(part)
	})
}

func eachRecord(visit func(store.Key, []byte) error) func(store.Changes) error {
	return func(part store.Changes) error {
		for key, value := range part {
			if err := visit(key, value); err != nil {
				return err
			}
		}
		return nil
	}
}

// Write returns once Redis has the changes, or once the last renewal's sync window
// has run out; they are then sent when Redis is back. It fails only if the
// term is lost.
func (t *Term) Write(changes store.Changes) error {
	number := t.enqueue(changes)
	for !t.ended() {
		t.mu.Lock()
		left, progress, stored := time.Until(t.syncUntil), t.progress, t.stored >= number
		if !stored && left <= 0 {
			t.unsynced = number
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
	time.Sleep(syncWindow)
	return t.cause
}

func (t *Term) enqueue(changes store.Changes) uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.ended() {
		return 0
	}
	t.records.apply(changes)
	maps.Copy(t.pending, changes)
	t.writes++
	t.publish()
	select {
	case t.wake <- struct{}{}:
	default:
	}
	return t.writes
}

// CaughtUp reports whether Redis has had every write.
func (t *Term) CaughtUp() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.stored == t.writes
}

func (t *Term) publish() {
	t.status.update(func(s *status) { s.pending, s.records = len(t.pending), t.records.count() })
}

// Close ends the term and, if Redis has all that peers were told, hands the lease back.
func (t *Term) Close() error {
	t.end(errClosed)
	t.writing.Wait()
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed {
		return nil
	}
	t.closed = true
	w := &t.writer
	t.highest = max(t.highest, w.last)
	t.replica.ahead = w.rewriting || t.stored < t.writes
	clear(t.pending)
	t.publish()
	switch {
	case errors.Is(t.cause, errFenced):
		if t.replica.ahead { // the new owner's records count, even if they are older
			t.replica = replica{}
		}
		return nil
	case t.stored < t.unsynced:
		return errors.Join(errors.New("the latest changes have not reached Redis"), t.status.failure())
	case w.rewriting: // the lease runs out instead
		return nil
	}
	_ = t.keys.release(w.fence, t.replica.version) // failing that, it runs out
	return nil
}
