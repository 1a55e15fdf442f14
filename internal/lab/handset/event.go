package handset

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/pocedge/pocedge/internal/host/terminal"
	"github.com/pocedge/pocedge/tbcp"
)

// Event is something that the user would notice. Its text comes from the
// network; String and terminal.Printable make it fit for a terminal.
type Event struct {
	Kind    Kind
	Session *Session
	At      time.Time

	Call     tbcp.Connect  // Ringing, Connected
	Talker   tbcp.Taken    // Taken, Heard
	Wait     time.Duration // Connected: since Call, if it was ours. Granted: since the press
	Position uint16        // Queued
	Cause    string        // Failed, Denied, Revoked, Closed
	Burst    Burst         // Spoke, Heard
}

// Kind is the kind of an event.
type Kind uint8

// The kinds of event.
const (
	Ringing   Kind = iota + 1 // a call waits for Accept or Leave
	Connected                 // a call has begun
	Failed                    // the call that the user asked for will not begin
	Ended                     // the call, or its ringing, is over
	Granted                   // the user has the floor
	Queued                    // the user waits for it
	Denied                    // the request has ended without it
	Revoked                   // it was taken away
	Taken                     // another has it
	Idle                      // nobody has it
	Spoke                     // the user's burst is over
	Heard                     // another's burst has ended or was interrupted
	Closed                    // the session has ended, and not at the user's wish
)

func (e Event) String() string {
	var text string
	switch e.Kind {
	case Ringing:
		text = "ringing: " + Describe(e.Call)
	case Connected:
		text = "connected: " + Describe(e.Call)
	case Failed:
		text = "the call failed: " + e.Cause
	case Ended:
		text = "the call has ended"
	case Granted:
		text = fmt.Sprintf("you have the floor, %.1f ms after the press", e.Wait.Seconds()*1000)
	case Queued:
		text = "queued"
		if e.Position != 0 && e.Position != unknownPosition {
			text += fmt.Sprint(" at position ", e.Position)
		}
	case Denied:
		text = "the floor was not granted: " + e.Cause
	case Revoked:
		text = "the floor was revoked: " + e.Cause
	case Taken:
		text = person(e.Talker.Name, e.Talker.URI) + " has the floor"
	case Idle:
		text = "the floor is free"
	case Spoke:
		text = fmt.Sprintf("sent %.2f s in %d packets", e.Burst.Duration().Seconds(), len(e.Burst.Packets))
	case Heard:
		text = fmt.Sprintf("heard %.2f s from %s in %d packets, %d lost",
			e.Burst.Duration().Seconds(), person(e.Talker.Name, e.Talker.URI), len(e.Burst.Packets), e.Burst.Lost())
	case Closed:
		text = "the session has ended: " + e.Cause
	}
	return terminal.Printable(text)
}

const unknownPosition = 65535

// Describe says what kind of call it is and with whom.
func Describe(call tbcp.Connect) string {
	text := "call"
	if call.SessionType != tbcp.SessionNone {
		text = call.SessionType.String() + " call"
	}
	if call.Group != "" || call.GroupName != "" {
		text += " of " + person(call.GroupName, call.Group)
	}
	if call.Inviter != "" || call.InviterName != "" {
		text += " from " + person(call.InviterName, call.Inviter)
	}
	return terminal.Printable(text)
}

func person(name, uri string) string {
	if name != "" && uri != "" {
		return name + " <" + uri + ">"
	}
	return cmp.Or(name, uri, "somebody")
}

// inbox keeps events until they are read, so that a slow reader never holds up speech.
type inbox struct {
	mu      sync.Mutex
	events  []Event
	arrived chan struct{}
}

func (in *inbox) put(e Event) {
	in.mu.Lock()
	in.events = append(in.events, e)
	in.mu.Unlock()
	select {
	case in.arrived <- struct{}{}:
	default:
	}
}

func (in *inbox) take() (e Event, ok bool) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if ok = len(in.events) > 0; ok {
		e, in.events[0], in.events = in.events[0], Event{}, in.events[1:]
	}
	return e, ok
}

// Next returns the next event. It fails only when none is waiting and ctx is
// done. One goroutine may call it at a time, also after Close.
func (h *Handset) Next(ctx context.Context) (Event, error) {
	for {
		if e, ok := h.inbox.take(); ok {
			return e, nil
		}
		select {
		case <-h.inbox.arrived:
		case <-ctx.Done():
			return Event{}, context.Cause(ctx)
		}
	}
}
