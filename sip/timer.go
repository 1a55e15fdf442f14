package sip

import (
	"cmp"
	"container/heap"
	"math"
	"sync"
	"time"
)

// Timer is a function that waits to run on a Loop.
type Timer struct {
	timers *timers
	run    func()
	due    time.Duration // from the loop's epoch
	serial uint32        // keeps timers of one instant in the order they were set
	index  int32         // in the heap, or -1
}

// timers are all of a loop's, on one timer of its clock.
type timers struct {
	loop *Loop

	mu     sync.Mutex
	heap   timerHeap
	serial uint32
	// The clock's timer may be set for too early, since moving it whenever the first one stops would cost more.
	alarm     time.Duration
	stopAlarm func() bool // nil unless it is set
}

// After runs f on the loop once d has passed.
func (l *Loop) After(d time.Duration, f func()) *Timer {
	all, now := &l.timers, l.elapsed()
	all.mu.Lock()
	defer all.mu.Unlock()
	all.serial++
	t := &Timer{timers: all, run: f, due: now + min(d, math.MaxInt64-max(now, 0)), serial: all.serial}
	heap.Push(&all.heap, t)
	if all.stopAlarm == nil || t.due < all.alarm {
		all.setAlarm(now)
	}
	return t
}

// Timers returns how many timers wait.
func (l *Loop) Timers() int {
	l.timers.mu.Lock()
	defer l.timers.mu.Unlock()
	return len(l.timers.heap)
}

// Stop makes sure that the function does not run. Call it on the loop. A nil
// Timer is already stopped.
func (t *Timer) Stop() {
	if t == nil {
		return
	}
	all := t.timers
	all.mu.Lock()
	defer all.mu.Unlock()
	if t.index < 0 {
		return
	}
	heap.Remove(&all.heap, int(t.index))
	if t.run = nil; len(all.heap) == 0 {
		all.setAlarm(0)
	}
}

// setAlarm sets the clock for the first timer, if there is one.
func (all *timers) setAlarm(now time.Duration) {
	if all.stopAlarm != nil {
		all.stopAlarm()
		all.stopAlarm = nil
	}
	if len(all.heap) > 0 {
		all.alarm = all.heap[0].due
		all.stopAlarm = all.loop.clock.AfterFunc(all.alarm-now, func() { all.loop.Post(all.runDue) })
	}
}

func (all *timers) runDue() {
	if all.loop.turn(all.nextDue) {
		all.loop.Post(all.runDue)
	}
}

// nextDue takes out a timer that is due. If there is none, it sets the alarm.
func (all *timers) nextDue() (run func()) {
	now := all.loop.elapsed()
	all.mu.Lock()
	defer all.mu.Unlock()
	if len(all.heap) == 0 || all.heap[0].due > now {
		all.setAlarm(now)
		return nil
	}
	t := heap.Pop(&all.heap).(*Timer)
	run, t.run = t.run, nil
	return run
}

type timerHeap []*Timer

func (h timerHeap) Len() int { return len(h) }

func (h timerHeap) Less(i, j int) bool {
	return cmp.Or(int64(h[i].due-h[j].due), int64(int32(h[i].serial-h[j].serial))) < 0
}

func (h timerHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = int32(i), int32(j)
}

func (h *timerHeap) Push(timer any) {
	t := timer.(*Timer)
	t.index, *h = int32(len(*h)), append(*h, t)
}

func (h *timerHeap) Pop() any {
	last := len(*h) - 1
	t := (*h)[last]
	t.index, (*h)[last], *h = -1, nil, (*h)[:last]
	return t
}
