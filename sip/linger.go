package sip

import "time"

const (
	// lingerStep is the least time between two sweeps, and so the most that a transaction outstays its timer.
	lingerStep = 250 * time.Millisecond
	// lingerOverhead is about what an entry takes in the map and in the queue.
	lingerOverhead = 128
)

// lingerTable holds what is left of finished transactions, which have only repeats to absorb, all for equally long.
// sipgo would give each a timer, and waking the process for those is a tenth of a call's CPU.
// Like sipgo's timers it follows the system's clock. It is owned by the loop.
type lingerTable[Value any] struct {
	loop *Loop
	life time.Duration
	// room, unless it is zero, bounds size: the oldest entries make way.
	room, size int

	entries map[txKey]Value
	queue   []lingerEntry // oldest first
	began   time.Time     // of the queue; zero while no sweep is due
}

type lingerEntry struct {
	key   txKey
	until time.Duration // from began
	size  int
}

// add keeps a value that refers to size bytes.
func (l *lingerTable[Value]) add(key txKey, value Value, size int) {
	if l.began.IsZero() {
		l.began, l.entries = time.Now(), map[txKey]Value{}
		l.sweepIn(l.life)
	}
	size += lingerOverhead
	l.entries[key], l.size = value, l.size+size
	l.queue = append(l.queue, lingerEntry{key, time.Since(l.began) + l.life, size})
	for l.room > 0 && l.size > l.room {
		l.forgetOldest()
	}
}

func (l *lingerTable[Value]) forgetOldest() {
	delete(l.entries, l.queue[0].key)
	l.size, l.queue = l.size-l.queue[0].size, l.queue[1:]
}

func (l *lingerTable[Value]) sweepIn(wait time.Duration) {
	time.AfterFunc(wait, func() { l.loop.Post(l.sweep) })
}

func (l *lingerTable[Value]) sweep() {
	now := time.Since(l.began)
	for len(l.queue) > 0 && l.queue[0].until <= now {
		l.forgetOldest()
	}
	if len(l.queue) == 0 { // a map keeps the size of its busiest hour
		l.entries, l.queue, l.began = nil, nil, time.Time{}
		return
	}
	l.sweepIn(max(l.queue[0].until-now, lingerStep))
}
