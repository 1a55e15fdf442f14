package client

import (
	"errors"
	"time"

	"github.com/pocedge/pocedge/tbcp"
)

// ErrRetryAfter refuses a press while T12 runs.
var ErrRetryAfter = errors.New("the server has asked for a pause before the next request")

// Floor is the client's floor machine for one call: clause 6.1.1, with the
// timers of clause 9.2. With Timers set, its zero value has no permission.
//
//	               Press                   Granted
//	NoPermission ───────▶ PendingRequest ─────────▶ HasPermission
//	  ▲   ▲  ◀───────────     │                      ▲  │      │ Revoke
//	  │   │  Deny, T11 × N    ▼          Granted     │  │      ▼
//	  │   └───────────────── Queued ─────────────────┘  │  PendingRevoke
//	  │                                         Release ▼      │ Release
//	  └──────────────────────────────────── PendingRelease ◀───┘
//	            Idle, Taken, Media, T10 × N
type Floor struct {
	Timers  Timers
	Queuing bool // agreed in SDP
	State   FloorState
	// Request and Last are the messages that T11 and T10 repeat.
	Request tbcp.Request
	Last    tbcp.Release
	// Sent counts the sends of the one that is being repeated.
	Sent int
	// Each timer is the time at which it fires, or zero.
	T10, T11, T12, T13 time.Time
}

// Press asks for the floor. It does nothing while the user has or awaits it.
func (f *Floor) Press(now time.Time, request tbcp.Request) ([]Effect, error) {
	switch {
	case f.State != NoPermission && f.State != PendingRelease:
		return nil, nil
	case now.Before(f.T12):
		return nil, ErrRetryAfter
	}
	f.expectGrant(request)
	return []Effect{f.sendRequest(now)}, nil
}

// Release gives the floor back, or withdraws the request for it.
func (f *Floor) Release(now time.Time) []Effect {
	if f.State == NoPermission || f.State == PendingRelease {
		return nil
	}
	return append(f.enter(PendingRelease), f.sendRelease(now))
}

// Speak reports whether the RTP packet with this sequence number may be sent.
func (f *Floor) Speak(sequence uint16) bool {
	if f.talking() {
		f.Last = tbcp.Release{LastSequence: sequence}
	}
	return f.talking()
}

// Receive takes a floor message from the server.
func (f *Floor) Receive(now time.Time, message tbcp.Message) []Effect {
	switch m := message.(type) {
	case tbcp.Granted:
		return f.granted(m)
	case tbcp.Taken:
		if m.AckWanted {
			return append([]Effect{send(tbcp.Ack{Of: m.Type()})}, f.taken(now, m)...)
		}
		return f.taken(now, m)
	case tbcp.Deny:
		return f.denied(m)
	case tbcp.Idle:
		return f.idle()
	case tbcp.Revoke:
		return f.revoked(now, m)
	case tbcp.QueueResponse:
		return f.queued(m)
	}
	return nil
}

// Media reports an RTP packet from another talker.
func (f *Floor) Media(now time.Time) []Effect {
	if f.State == HasPermission { // Granted has overtaken the previous talker's last word
		return []Effect{do(Play)}
	}
	return append(f.yield(now), do(Play))
}

// Deadline is when Expire is next due. It is zero when no timer runs.
func (f *Floor) Deadline() (next time.Time) {
	for _, t := range [...]time.Time{f.T10, f.T11, f.T12, f.T13} {
		if next.IsZero() || !t.IsZero() && t.Before(next) {
			next = t
		}
	}
	return next
}

// Expire fires the timers that are due.
func (f *Floor) Expire(now time.Time) (effects []Effect) {
	switch {
	case due(f.T10, now) && f.Sent < f.Timers.Releases:
		effects = []Effect{f.sendRelease(now)}
	case due(f.T10, now):
		effects = f.enter(NoPermission)
	case due(f.T11, now) && f.Sent < f.Timers.Requests:
		effects = []Effect{f.sendRequest(now)}
	case due(f.T11, now):
		effects = append(f.enter(NoPermission), do(TimeOut))
	}
	if due(f.T12, now) {
		f.T12 = time.Time{}
	}
	if due(f.T13, now) {
		f.T13 = time.Time{}
		effects = append(effects, notify(tbcp.Idle{}))
	}
	return effects
}

// unsolicitedRelease tells a server which thinks that the client talks that it does not.
// Without it the floor would stay blocked until the server's own timers ran out.
var unsolicitedRelease = tbcp.Release{IgnoreSequence: true}

func (f *Floor) granted(m tbcp.Granted) []Effect {
	switch f.State {
	case PendingRequest, Queued:
		f.T13 = time.Time{}
		return append(f.enter(HasPermission), notify(m), do(StartSpeech))
	case NoPermission:
		return []Effect{send(unsolicitedRelease)}
	}
	return nil
}

func (f *Floor) taken(now time.Time, m tbcp.Taken) []Effect {
	if f.State == HasPermission {
		return nil
	}
	effects := append([]Effect{notify(m)}, f.yield(now)...)
	if f.State == Queued { // the queue has moved, or our own Granted was lost
		effects = append(effects, send(tbcp.QueueRequest{}))
	}
	return effects
}

// yield notes that somebody else talks.
func (f *Floor) yield(now time.Time) []Effect {
	f.T13 = now.Add(f.Timers.T13)
	outlastsTalker := f.Queuing || f.Request.Priority == tbcp.PriorityPreemptive
	switch {
	case f.State == Queued, f.State == PendingRequest && outlastsTalker:
		return nil
	case f.State == PendingRequest:
		return append(f.enter(NoPermission), do(LoseRequest))
	}
	return f.enter(NoPermission)
}

func (f *Floor) denied(m tbcp.Deny) []Effect {
	if f.State != PendingRequest && f.State != Queued {
		return nil
	}
	return append(f.enter(NoPermission), notify(m))
}

func (f *Floor) idle() []Effect {
	if f.State == HasPermission {
		return nil
	}
	f.T13 = time.Time{}
	switch f.State {
	case PendingRequest: // it crossed the Request, which is still to be answered
		return []Effect{notify(tbcp.Idle{})}
	case Queued: // a server with a queue would have granted the floor
		return append(f.enter(NoPermission), notify(tbcp.Idle{}), do(LoseRequest))
	}
	return append(f.enter(NoPermission), notify(tbcp.Idle{}))
}

// revoked starts T12 in any state, since 9.2.3.2 makes no exception.
func (f *Floor) revoked(now time.Time, m tbcp.Revoke) []Effect {
	pause := m.RetryAfter > 0
	if end := now.Add(time.Duration(m.RetryAfter) * time.Second); pause && end.After(f.T12) {
		f.T12 = end
	}
	switch {
	case f.State == HasPermission:
		return append(f.enter(PendingRevoke), notify(m))
	case (f.State == PendingRequest || f.State == Queued) && pause: // the server may be waiting for a Release that was lost
		return append([]Effect{notify(m), notify(tbcp.Deny{Reason: tbcp.DenyRetryAfter})}, f.Release(now)...)
	case f.State == PendingRelease && pause:
		return []Effect{notify(m)}
	case f.State == NoPermission:
		return []Effect{send(unsolicitedRelease)}
	}
	return nil
}

func (f *Floor) queued(m tbcp.QueueResponse) []Effect {
	waiting, inQueue := f.State == PendingRequest || f.State == Queued, m.Position != 0 || m.Priority != tbcp.PriorityNone
	switch {
	case waiting && inQueue:
		return append(f.enter(Queued), notify(m))
	case f.State == Queued:
		return append(f.enter(NoPermission), do(LoseRequest))
	case f.State == PendingRelease && !inQueue:
		return f.enter(NoPermission)
	}
	return nil
}

func (f *Floor) talking() bool { return f.State == HasPermission || f.State == PendingRevoke }

// enter stops T10 and T11, which each belong to one state, and speech if the new state forbids it.
func (f *Floor) enter(state FloorState) []Effect {
	talked := f.talking()
	f.State, f.Sent, f.T10, f.T11 = state, 0, time.Time{}, time.Time{}
	if talked && !f.talking() {
		return []Effect{do(StopSpeech)}
	}
	return nil
}

func (f *Floor) expectGrant(request tbcp.Request) {
	f.enter(PendingRequest)
	f.Request, f.Last = request, tbcp.Release{IgnoreSequence: true}
}

func (f *Floor) sendRequest(now time.Time) Effect {
	f.Sent++
	f.T11 = now.Add(f.Timers.T11)
	return send(f.Request)
}

func (f *Floor) sendRelease(now time.Time) Effect {
	f.Sent++
	f.T10 = now.Add(f.Timers.T10)
	return send(f.Last)
}
