package store

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"sync"
	"time"

	"go.etcd.io/bbolt"
)

// FileName is the store's name within state.dir. Until it is closed, its newest changes are in logs beside it.
const FileName = "state.db"

var errClosed = errors.New("the store is closed")

// limits say when housekeeping is due. Sizes are in bytes.
type limits struct {
	// A tree up to verifyAtOnce is verified before the store opens, and a larger one afterwards.
	// That begins when it is needed, or after verifyAfter, so that it does not slow the start.
	verifyAtOnce int64
	verifyAfter  time.Duration
	// When the log reaches checkpoint, its changes move to the tree. From pace on, writes
	// keep step with a checkpoint that is still under way. At refuse, they fail.
	checkpoint, pace, refuse int64
	// A checkpoint waits for a burst of writes to end, unless the log reaches respite.
	respite int64
}

// Writes of burstRecords or more, with less than burstGap between them, show that the edge has no CPU to spare.
const (
	burstRecords = 8
	burstGap     = 100 * time.Millisecond
)

var defaultLimits = limits{
	verifyAtOnce: 1 << 20, verifyAfter: time.Second, checkpoint: 2 << 20, pace: 16 << 20, refuse: 256 << 20, respite: 16 << 20,
}

// file is the embedded store. A write costs one synced block of the log, whatever
// the number of records. Checkpoints move the changes to the tree in the background.
type file struct {
	limits
	tree *tree

	writing    sync.Mutex // guards log and burstUntil, and is taken before mu
	log        *log
	burstUntil time.Time

	mu sync.Mutex // never held over I/O
	// recent are the changes in the log's current file. frozen are those in its other file, or nil.
	recent, frozen Changes
	frozenUpTo     uint64 // the number of the last write in frozen
	moved          int    // records that checkpoints have put in the tree
	stalled        error  // why checkpoints are not going on
	damage         error
	progress       sync.Cond // when one of the last three changes

	wake, verified, closing chan struct{}
	housekeeper             sync.WaitGroup
}

// OpenFile opens the embedded store in dir, making it if there is none. A store that is damaged,
// newer or in use is an error, and is left exactly as it is. Damage to a large
// store may be found only later, and is then the error of Write, LoadIdle and Close.
func OpenFile(dir string) (Store, error) {
	f, err := openFile(dir, defaultLimits)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", filepath.Join(dir, FileName), err)
	}
	return f, nil
}

func openFile(dir string, l limits) (*file, error) {
	tree, err := openTree(filepath.Join(dir, FileName), l.verifyAtOnce)
	if err != nil {
		return nil, err
	}
	f := &file{limits: l, tree: tree, wake: make(chan struct{}, 1), verified: make(chan struct{}), closing: make(chan struct{})}
	f.progress.L = &f.mu
	if err := f.replay(dir); err != nil {
		return nil, errors.Join(err, tree.db.Close())
	}
	if !tree.verified {
		f.stalled = errors.New("it is still being verified")
	}
	f.housekeeper.Go(f.keepHouse)
	return f, nil
}

// replay opens the log, and takes from it the writes that the tree lacks.
func (f *file) replay(dir string) error {
	writes, err := readLog(dir, f.tree.mark)
	if err != nil {
		return err
	}
	// A process that was killed may not have synced its last checkpoint, whose log is about to be reused.
	if err := f.tree.db.Sync(); err != nil {
		return err
	}
	if f.log, err = openLog(dir, f.tree.mark, writes); err != nil {
		return err
	}
	f.recent = Changes{}
	for i, w := range writes {
		if i > 0 && w.file != writes[i-1].file {
			f.frozen, f.frozenUpTo, f.recent = f.recent, w.number-1, Changes{}
		}
		w.copyTo(f.recent)
	}
	return nil
}

func (f *file) Write(changes Changes) error { return f.named(f.write(changes)) }

func (f *file) write(changes Changes) error {
	for key, value := range changes {
		if value != nil && (key == "" || len(key) > bbolt.MaxKeySize) { // no checkpoint would get past it
			return fmt.Errorf("a key of %d bytes cannot be stored", len(key))
		}
	}
	if err := f.admit(len(changes)); err != nil || len(changes) == 0 {
		return err
	}
	f.writing.Lock()
	defer f.writing.Unlock()
	if err := f.log.append(changes); err != nil {
		return err
	}
	if len(changes) >= burstRecords {
		f.burstUntil = time.Now().Add(burstGap)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	maps.Copy(f.recent, changes)
	if f.log.end >= f.checkpoint {
		f.nudge()
	}
	return nil
}

// admit keeps the log short. While checkpoints lag, a write waits until they have moved
// three times as many records as it has, so that its wait depends on its own size alone.
func (f *file) admit(records int) error {
	if f.closed() {
		return errClosed
	}
	f.writing.Lock()
	length := f.log.end
	f.writing.Unlock()
	f.mu.Lock()
	defer f.mu.Unlock()
	if length >= f.refuse && f.stalled != nil {
		return cmp.Or(f.damage, fmt.Errorf("its log is full: %w", f.stalled))
	}
	for goal := f.moved + 3*records; length >= f.pace && f.frozen != nil && f.stalled == nil && f.moved < goal; {
		f.progress.Wait()
	}
	return f.damage
}

func (f *file) Idle(key Key) ([]byte, error) {
	f.mu.Lock()
	value, logged := f.recent[key]
	if !logged {
		value, logged = f.frozen[key]
	}
	f.mu.Unlock()
	if !logged {
		value, err := f.tree.idle(key)
		return value, f.named(err)
	} else if IsIdle(value) {
		return bytes.Clone(value), nil // or it might keep a whole frame in memory
	}
	return nil, nil
}

func (f *file) Load(visit func(Key, []byte) error) error { return f.each(false, visit) }

// LoadIdle checks each record that it visits, but knows only at the end whether the tree hid any.
func (f *file) LoadIdle(visit func(Key, []byte) error) error {
	err := f.each(true, visit)
	if f.tree.unmapPages(); err != nil && !errors.Is(err, errDamaged) {
		return err
	}
	f.nudge()
	<-f.verified
	return cmp.Or(err, f.named(f.damaged()))
}

// each visits the records of one kind. Those in the log are settled first, since a checkpoint may move them meanwhile.
func (f *file) each(idle bool, visit func(Key, []byte) error) error {
	logged := f.logged()
	for key, value := range logged {
		if value != nil && IsIdle(value) == idle {
			if err := visit(key, bytes.Clone(value)); err != nil {
				return err
			}
		}
	}
	for from := Key(""); ; {
		records, err := f.tree.read(idle, from)
		if err != nil || len(records) == 0 {
			return f.named(err)
		}
		for _, r := range records {
			if _, outdated := logged[r.key]; !outdated {
				if err := visit(r.key, r.value); err != nil {
					return err
				}
			}
		}
		from = records[len(records)-1].key + "\x00"
	}
}

// logged returns the changes that the tree may lack.
func (f *file) logged() Changes {
	f.mu.Lock()
	defer f.mu.Unlock()
	all := make(Changes, len(f.frozen)+len(f.recent))
	maps.Copy(all, f.frozen)
	maps.Copy(all, f.recent)
	return all
}

// Close leaves the whole store in the tree. If it cannot, the log stays for the next start.
func (f *file) Close() error {
	if f.closed() {
		return nil
	}
	close(f.closing)
	f.housekeeper.Wait()
	err := f.damaged()
	if err == nil {
		f.log.trim() // the disk may be nearly full
		if err = f.move(f.logged(), f.log.last); err == nil && f.moved > 0 {
			err = f.tree.repeatRoot()
		}
	}
	if err = errors.Join(err, f.log.close()); err == nil {
		err = f.log.remove()
	}
	return f.named(errors.Join(err, f.tree.db.Close()))
}

func (f *file) closed() bool {
	select {
	case <-f.closing:
		return true
	default:
		return false
	}
}

func (f *file) damaged() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.damage
}

func (f *file) named(err error) error {
	if err != nil {
		return fmt.Errorf("%s: %w", f.tree.path, err)
	}
	return nil
}
