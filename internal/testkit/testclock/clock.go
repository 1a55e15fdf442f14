// Package testclock is a clock that moves only when a test moves it.
package testclock

import (
	"slices"
	"sync"
	"time"
)

// Clock implements sip.Clock.
type Clock struct {
	mu     sync.Mutex
	now    time.Time
	timers []*timer
}

type timer struct {
	due  time.Time
	fire func()
}

// New returns a clock that stands at the present.
func New() *Clock { return At(time.Now()) }

// At returns a clock that stands at now.
func At(now time.Time) *Clock { return &Clock{now: now} }

// Now returns the time.
func (c *Clock) Now() time.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.now
}

// AfterFunc has Advance call f once d has passed.
func (c *Clock) AfterFunc(d time.Duration, f func()) (stop func() bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	t := &timer{c.now.Add(d), f}
	c.timers = append(c.timers, t)
	return func() bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		return c.remove(t)
	}
}

func (c *Clock) remove(t *timer) bool {
	i := slices.Index(c.timers, t)
	if i >= 0 {
		c.timers = slices.Delete(c.timers, i, i+1)
	}
	return i >= 0
}

// Pending returns how many timers wait.
func (c *Clock) Pending() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.timers)
}

// Advance fires the timers due within d, in order. It calls settle before each,
// which must wait until what earlier ones set off has armed its own timers.
func (c *Clock) Advance(d time.Duration, settle func()) {
	end := c.Now().Add(d)
	for {
		settle()
		t := c.next(end)
		if t == nil {
			return
		}
		t.fire()
	}
}

func (c *Clock) next(end time.Time) *timer {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.timers) > 0 {
		if t := slices.MinFunc(c.timers, func(a, b *timer) int { return a.due.Compare(b.due) }); !t.due.After(end) {
			if c.remove(t); t.due.After(c.now) {
				c.now = t.due
			}
			return t
		}
	}
	c.now = end
	return nil
}
