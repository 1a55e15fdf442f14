package proxy

import "github.com/pocedge/pocedge/tbcp"

const maxEvents = 4096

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

// post never waits: a slow observer must not hold up media.
func (r *Relay) post(e event) bool {
	select {
	case r.events <- e:
		return true
	default:
		r.counts.drop(dropObserverBusy)
		return false
	}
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
	for e := range r.events {
		switch {
		case r.isClosed():
			return
		case e.observer == nil:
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
}
