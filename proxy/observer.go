package proxy

import (
	"sync"

	"github.com/pocedge/pocedge/tbcp"
)

const (
	// maxEvents has room for a floor message and a new latch on both legs of every member of a group of 50,000.
	maxEvents = 1 << 18
	// keptEvents bounds the memory that the queue holds on to after a burst.
	keptEvents = 1024
)

// Observer hears what arrives on a leg. All observers are called in order from one goroutine, with no
// lock held, and should return quickly. An event may still come just after its leg was closed.
type Observer interface {
	// Floor is called for each TBCP message from the leg's peer, in a call or not. One whose body cannot be
	// read comes as tbcp.Unknown. A server's Connect and Disconnect have been acknowledged; a handset's do not come.
	Floor(FloorEvent)
	// Speech is called on a core leg when its RTP meets a gate that is set to Watch.
	Speech()
	// Latched is called when a stream's latch was set or moved, or first showed an SSRC: the leg's State is new.
	Latched()
}

// FloorEvent is a floor message and where it came in.
type FloorEvent struct {
	From    Side
	Line    int
	Message tbcp.Message
}

// event without a message or a leg is speech.
type event struct {
	observer Observer
	floor    FloorEvent
	latched  *Leg
}

// eventQueue takes memory only for the events that wait.
type eventQueue struct {
	ready chan struct{}

	mu      sync.Mutex
	limit   int
	waiting []event
	taken   int // that the observers are hearing
}

// add keeps the second half of the queue from new latches, which can wait for the next packet.
func (q *eventQueue) add(e event) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if length := q.taken + len(q.waiting); length >= q.limit || e.latched != nil && length >= q.limit/2 {
		return false
	}
	q.waiting = append(q.waiting, e)
	select {
	case q.ready <- struct{}{}:
	default:
	}
	return true
}

// take returns all that waits, in exchange for the events that it returned last.
func (q *eventQueue) take(heard []event) []event {
	if clear(heard); cap(heard) > keptEvents {
		heard = nil
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	events := q.waiting
	q.waiting, q.taken = heard[:0], len(events)
	return events
}

// post never waits: a slow observer must not hold up media.
func (r *Relay) post(e event) bool {
	ok := e.observer == nil || r.events.add(e)
	if !ok {
		r.counts.drop(dropObserverBusy)
	}
	return ok
}

// notifyState is how far a change of a leg's latches has got toward its observer.
type notifyState uint8

const (
	notified notifyState = iota
	posted
	overdue // the queue was full, so the next packet tries again
)

// notifyLatched posts one event for all changes until the observer hears of them.
func (leg *Leg) notifyLatched() {
	if leg.observer == nil || leg.latchNotify == posted {
		return
	}
	leg.latchNotify = overdue
	if leg.pool.side.relay.post(event{observer: leg.observer, latched: leg}) {
		leg.latchNotify = posted
	}
}

func (r *Relay) notify() {
	var events []event
	for {
		select {
		case <-r.done:
			return
		case <-r.events.ready:
		}
		for events = r.events.take(events); len(events) > 0; events = r.events.take(events) {
			for _, e := range events {
				if r.closed.Load() {
					return
				}
				e.deliver()
			}
		}
	}
}

func (e event) deliver() {
	switch {
	case e.latched != nil:
		e.latched.mu.Lock()
		e.latched.latchNotify = notified
		e.latched.mu.Unlock()
		e.observer.Latched()
	case e.floor.Message == nil:
		e.observer.Speech()
	default:
		e.observer.Floor(e.floor)
	}
}
