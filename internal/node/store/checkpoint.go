package store

import (
	"maps"
	"slices"
	"time"
)

const checkpointRetry = time.Second

// keepHouse verifies the tree, and only then begins to write to it.
func (f *file) keepHouse() {
	var err error
	if !f.tree.verified {
		select {
		case <-time.After(f.verifyAfter):
		case <-f.wake:
		case <-f.closing:
		}
		err = f.tree.verify()
	}
	f.report(func() { f.damage, f.stalled = err, err })
	if close(f.verified); err != nil {
		return
	}
	for !f.closed() {
		wake, retry := f.wake, (<-chan time.Time)(nil)
		if f.putsOff() {
			retry = time.After(burstGap)
		} else if changes, upTo := f.freeze(); changes != nil {
			if f.thaw(changes, upTo) == nil {
				continue
			}
			wake, retry = nil, time.After(checkpointRetry)
		}
		select {
		case <-wake:
		case <-retry:
		case <-f.closing:
		}
	}
}

// nudge wakes the housekeeper.
func (f *file) nudge() {
	select {
	case f.wake <- struct{}{}:
	default:
	}
}

// putsOff reports whether a checkpoint that is due should leave the CPU to a burst.
func (f *file) putsOff() bool {
	f.writing.Lock()
	defer f.writing.Unlock()
	return f.log.end >= f.checkpoint && f.log.end < f.respite && time.Now().Before(f.burstUntil)
}

// freeze returns the changes that are due for a checkpoint, if any. Later writes go to the log's other file.
func (f *file) freeze() (changes Changes, upTo uint64) {
	f.writing.Lock()
	defer f.writing.Unlock()
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.frozen == nil && f.log.end >= f.checkpoint && f.log.turn() {
		f.frozen, f.frozenUpTo, f.recent = f.recent, f.log.last, Changes{}
	}
	return f.frozen, f.frozenUpTo
}

// thaw is a checkpoint. It frees the file of the log that holds the frozen changes.
func (f *file) thaw(changes Changes, upTo uint64) error {
	err := f.move(changes, upTo)
	if err == nil {
		f.log.spare().shrink(f.checkpoint + 2*growth) // a start reads all of it
	}
	f.report(func() {
		if f.stalled = err; err == nil {
			f.frozen = nil
		}
	})
	return err
}

// move puts changes in the tree, in batches so that it needs little memory. A crash
// between two does no harm: only the last says that the tree has the writes up to upTo.
func (f *file) move(changes Changes, upTo uint64) error {
	for keys := slices.Sorted(maps.Keys(changes)); len(keys) > 0; {
		count, last := min(len(keys), batch), f.tree.mark.last
		if count == len(keys) {
			last = upTo
		}
		if err := f.tree.write(keys[:count], changes, last); err != nil {
			return err
		}
		if keys = keys[count:]; len(keys)%(4*batch) < batch {
			f.tree.unmapPages()
		}
		f.report(func() { f.moved, f.stalled = f.moved+count, nil })
	}
	return nil
}

func (f *file) report(change func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	change()
	f.progress.Broadcast()
}
