package journal

import (
	"errors"
	"strings"

	"github.com/pocedge/pocedge/internal/node/store"
	"github.com/pocedge/pocedge/sip"
)

// This file reads the idle users while the edge already serves: each when it is first needed, and the rest in the background.

const (
	// batchSize users take the loop about a millisecond.
	batchSize = 64
	// promptUsers are read before LoadIdle returns, so that a small edge is whole by the time it says that it is ready.
	promptUsers = 16 * batchSize
	// maxParked requests may wait for the last user to be read.
	maxParked = 10_000
)

var errStopped = errors.New("the loop has stopped")

// backlog is the idle records that have not been read yet.
type backlog struct {
	// deleted has the users that are gone though the reader may still come with their records. It is nil once all are read.
	deleted map[sip.URI]struct{}
	parked  []func()
	over    chan struct{} // closed when the reader has ended
}

type idleUser struct {
	id     sip.URI
	record []byte
}

// LoadIdle hands restore, on the loop, the record of each idle user that Fetch has not returned,
// and then calls done. It is called off the loop, and goes on in the background if there are many.
func (j *Journal) LoadIdle(restore func(id sip.URI, record []byte), done func()) {
	if j == nil {
		return
	}
	prompt := make(chan struct{})
	j.reader.Go(func() {
		defer close(j.backlog.over)
		var batch []idleUser
		hand := func() error {
			err := errStopped
			j.config.Loop.Do(func() {
				err = nil
				for _, u := range batch {
					if j.claim(u.id, u.record) {
						restore(u.id, u.record)
					}
				}
			})
			batch = batch[:0]
			return err
		}
		count := 0
		err := j.config.Store.LoadIdle(func(key store.Key, value []byte) error {
			if id, isUser := strings.CutPrefix(string(key), store.UserPrefix); isUser {
				batch = append(batch, idleUser{sip.URI(strings.Clone(id)), value})
			}
			if count++; count == promptUsers+1 {
				close(prompt)
			}
			if len(batch) < batchSize {
				return nil
			}
			return hand()
		})
		if hand() == nil {
			j.config.Loop.Do(func() { j.loaded(err, done) })
		}
	})
	select {
	case <-prompt:
	case <-j.backlog.over:
	}
}

func (j *Journal) loaded(err error, done func()) {
	if err != nil { // Fetch may yet find some, so their ports stay reserved
		j.config.Log.Error("cannot read all of the stored sessions", "error", err)
	} else {
		j.ports.move(j.ports.reserved, nil)
		j.backlog.deleted, j.ports.reserved = nil, nil
		j.scheduleSoon()
	}
	parked := j.backlog.parked
	j.loading, j.backlog.parked = false, nil
	done()
	for _, resume := range parked {
		j.config.Loop.Post(resume)
	}
}

// HasUnread reports whether Fetch may find a user. That outlasts Loading if the reader has failed.
func (j *Journal) HasUnread() bool { return j != nil && j.backlog.deleted != nil }

// Fetch returns the record of an idle user that the edge has not been given yet, or nil.
func (j *Journal) Fetch(id sip.URI) []byte {
	if !j.HasUnread() {
		return nil
	}
	value, err := j.config.Store.Idle(store.Key(store.UserPrefix + id))
	if err != nil {
		j.config.Log.Error("cannot read a stored user", "user", id, "error", err)
	}
	if value == nil || !j.claim(id, value) {
		return nil
	}
	return value
}

// claim reports whether a record is the first word of its user, and notes it as written if so.
func (j *Journal) claim(id sip.URI, value []byte) bool {
	_, known := j.written[id]
	if _, deleted := j.backlog.deleted[id]; known || deleted {
		return false
	}
	j.written[id] = j.digest(value)
	return true
}

// Loading reports whether idle users are still being read.
func (j *Journal) Loading() bool { return j != nil && j.loading }

// Park has resume called once Loading is false. It reports false if too many wait already.
func (j *Journal) Park(resume func()) bool {
	if len(j.backlog.parked) == maxParked {
		return false
	}
	j.backlog.parked = append(j.backlog.parked, resume)
	return true
}

// Loaded is closed once Loading is false, or the loop has stopped. It may be called from any goroutine.
func (j *Journal) Loaded() <-chan struct{} {
	if j == nil {
		over := make(chan struct{})
		close(over)
		return over
	}
	return j.backlog.over
}
