package charging

import (
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// tick is how often a failed write is tried again, and the file looked at for rotation.
	tick = time.Second
	// gatherFor follows each write, so that the calls which end meanwhile share the next one and its fsync.
	gatherFor = 100 * time.Millisecond
)

// Writer appends records in the background, and keeps them for as long as it cannot.
// Its methods may be called from any goroutine. A nil Writer has only Stats and Close.
type Writer struct {
	file    file // belongs to the goroutine
	log     *slog.Logger
	wake    chan struct{}
	closing chan struct{}
	closed  chan struct{}
	once    sync.Once

	mu      sync.Mutex
	notify  func()
	queue   []Record
	unsure  bool // some of the queue may be in the file already
	written []string
	failure error

	// Stats takes no lock, since both a scrape and each new call ask for it.
	total                 atomic.Uint64
	pending, pendingBytes atomic.Int64
	failing               atomic.Bool
}

// Stats is what a Writer has done and has yet to do.
type Stats struct {
	Written      uint64
	Pending      int
	PendingBytes int
	Failing      bool
}

// Open makes sure that the file can be written.
func Open(path string, log *slog.Logger) (*Writer, error) { return start(path, log, gatherFor) }

func start(path string, log *slog.Logger, gather time.Duration) (*Writer, error) {
	w := &Writer{
		file: file{path: path}, log: log,
		wake: make(chan struct{}, 1), closing: make(chan struct{}), closed: make(chan struct{}),
	}
	if err := w.file.append(nil); err != nil {
		return nil, fmt.Errorf("charging.file: %w", err)
	}
	go w.run(gather)
	return w, nil
}

// Append queues records that have never been written.
func (w *Writer) Append(records ...Record) { w.enqueue(records, false) }

// Replay queues records that an earlier run may have written. Those found in the file or its rotations are left out.
func (w *Writer) Replay(records ...Record) { w.enqueue(records, true) }

func (w *Writer) enqueue(records []Record, unsure bool) {
	w.mu.Lock()
	w.queue, w.unsure = append(w.queue, records...), w.unsure || unsure
	w.pending.Add(int64(len(records)))
	w.pendingBytes.Add(int64(sizeOf(records)))
	w.mu.Unlock()
	select {
	case w.wake <- struct{}{}:
	default:
	}
}

// Notify has the Writer remember what it writes from now on, and call notify whenever Written has more to tell.
func (w *Writer) Notify(notify func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.notify = notify
}

// Written returns the ids of the records that have reached the disk since it was last called.
func (w *Writer) Written() (ids []string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	ids, w.written = w.written, nil
	return ids
}

// Stats returns the present figures.
func (w *Writer) Stats() Stats {
	if w == nil {
		return Stats{}
	}
	return Stats{w.total.Load(), int(w.pending.Load()), int(w.pendingBytes.Load()), w.failing.Load()}
}

// Close tries once more to write what is queued.
func (w *Writer) Close() error {
	if w == nil {
		return nil
	}
	w.once.Do(func() { close(w.closing) })
	<-w.closed
	if len(w.queue) > 0 {
		return fmt.Errorf("charging.file: %d records are not written: %w", len(w.queue), w.failure)
	}
	return nil
}

func (w *Writer) run(gather time.Duration) {
	defer close(w.closed)
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	var gathered <-chan time.Time
	for wake := w.wake; ; {
		select {
		case <-w.closing:
			w.flush()
			return
		case <-gathered:
			wake = w.wake
			continue
		case <-wake:
		case <-ticker.C:
		}
		if wake, gathered = nil, nil; w.flush() { // or else only the ticker tries again
			gathered = time.After(gather)
		}
	}
}

func (w *Writer) flush() (ok bool) {
	w.mu.Lock()
	batch, unsure := slices.Clip(w.queue), w.unsure
	w.unsure = false
	w.mu.Unlock()

	err := w.file.write(batch, unsure)

	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case err != nil && w.failure == nil:
		w.log.Error("cannot write charging records; they are kept until they can be", "error", err)
	case err == nil && w.failure != nil:
		w.log.Info("charging records are written again")
	}
	w.failing.Store(err != nil)
	if w.failure = err; err != nil {
		w.unsure = true
		return false
	}
	w.queue = slices.Clone(w.queue[len(batch):])
	w.total.Add(uint64(len(batch)))
	w.pending.Add(-int64(len(batch)))
	w.pendingBytes.Add(-int64(sizeOf(batch)))
	if w.notify != nil && len(batch) > 0 {
		for _, r := range batch {
			w.written = append(w.written, r.ID)
		}
		w.notify()
	}
	return true
}
