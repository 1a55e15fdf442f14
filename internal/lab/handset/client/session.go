// Package client holds the two machines of a PoC client: [Session] for a
// pre-established session and, inside it, [Floor] for the call it carries.
//
// The machines do no I/O. Each method is an event and returns the effects for
// the caller to carry out, in order. Afterwards the caller arms one timer for
// Deadline, and calls Expire when it fires.
package client

import (
	"errors"
	"time"

	"github.com/pocedge/pocedge/tbcp"
)

// The reasons why a session cannot do what the user asks.
var (
	ErrBusy   = errors.New("the session is not free")
	ErrNoCall = errors.New("there is no call")
)

// Session is the client's machine for one pre-established session: clause
// 6.2.5. With the settings of Floor filled in, its zero value is a session that
// has just been established.
//
//	          Refer, Invited, Connect, Taken, Media
//	NotInUse ──────────────────────────────────────▶ InUse
//	         ◀──────────────────────────────────────
//	               Leave, Refused, Disconnect
type Session struct {
	// Answer is what the user says to incoming calls.
	Answer tbcp.AckReason
	State  SessionState
	Floor  Floor
	// Call describes the latest call, and Connected says that it is the present one.
	Call      tbcp.Connect
	Connected bool
	// Leaving holds from Leave to Left. Until then, and until Settled, packets are
	// taken for stragglers: the call that they would start would never be ended.
	Leaving bool
	Settled time.Time
}

// Refer starts a call. With talk set the REFER stands for a press.
func (s *Session) Refer(talk bool) ([]Effect, error) {
	if s.State != NotInUse || s.Leaving {
		return nil, ErrBusy
	}
	effects := []Effect{do(SendRefer), s.startCall()}
	if talk {
		s.Floor.expectGrant(tbcp.Request{})
	}
	return effects, nil
}

// Refused reports that a call will not begin: its REFER failed, or its re-INVITE was not accepted.
func (s *Session) Refused(now time.Time) []Effect {
	if s.Connected { // an incoming call crossed the REFER; the user did not press for that one
		return s.Floor.Release(now)
	}
	return s.endCall(now)
}

// Invited reports that the user accepted a call that came by re-INVITE.
func (s *Session) Invited(now time.Time, call tbcp.Connect) []Effect {
	switch {
	case s.State == Stopped:
		return nil
	case s.State == InUse && !s.Connected: // its Taken or its speech came first
		return []Effect{s.connect(now, call)}
	}
	return append(s.endCall(now), s.startCall(), s.connect(now, call))
}

// Leave ends the call and keeps the session. Left must follow.
func (s *Session) Leave(now time.Time) []Effect {
	if s.State != InUse {
		return nil
	}
	s.Leaving = true
	return append([]Effect{do(SendReferBye)}, s.endCall(now)...)
}

// Left reports that the REFER which Leave asked for was answered, or never will be.
func (s *Session) Left(now time.Time) {
	if s.Leaving {
		s.Leaving, s.Settled = false, now.Add(s.Floor.Timers.Settle)
	}
}

// Stop ends the session, and its call if it has one.
func (s *Session) Stop(now time.Time) []Effect {
	if s.State == Stopped {
		return nil
	}
	effects := s.endCall(now)
	s.State = Stopped
	return append(effects, do(FreeSession))
}

// Receive takes a message from the floor port.
func (s *Session) Receive(now time.Time, message tbcp.Message) (effects []Effect) {
	if s.State == Stopped {
		return nil
	}
	switch m := message.(type) {
	case tbcp.Connect:
		return s.receiveConnect(now, m)
	case tbcp.Disconnect:
		if s.State == NotInUse { // it may have overtaken its Connect
			s.Call, s.Settled = tbcp.Connect{}, now.Add(s.Floor.Timers.Settle)
		}
		return append([]Effect{send(tbcp.Ack{Of: tbcp.TypeDisconnect})}, s.endCall(now)...)
	case tbcp.Taken:
		effects = s.startUnannounced(now)
	}
	if s.State != InUse {
		return nil
	}
	return append(effects, s.Floor.Receive(now, message)...)
}

// Media reports an RTP packet from the server.
func (s *Session) Media(now time.Time) []Effect {
	effects := s.startUnannounced(now)
	if s.State != InUse {
		return nil
	}
	return append(effects, s.Floor.Media(now)...)
}

// Press asks for the floor of the call.
func (s *Session) Press(now time.Time, request tbcp.Request) ([]Effect, error) {
	if s.State != InUse {
		return nil, ErrNoCall
	}
	return s.Floor.Press(now, request)
}

// Release gives the floor back, or withdraws the request for it.
func (s *Session) Release(now time.Time) []Effect { return s.Floor.Release(now) }

// Speak reports whether the RTP packet with this sequence number may be sent.
func (s *Session) Speak(sequence uint16) bool { return s.Floor.Speak(sequence) }

// Deadline is when Expire is next due. It is zero when no timer runs.
func (s *Session) Deadline() time.Time { return s.Floor.Deadline() }

// Expire fires the timers that are due.
func (s *Session) Expire(now time.Time) []Effect { return s.Floor.Expire(now) }

func (s *Session) receiveConnect(now time.Time, m tbcp.Connect) []Effect {
	ack := func(reason tbcp.AckReason) Effect { return send(tbcp.Ack{Of: tbcp.TypeConnect, Reason: reason}) }
	repeated := m.SessionIdentity == s.Call.SessionIdentity
	switch {
	case s.Leaving, s.State == NotInUse && now.Before(s.Settled) && (repeated || s.Call.SessionIdentity == ""):
		return nil // perhaps a straggler; if not, T15 repeats it
	case s.Connected && repeated:
		return []Effect{ack(tbcp.AckAccepted)}
	case s.State == InUse && !s.Connected:
		return []Effect{ack(tbcp.AckAccepted), s.connect(now, m)}
	}
	effects := s.endCall(now) // a call that still stands has lost all its Disconnects
	if s.Answer != tbcp.AckAccepted {
		return append(effects, ack(s.Answer))
	}
	return append(effects, ack(tbcp.AckAccepted), s.startCall(), s.connect(now, m))
}

// startUnannounced starts the call whose Connect is late or lost.
func (s *Session) startUnannounced(now time.Time) []Effect {
	if s.State != NotInUse || s.Answer != tbcp.AckAccepted || s.Leaving || now.Before(s.Settled) {
		return nil
	}
	return []Effect{s.startCall()}
}

func (s *Session) startCall() Effect {
	s.State, s.Call = InUse, tbcp.Connect{}
	return do(StartCall)
}

func (s *Session) connect(now time.Time, call tbcp.Connect) Effect {
	s.Call, s.Connected = call, true
	// T11 for the REFER starts only now, since until now no Request could reach the server.
	if f := &s.Floor; f.State == PendingRequest && f.T11.IsZero() {
		f.Sent, f.T11 = 1, now.Add(f.Timers.T11)
	}
	return notify(call)
}

func (s *Session) endCall(now time.Time) []Effect {
	if s.State != InUse {
		return nil
	}
	effects := s.Floor.enter(NoPermission)
	s.Floor = Floor{Timers: s.Floor.Timers, Queuing: s.Floor.Queuing}
	s.State, s.Connected, s.Settled = NotInUse, false, now.Add(s.Floor.Timers.Settle)
	return append(effects, do(EndCall))
}
