package admission

import "time"

// Lane is whose new requests wait together. Emergencies go first and the other lanes
// take turns, so that no kind of sender can starve another or take its room.
type Lane int

// The lanes.
const (
	Emergencies Lane = iota
	Servers          // trusted on the core side
	Handsets         // behind a trusted address, or in a session
	Strangers        // have yet to prove anything
	lanes
)

// laneBytes is each lane's room. An INVITE of 1 KB counts as about 3 KB.
var laneBytes = [lanes]int{Emergencies: 64 << 20, Servers: 64 << 20, Handsets: 32 << 20, Strangers: 8 << 20}

const (
	// MaxWait is how long a request may wait for its turn.
	MaxWait = 20 * time.Second
	// A lane that has not been empty for longestBurst is overloaded. It then takes a request only
	// while the oldest has waited less than overloadedWait, until it has refused none for recovery.
	longestBurst   = 5 * time.Second
	overloadedWait = 250 * time.Millisecond
	recovery       = 2 * time.Second
)

// Queue holds new requests until their turn. The zero Queue is empty.
type Queue[Request any] struct {
	lanes [lanes]lane[Request]
	last  Lane // that had a turn, Emergencies aside
	count int
}

type lane[Request any] struct {
	waiting         []entry[Request] // oldest first
	size            int
	busySince       time.Time
	overloadedUntil time.Time
}

type entry[Request any] struct {
	request Request
	size    int
	arrived time.Time
}

// Len returns how many requests wait.
func (q *Queue[Request]) Len() int { return q.count }

// Overloaded reports whether a lane is refusing requests because it has been behind for too long.
func (q *Queue[Request]) Overloaded(now time.Time, name Lane) bool {
	l := &q.lanes[name]
	return name != Emergencies && l.delay(now) > overloadedWait && (now.Sub(l.busySince) > longestBurst || now.Before(l.overloadedUntil))
}

// Push adds a request of size bytes, unless its lane is full or overloaded.
func (q *Queue[Request]) Push(now time.Time, name Lane, r Request, size int) bool {
	switch l := &q.lanes[name]; {
	case q.Overloaded(now, name):
		l.overloadedUntil = now.Add(recovery)
		return false
	case l.size+size > laneBytes[name]:
		return false
	default:
		if len(l.waiting) == 0 {
			l.busySince = now
		}
		l.waiting, l.size = append(l.waiting, entry[Request]{r, size, now}), l.size+size
		q.count++
		return true
	}
}

// PopOverdue takes out a request that has waited longer than MaxWait.
func (q *Queue[Request]) PopOverdue(now time.Time) (r Request, ok bool) {
	for name := range lanes {
		if q.lanes[name].delay(now) > MaxWait {
			return q.pop(name), true
		}
	}
	return r, false
}

// Pop takes out the request whose turn it is.
func (q *Queue[Request]) Pop(onlyEmergencies bool) (r Request, ok bool) {
	if len(q.lanes[Emergencies].waiting) > 0 {
		return q.pop(Emergencies), true
	}
	if onlyEmergencies || q.count == 0 {
		return r, false
	}
	for {
		if q.last = q.last%(lanes-1) + 1; len(q.lanes[q.last].waiting) > 0 {
			return q.pop(q.last), true
		}
	}
}

func (q *Queue[Request]) pop(name Lane) Request {
	l := &q.lanes[name]
	oldest := l.waiting[0]
	l.waiting[0], l.size = entry[Request]{}, l.size-oldest.size
	if l.waiting = l.waiting[1:]; len(l.waiting) == 0 {
		l.waiting = nil
	}
	q.count--
	return oldest.request
}

func (l *lane[Request]) delay(now time.Time) time.Duration {
	if len(l.waiting) == 0 {
		return 0
	}
	return now.Sub(l.waiting[0].arrived)
}
