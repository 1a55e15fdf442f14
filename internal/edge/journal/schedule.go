package journal

import (
	"time"

	"github.com/pocedge/pocedge/sip"
)

// This file is when to write. A sync costs far more than a record, so changes are gathered for as long as nobody minds.

const (
	// longestRespite is how long a busy edge may put off the changes that nothing relies on.
	longestRespite = 5 * time.Second
	// leastPortion of those is written at a time, so that they do not hold up what follows a burst.
	leastPortion = 256
)

// Pace says how long changes may wait for each other. The zero Pace writes each as soon as it can.
type Pace struct {
	// Spacing is the least time from one write to the next, by the system's clock. Messages wait for it too.
	Spacing time.Duration
	// Delay is how long a change waits for a write if no message waits for it.
	Delay time.Duration
	// Busy, if set, reports whether the edge has more pressing work than what TouchLater was told of.
	Busy func() bool
}

// Touch notes that a user's record may have changed in the current event. It will be in the next write.
func (j *Journal) Touch(id sip.URI) {
	if j != nil {
		j.dirty[id] = struct{}{}
		delete(j.later, id)
		j.scheduleSoon()
	}
}

// TouchLater is Touch for a change that no message, charging record or other user relies on.
func (j *Journal) TouchLater(id sip.URI) {
	if j == nil {
		return
	}
	if _, dirty := j.dirty[id]; dirty {
		return
	}
	if len(j.later) == 0 {
		j.laterSince = j.config.Loop.Now()
	}
	j.later[id] = struct{}{}
	j.delay()
}

// promote moves up to so many of the changes that were put off into the next write.
func (j *Journal) promote(most int) {
	for id := range j.later {
		if most--; most < 0 {
			return
		}
		j.dirty[id] = struct{}{}
		delete(j.later, id)
	}
	j.later = map[sip.URI]struct{}{} // a map keeps the size of its largest burst
}

func (j *Journal) hasWork() bool {
	return len(j.dirty)+len(j.charges.dirty)+len(j.waiting) > 0 || j.ports.dirty
}

func (j *Journal) schedule() {
	if j.busy || !j.hasWork() {
		return
	}
	j.busy = true
	if wait := j.config.Spacing - time.Since(j.lastWrite); wait > 0 {
		time.AfterFunc(wait, func() { j.config.Loop.Post(j.flush) })
	} else {
		j.config.Loop.Post(j.flush)
	}
}

// scheduleSoon is schedule for changes that no message may be waiting for.
func (j *Journal) scheduleSoon() {
	if len(j.waiting) > 0 || j.config.Delay == 0 {
		j.schedule()
	} else if !j.busy && j.hasWork() {
		j.delay()
	}
}

func (j *Journal) delay() {
	if j.delayed {
		return
	}
	j.delayed = true
	j.config.Loop.After(j.config.Delay, func() {
		if busy := j.config.Busy; busy == nil || !busy() || j.config.Loop.Now().Sub(j.laterSince) > longestRespite {
			j.promote(max(leastPortion, len(j.later)/32))
		}
		if j.delayed = false; len(j.later) > 0 {
			j.delay()
		}
		j.schedule()
	})
}
