package sip

import (
	"log/slog"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"
)

// backlog is how many received messages may wait for the loop. Beyond it the
// readers stop reading, and the kernel's socket buffers push back.
const backlog = 1024

// Clock is the time as a Loop sees it. Tests replace it.
type Clock interface {
	Now() time.Time
	AfterFunc(d time.Duration, f func()) (stop func() bool)
}

type systemClock struct{}

func (systemClock) Now() time.Time { return time.Now() }

func (systemClock) AfterFunc(d time.Duration, f func()) func() bool { return time.AfterFunc(d, f).Stop }

// Loop runs functions one at a time, in the order they were posted.
type Loop struct {
	clock    Clock
	log      *slog.Logger
	admitted chan struct{}
	wake     chan struct{}
	done     chan struct{}
	// congestedSince is since when the backlog has been over half full, or zero. Owned by the loop.
	congestedSince time.Time
	// began is when the running function began, counted from epoch, or zero between functions.
	began atomic.Int64
	epoch time.Time

	mu     sync.Mutex
	queue  []func()
	closed bool
}

// NewLoop starts a loop. A nil clock is the system's.
func NewLoop(clock Clock, log *slog.Logger) *Loop {
	if clock == nil {
		clock = systemClock{}
	}
	l := &Loop{
		clock: clock, log: log, epoch: clock.Now().Add(-1),
		admitted: make(chan struct{}, backlog), wake: make(chan struct{}, 1), done: make(chan struct{}),
	}
	go l.run()
	return l
}

// Now returns the time on the loop's clock.
func (l *Loop) Now() time.Time { return l.clock.Now() }

// Post queues f. It never blocks and may be called from any goroutine.
func (l *Loop) Post(f func()) {
	l.mu.Lock()
	if !l.closed {
		l.queue = append(l.queue, f)
	}
	l.mu.Unlock()
	l.signal()
}

// Do runs f on the loop and waits for it. It must not be called on the loop.
// After Close it returns without running f.
func (l *Loop) Do(f func()) {
	finished := make(chan struct{})
	l.Post(func() {
		defer close(finished)
		f()
	})
	select {
	case <-finished:
	case <-l.done:
	}
}

// Close runs what is queued and stops the loop. It must not be called on the loop.
func (l *Loop) Close() {
	l.mu.Lock()
	l.closed = true
	l.mu.Unlock()
	l.signal()
	<-l.done
}

// admit is Post for work from the network: it waits while the backlog is full.
func (l *Loop) admit(f func()) {
	select {
	case l.admitted <- struct{}{}:
		l.Post(func() {
			if <-l.admitted; len(l.admitted) < backlog/2 {
				l.congestedSince = time.Time{}
			} else if l.congestedSince.IsZero() {
				l.congestedSince = l.Now()
			}
			f()
		})
	case <-l.done:
	}
}

// Saturated reports whether messages have been coming faster than they are
// handled for longer than a burst lasts. Call it on the loop.
func (l *Loop) Saturated() bool {
	return !l.congestedSince.IsZero() && l.Now().Sub(l.congestedSince) > 250*time.Millisecond
}

// Busy returns for how long the function that is running now has run, or zero
// if none is. It never waits and may be called from any goroutine.
func (l *Loop) Busy() time.Duration {
	now := l.Now().Sub(l.epoch)
	if began := l.began.Load(); began != 0 {
		return max(0, now-time.Duration(began))
	}
	return 0
}

func (l *Loop) signal() {
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

func (l *Loop) run() {
	defer close(l.done)
	var batch []func()
	for closed := false; !closed; {
		<-l.wake
		l.mu.Lock()
		batch, l.queue, closed = l.queue, batch[:0], l.closed
		l.mu.Unlock()
		for _, f := range batch {
			l.began.Store(int64(l.Now().Sub(l.epoch)))
			l.call(f)
		}
		l.began.Store(0)
		clear(batch)
	}
}

// call keeps a fault in one event from taking every other session with it.
func (l *Loop) call(f func()) {
	defer func() {
		if fault := recover(); fault != nil {
			l.log.Error("internal fault", "fault", fault, "stack", string(debug.Stack()))
		}
	}()
	f()
}

// Timer is a function that waits to run on a Loop.
type Timer struct {
	stop    func() bool
	stopped bool
}

// After runs f on the loop once d has passed.
func (l *Loop) After(d time.Duration, f func()) *Timer {
	t := &Timer{}
	t.stop = l.clock.AfterFunc(d, func() {
		l.Post(func() {
			if !t.stopped {
				f()
			}
		})
	})
	return t
}

// Stop makes sure that the function does not run. Call it on the loop. A nil
// Timer is already stopped.
func (t *Timer) Stop() {
	if t != nil {
		t.stopped = true
		t.stop()
	}
}
