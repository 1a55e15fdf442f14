// Package presession is the Participating function's machine for one
// pre-established session: clause 6.3.5 of the OMA PoC User Plane, with the
// two-stage release of clause 6.3.3.
//
// The machine does no I/O. Each method is an event and returns the effects for
// the caller to carry out, in order. Afterwards the caller arms one timer for
// Deadline, and calls Expire when it fires.
//
//	             Refer, Invite
//	NotInUse ───────────────────▶ InUse
//	   ▲  ◀──────────────────────  │ ▲
//	   │    Leave, T15 N times     │ │ Refer
//	   │                           │ │
//	   │      CoreReleased, Ack    ▼ │
//	   └─────────────────────── Releasing
//	     Ack, Leave, T16 N times
package presession

import (
	"errors"
	"time"

	"github.com/pocedge/pocedge/tbcp"
)

// ErrBusy refuses a call because the session cannot take one in its state.
var ErrBusy = errors.New("presession: the session is not free")

// Timers are the settings that the specification leaves open.
type Timers struct {
	T15      time.Duration // between Connects
	T16      time.Duration // between Disconnects
	Attempts int           // N: sends in all before giving up
}

// Machine is plain data, so that it can be stored. With Timers set, its zero
// value is a session that has just been established.
type Machine struct {
	Timers Timers
	State  State
	// Phase is how far the call has come, while InUse.
	Phase Phase
	// Connect is the message that SendConnect sends.
	Connect tbcp.Connect
	// Deadline is when T15 (while InUse) or T16 (while Releasing) fires. It is
	// zero when neither runs.
	Deadline time.Time
	// Sent counts the sends of the message that the timer repeats.
	Sent int
}

// Refer starts a call that the handset asked for. Connect has to wait for
// Answered, because the controlling server assigns the session identity.
func (m *Machine) Refer() ([]Effect, error) {
	var effects []Effect
	switch m.State {
	case NotInUse:
	case Releasing: // the REFER shows that the handset is free, as the missing Ack would
		effects = m.finishRelease()
	default:
		return nil, ErrBusy
	}
	m.State, m.Phase = InUse, Calling
	return append(effects, InviteCore), nil
}

// Answered reports that the controlling server took the call that Refer started.
func (m *Machine) Answered(now time.Time, connect tbcp.Connect) []Effect {
	if m.Phase != Calling {
		return nil
	}
	return []Effect{m.startConnect(now, connect), StartRelay}
}

// Invite takes a call from the controlling server and answers it automatically.
func (m *Machine) Invite(now time.Time, connect tbcp.Connect) ([]Effect, error) {
	if m.State != NotInUse {
		return nil, ErrBusy
	}
	m.State = InUse
	return []Effect{m.startConnect(now, connect), StartRelay, AnswerCore}, nil
}

// InviteManual takes a call from the controlling server for a user who answers
// by hand. Accepted, Leave or CoreReleased follows.
func (m *Machine) InviteManual() ([]Effect, error) {
	if m.State != NotInUse {
		return nil, ErrBusy
	}
	m.State, m.Phase = InUse, Ringing
	return []Effect{RingHandset}, nil
}

// Accepted reports that the user took the call that InviteManual offered.
func (m *Machine) Accepted() []Effect {
	if m.Phase != Ringing {
		return nil
	}
	m.Phase = Connected
	return []Effect{StartRelay, AnswerCore}
}

// Ack takes an acknowledgement from the handset. Each stops only the timer of
// the message it names, since a late one may belong to an earlier call.
func (m *Machine) Ack(now time.Time, ack tbcp.Ack) []Effect {
	switch {
	case ack.Of == tbcp.TypeDisconnect && m.State == Releasing:
		return m.finishRelease()
	case ack.Of != tbcp.TypeConnect || m.Phase != Connecting:
		return nil
	case ack.Reason != tbcp.AckAccepted:
		return []Effect{StopRelay, m.startDisconnect(now), ReleaseCore}
	}
	m.Phase, m.Deadline, m.Sent = Connected, time.Time{}, 0
	return nil
}

// Leave reports that the handset left or declined the call and keeps the session.
func (m *Machine) Leave() []Effect {
	switch m.State {
	case InUse:
		return append([]Effect{StopRelay, ReleaseCore}, m.finishRelease()...)
	case Releasing:
		return m.finishRelease()
	}
	return nil
}

// CoreReleased reports that the core leg is gone: ended, refused or never answered.
func (m *Machine) CoreReleased(now time.Time) []Effect {
	if m.State != InUse {
		return nil
	}
	return []Effect{StopRelay, m.startDisconnect(now)}
}

// Expire fires T15 or T16 if it is due.
func (m *Machine) Expire(now time.Time) []Effect {
	switch {
	case m.Deadline.IsZero() || now.Before(m.Deadline):
		return nil
	case m.Sent >= m.Timers.Attempts:
		return m.Leave() // a silent handset is taken to have left
	case m.State == InUse:
		return []Effect{m.send(now, m.Timers.T15, SendConnect)}
	}
	return []Effect{m.send(now, m.Timers.T16, SendDisconnect)}
}

// Stop ends the session, and its call if it has one.
func (m *Machine) Stop() []Effect {
	if m.State == Stopped {
		return nil
	}
	effects := m.Leave()
	m.State = Stopped
	return append(effects, FreeSession)
}

func (m *Machine) startConnect(now time.Time, connect tbcp.Connect) Effect {
	m.Phase, m.Connect, m.Sent = Connecting, connect, 0
	return m.send(now, m.Timers.T15, SendConnect)
}

func (m *Machine) startDisconnect(now time.Time) Effect {
	*m = Machine{Timers: m.Timers, State: Releasing}
	return m.send(now, m.Timers.T16, SendDisconnect)
}

func (m *Machine) send(now time.Time, repeatAfter time.Duration, message Effect) Effect {
	m.Sent++
	m.Deadline = now.Add(repeatAfter)
	return message
}

func (m *Machine) finishRelease() []Effect {
	*m = Machine{Timers: m.Timers}
	return []Effect{FreeCall}
}
