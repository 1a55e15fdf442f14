package sip

import "time"

// lingerStep is the least time between two sweeps, and so the most that a transaction outstays its timer.
const lingerStep = 250 * time.Millisecond

// lingerQueue holds finished transactions that have only repeats left to absorb, all for equally long.
// sipgo would give each a timer, and waking the process for those is a tenth of a call's CPU.
// Like sipgo's timers it follows the system's clock. It is owned by the loop.
type lingerQueue struct {
	loop  *Loop
	life  time.Duration
	queue []lingerEntry // oldest first
}

type lingerEntry struct {
	until  time.Time
	forget func()
}

func (l *lingerQueue) add(forget func()) {
	if l.queue = append(l.queue, lingerEntry{time.Now().Add(l.life), forget}); len(l.queue) == 1 {
		l.sweepIn(l.life)
	}
}

func (l *lingerQueue) sweepIn(wait time.Duration) {
	time.AfterFunc(wait, func() { l.loop.Post(func() { l.sweep(time.Now()) }) })
}

func (l *lingerQueue) sweep(now time.Time) {
	for len(l.queue) > 0 && !l.queue[0].until.After(now) {
		l.queue[0].forget()
		l.queue[0], l.queue = lingerEntry{}, l.queue[1:]
	}
	if len(l.queue) == 0 {
		l.queue = nil
		return
	}
	l.sweepIn(max(l.queue[0].until.Sub(now), lingerStep))
}
