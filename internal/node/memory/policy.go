package memory

import "time"

const mib = 1 << 20

// pressure is how near the process is to its limit.
type pressure int32

const (
	ample pressure = iota
	short
	exhausted
)

// Shares of the budget, in percent. A pressure ends lower than it begins, so that it does not flap.
const (
	shortFrom, shortUntil         = 66, 60
	exhaustedFrom, exhaustedUntil = 83, 77
	// leastHeadroom between collections keeps the collector from thrashing. It is also
	// the most by which a flood can pass shortFrom before a collection shows that it has.
	leastHeadroom = exhaustedFrom - shortFrom
)

// calm is how long a pressure outlasts its cause, since the queues of a flood fill and empty within milliseconds.
const calm = 2 * time.Second

const (
	// A tenth of the room, and at least leastReserve, is kept for the program's own pages and for sudden socket buffers.
	leastReserve = 16 * mib
	// A heap may grow by four fifths between collections, and by smallHeadroom however small it is.
	smallHeadroom = 64 * mib
	// runtimeMinimum is the heap that Go never collects at 100 percent. It scales that with the percentage.
	runtimeMinimum = 4 * mib
)

// budget is the memory that the Go runtime may have.
type budget struct {
	size  int64
	brink int64 // above size; where the kernel is about to end the process
}

func newBudget(room, ceiling int64) budget {
	reserve := min(max(room/10, leastReserve), room/2)
	return budget{size: min(room-reserve, ceiling), brink: room - reserve/2}
}

func (b budget) share(percent int64) int64 { return b.size / 100 * percent }

func (b budget) pressure(h heap, was pressure) pressure {
	switch held := h.held(); {
	case held >= b.share(exhaustedFrom), was == exhausted && held >= b.share(exhaustedUntil), h.occupied >= b.brink:
		return exhausted
	case held >= b.share(shortFrom), was >= short && held >= b.share(shortUntil):
		return short
	}
	return ample
}

// percent is the GOGC that gives a heap its headroom.
func (b budget) percent(h heap) int {
	headroom := max(h.live/5*4, smallHeadroom)
	headroom = min(headroom, max(b.share(shortFrom)-h.held(), b.share(leastHeadroom)))
	return int(max(1, 100*headroom/max(h.live+h.roots, runtimeMinimum)))
}

const (
	shortestPause = 20 * time.Millisecond
	longestPause  = time.Second
	idlePause     = 5 * time.Second
	// floodRate is more than the edge can take in, in bytes a millisecond.
	floodRate = 1 * mib
	// idleAllocation between two looks is more than they allocate themselves.
	idleAllocation = mib / 4
)

// pause is the time to the next look: less than a flood needs to use up what is left.
// An idle process can wait, since a collection comes before it has grown much.
func (b budget) pause(now, last heap, p pressure) time.Duration {
	if now.allocated-last.allocated < idleAllocation {
		if p == ample {
			return idlePause
		}
		return longestPause
	}
	left := min((b.size-now.occupied)/floodRate, longestPause.Milliseconds())
	return max(time.Duration(left)*time.Millisecond, shortestPause)
}

// recount is how long a process under pressure may go without a collection. Once the load has
// left, nothing else would show that its memory is free. A large heap costs more, and so waits longer.
func (h heap) recount() time.Duration { return time.Duration(1+h.live/(64*mib)) * time.Second }
