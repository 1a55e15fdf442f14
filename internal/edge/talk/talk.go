// Package talk follows who has the floor in one call, by the messages that cross the edge, and adds up the bursts.
package talk

import (
	"time"

	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/tbcp"
)

// Tally is the bursts that came from one side. It is stored.
type Tally struct {
	Bursts int
	Time   time.Duration // of those that have ended
}

// Burst is the turn that somebody has now.
type Burst struct {
	Side proxy.Side // Access for the call's own user
	// SSRC, URI and Name are those of another talker, as Taken gave them.
	SSRC      uint32
	URI, Name string
	Since     time.Time
}

// Floor is the main floor of a call. In its zero value nobody has talked.
type Floor struct {
	Tallies [2]Tally // by the talker's side
	Burst   *Burst   // nil while the floor is free

	requested time.Time // when the user asked for the floor, until that is answered
}

// Change is what one message has brought about.
type Change struct {
	Began bool // Burst is a new one
	// Granted says that the user's Request has been granted without a wait in the queue, after Delay.
	Granted bool
	Delay   time.Duration
}

// Follow takes a floor message.
func (f *Floor) Follow(now time.Time, from proxy.Side, message tbcp.Message) (change Change) {
	own := f.Burst != nil && f.Burst.Side == proxy.Access
	if from == proxy.Access { // a handset can ask for the floor and give it up, and no more
		switch message.Type() {
		case tbcp.TypeRequest:
			if f.requested.IsZero() && !own {
				f.requested = now
			}
		case tbcp.TypeRelease:
			if f.requested = (time.Time{}); own {
				f.EndBurst(now)
			}
		}
		return change
	}
	switch message.Type() {
	case tbcp.TypeGranted:
		if !f.requested.IsZero() {
			change.Granted, change.Delay = true, now.Sub(f.requested)
		}
		if f.requested, change.Began = (time.Time{}), !own; change.Began {
			f.beginBurst(Burst{Side: proxy.Access, Since: now})
		}
	case tbcp.TypeTaken, tbcp.TypeTakenAckWanted:
		m, _ := message.(tbcp.Taken) // one that cannot be read names nobody
		if change.Began = f.Burst == nil || own || f.Burst.SSRC != m.SSRC || f.Burst.URI != m.URI; change.Began {
			f.beginBurst(Burst{proxy.Core, m.SSRC, m.URI, m.Name, now})
		}
	case tbcp.TypeIdle:
		f.EndBurst(now)
	case tbcp.TypeDeny, tbcp.TypeQueueResponse: // a wait in the queue is no measure of the network
		f.requested = time.Time{}
	}
	return change
}

func (f *Floor) beginBurst(b Burst) {
	f.EndBurst(b.Since)
	f.Burst = &b
	f.Tallies[b.Side].Bursts++
}

// EndBurst ends the burst that is running, if one is.
func (f *Floor) EndBurst(now time.Time) {
	if b := f.Burst; b != nil {
		f.Tallies[b.Side], f.Burst = f.Total(now, b.Side), nil
	}
}

// Total returns what has come from a side, the running burst included.
func (f *Floor) Total(now time.Time, from proxy.Side) Tally {
	tally := f.Tallies[from]
	if b := f.Burst; b != nil && b.Side == from {
		tally.Time += now.Sub(b.Since)
	}
	return tally
}
