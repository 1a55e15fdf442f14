package sip

import (
	"log/slog"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// backlog is how many messages from connections may wait for the loop. Beyond it
	// their readers stop reading, and TCP pushes back.
	backlog = 1024
	// A turn of timers, or of one socket's datagrams, ends after so long or so many. Other events then have theirs.
	turnLength    = 4 * time.Millisecond
	eventsPerTurn = 512
	// pollInterval is less than a server takes to fill a socket's default buffer.
	pollInterval = 250 * time.Microsecond
)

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
	timers   timers
	// unhandled counts the messages that were received and wait for the loop.
	unhandled atomic.Int64
	// congestedSince is since when those have been over half a backlog, or zero. Owned by the loop.
	congestedSince time.Time
	// began is when the running function began, counted from epoch, or zero between functions.
	began atomic.Int64
	epoch time.Time
	// cramped are the inboxes that the loop fills between events. Owned by the loop.
	cramped []*inbox
	polled  time.Duration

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
	l.timers.loop = l
	go l.run()
	return l
}

// Now returns the time on the loop's clock.
func (l *Loop) Now() time.Time { return l.clock.Now() }

func (l *Loop) elapsed() time.Duration {
	if _, ok := l.clock.(systemClock); ok {
		return time.Since(l.epoch) // reads one clock, where Now reads two
	}
	return l.Now().Sub(l.epoch)
}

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
		l.unhandled.Add(1)
		l.Post(func() {
			<-l.admitted
			l.noteHandled()
			f()
		})
	case <-l.done:
	}
}

func (l *Loop) noteHandled() {
	if l.unhandled.Add(-1) < backlog/2 {
		l.congestedSince = time.Time{}
	} else if l.congestedSince.IsZero() {
		l.congestedSince = l.Now()
	}
}

// poll says whether the loop is to fill an inbox between events. On one core, Go
// would keep the inbox's own goroutine waiting for 10 ms behind a busy loop.
func (l *Loop) poll(in *inbox, on bool) {
	l.Post(func() {
		if l.cramped = slices.DeleteFunc(l.cramped, func(other *inbox) bool { return other == in }); on {
			l.cramped = append(l.cramped, in)
		}
	})
}

// Saturated reports whether messages have been coming faster than they are
// handled for longer than a burst lasts. Call it on the loop.
func (l *Loop) Saturated() bool {
	return !l.congestedSince.IsZero() && l.Now().Sub(l.congestedSince) > 250*time.Millisecond
}

// Busy returns for how long the function that is running now has run, or zero
// if none is. It never waits and may be called from any goroutine.
func (l *Loop) Busy() time.Duration {
	now := l.elapsed()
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
		if len(l.wake) == 0 {
			l.polled = 0 // the readers run while the loop sleeps
		}
		<-l.wake
		l.mu.Lock()
		batch, l.queue, closed = l.queue, batch[:0], l.closed
		l.mu.Unlock()
		for _, f := range batch {
			l.call(f)
		}
		l.began.Store(0)
		clear(batch)
	}
}

// turn runs the events that next gives until it has none, and reports whether it had to stop before that.
func (l *Loop) turn(next func() func()) (cutShort bool) {
	end := l.elapsed() + turnLength
	for range eventsPerTurn {
		event := next()
		if event == nil {
			return false
		}
		if l.call(event); time.Duration(l.began.Load()) > end {
			break
		}
	}
	return true
}

// call keeps a fault in one event from taking every other session with it.
func (l *Loop) call(f func()) {
	defer func() {
		if fault := recover(); fault != nil {
			l.log.Error("internal fault", "fault", fault, "stack", string(debug.Stack()))
		}
	}()
	now := l.elapsed()
	if l.began.Store(int64(now)); l.polled == 0 {
		l.polled = now
	} else if now-l.polled > pollInterval {
		l.polled = now
		for _, in := range l.cramped {
			in.fill()
		}
	}
	f()
}
