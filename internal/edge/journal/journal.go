// Package journal writes changed users to a store, holds back the messages that
// rely on those changes, and carries charging records through the store to their
// file. After a restart it reads the users back, the idle ones in the background.
package journal

import (
	"hash/maphash"
	"log/slog"
	"sync"
	"time"

	"github.com/pocedge/pocedge/internal/node/store"
	"github.com/pocedge/pocedge/internal/observe/charging"
	"github.com/pocedge/pocedge/sip"
)

const (
	writeRetry = time.Second
	// maxWaiting messages held for the store show that the disk cannot keep up.
	maxWaiting = 10_000
)

// Config is what a Journal takes from its edge.
type Config struct {
	Store store.Store
	Loop  *sip.Loop
	Log   *slog.Logger
	// Record returns what to store of a user, or nil if the user is gone. It is called on the loop, and by Finish.
	Record func(id sip.URI) []byte
	Pace
	// Closed is closed once the edge has stopped. Then Settle waits for nothing, and Finish writes nothing.
	Closed <-chan struct{}
}

// Journal has one write under way at a time, off the loop, and groups whatever
// changes meanwhile into the next.
//
// Its methods are called on the loop unless they say otherwise. They do nothing
// on a nil Journal, which is an edge without a store.
type Journal struct {
	config Config
	seed   maphash.Seed
	// written has a hash of each stored record, so that what did not change is not written.
	written map[sip.URI]uint64
	dirty   map[sip.URI]struct{}
	waiting []func(stored bool)
	charges charges
	ports   sessionPorts
	aliases aliases

	loading bool
	backlog backlog
	reader  sync.WaitGroup

	later                 map[sip.URI]struct{} // see TouchLater
	laterSince, lastWrite time.Time
	delayed               bool // a timer will schedule a flush

	busy     bool // a flush is queued, or its write is under way or waits for a retry
	inFlight map[sip.URI]struct{}
	writer   sync.WaitGroup
	writes   uint64
	failure  error
}

// New returns a journal, or nil if there is no store.
func New(c Config) *Journal {
	if c.Store == nil {
		return nil
	}
	j := &Journal{config: c, seed: maphash.MakeSeed(), written: map[sip.URI]uint64{}, dirty: map[sip.URI]struct{}{}}
	j.charges.dirty = map[string]charging.Record{}
	j.ports.lines, j.later = map[uint16]int{}, map[sip.URI]struct{}{}
	j.loading, j.backlog = true, backlog{deleted: map[sip.URI]struct{}{}, over: make(chan struct{})}
	return j
}

// Commit calls send once all that Touch has been told of by the end of the current event
// is stored, or has failed to be. Without a store there is nothing to wait for.
func (j *Journal) Commit(send func(stored bool)) {
	switch {
	case j == nil:
		send(true)
	case j.failure != nil: // standing calls go on
		j.config.Loop.Post(func() { send(false) })
	default:
		j.waiting = append(j.waiting, send)
		j.schedule()
	}
}

// Behind reports whether the store is too slow for the messages that wait for it.
func (j *Journal) Behind() bool { return j != nil && len(j.waiting) > maxWaiting }

// Failure returns the error of the last write, or nil.
func (j *Journal) Failure() error {
	if j == nil {
		return nil
	}
	return j.failure
}

// Writes returns how many groups of changes have been handed to the store.
func (j *Journal) Writes() uint64 {
	if j == nil {
		return 0
	}
	return j.writes
}
