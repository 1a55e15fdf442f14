// Package trace follows messages: the short history that every call keeps, and
// the live trace of one user.
package trace

import (
	"time"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/observe/event"
)

// Tracer sorts events into histories and live traces. It is for any goroutine.
type Tracer struct {
	Hub
	now       func() time.Time
	histories histories
}

// New returns a Tracer whose histories go by the clock now.
func New(now func() time.Time) *Tracer {
	return &Tracer{now: now, histories: histories{byCall: map[string]*history{}, byDialog: map[dialog]*history{}}}
}

// Observe takes an event. It copies no message unless somebody traces its user.
func (t *Tracer) Observe(e event.Event) {
	switch e := e.(type) {
	case event.Message:
		head := Peek(e.Data)
		t.histories.see(t.now(), e.Side, e.Sent, head)
		t.see(e, head)
	case event.CallBegan:
		// The request came before there was a call to follow it.
		head := Head{Method: knownMethod([]byte(e.Request.Method)), CSeq: e.Request.CSeq}
		t.histories.begin(e.Call, head.step(e.At, e.Side, false))
		t.histories.follow(e.Call, e.Side, e.Request.CallID)
	case event.CallRestored:
		t.histories.begin(e.Call, note(t.now(), "the edge restarted"))
	case event.LegBound:
		t.histories.follow(e.Call, e.Side, e.CallID)
		t.attach(e)
	case event.Floor:
		t.histories.add(e.Call, floorMessage(t.now(), e))
	case event.CallEnded:
		t.histories.end(e.Call.ID, e.Call.Ended, e.Call.Cause)
	case event.CallForgotten:
		t.histories.forget(e.Call)
	}
}

// History returns a call's first and latest events, and how many between them it has let go.
// A call that has not begun, or is forgotten, has none.
func (t *Tracer) History(call string) (events []api.Event, omitted int) {
	steps, omitted := t.histories.steps(call)
	events = make([]api.Event, len(steps))
	for i, s := range steps {
		events[i] = s.event()
	}
	return events, omitted
}
