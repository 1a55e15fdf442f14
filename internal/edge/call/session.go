package call

import (
	"math/rand/v2"
	"time"

	"github.com/pocedge/pocedge/internal/edge/dialect"
	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/presession"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// SessionRecord is the part of a pre-established session that is stored, apart from its leg.
type SessionRecord struct {
	Machine presession.Machine
	Owner   sip.Address // the user, as calls from this session present it
	Private bool        // the INVITE asked for privacy
	SSRC    uint32      // of Connect and Disconnect
	Opened  time.Time
}

// Session is a pre-established session. It turns the effects of its presession.Machine into events of its call.
type Session struct {
	SessionRecord
	Leg     *Leg
	Dialect dialect.Dialect

	env *Env
}

// OpenSession answers a handset's INVITE for a session. On an error, which is a Refusal, it has no effect.
func (e *Env) OpenSession(d dialect.Dialect, in *leg.Inbound, owner sip.Address, offer *sip.Description) error {
	l, err := e.newUAS(owner.URI.AOR(), proxy.Access, in, leg.PreEstablished, d)
	if err != nil {
		return err
	}
	s := e.NewSession(d, l, SessionRecord{Owner: owner, Private: dialect.WantsPrivacy(in.Request), SSRC: rand.Uint32(), Opened: e.Step.Now})
	if err := s.answerOffer(offer); err != nil {
		return err
	}
	e.Step.Emit(AddSession{Session: s})
	l.Listen()
	l.Accept(&l.Ours, nil)
	return nil
}

// NewSession makes a leg a session's. By itself it is for one that was stored.
func (e *Env) NewSession(d dialect.Dialect, l *Leg, record SessionRecord) *Session {
	record.Machine.Timers = e.timers.Floor
	l.Session = &Session{SessionRecord: record, Leg: l, Dialect: d, env: e}
	return l.Session
}

// ID names the session in its Contact, and to operators.
func (s *Session) ID() string { return s.Leg.Dialog.Contact.User }

// answerOffer answers the handset's offer, first or later.
func (s *Session) answerOffer(offer *sip.Description) error {
	lines, err := s.Dialect.SessionAnswer(offer.Media, s.Leg.Agreement())
	if err != nil {
		return err
	}
	return s.Leg.Answer(offer, lines)
}

// run carries out the effects of the machine.
func (s *Session) run(effects []presession.Effect) {
	for _, effect := range effects {
		switch c := s.Leg.Call; effect {
		case presession.SendConnect:
			s.sendFloor(s.Machine.Connect)
		case presession.SendDisconnect:
			s.sendFloor(tbcp.Disconnect{})
		case presession.InviteCore: // startCall does that, which has the REFER to answer
		case presession.RingHandset:
			c.ring()
		case presession.AnswerCore:
			c.answerServer()
		case presession.StartRelay:
			c.State = Established
			c.startRelay()
			c.steer()
		case presession.StopRelay:
			c.stop()
		case presession.ReleaseCore:
			c.release(c.Core)
		case presession.FreeCall:
			if c != nil { // a call that had ended is not restored
				c.free()
			}
		case presession.FreeSession:
			s.Leg.ClosePorts(0)
		}
	}
}

func (s *Session) sendFloor(m tbcp.Message) {
	s.env.Step.Emit(SendFloor{Session: s, Call: s.Leg.Call, Message: m, Attempt: s.Machine.Sent})
}

// endCall carries out effects that end the session's call, if it has one that is not over.
func (s *Session) endCall(cause string, refusal error, effects []presession.Effect) {
	if c := s.Leg.Call; c != nil && !c.Over() {
		c.ending = newEnding(cause, refusal)
	}
	s.run(effects)
}

// Awaits reports whether an acknowledgement could change the session. Any other is only a sign of life.
func (s *Session) Awaits(ack tbcp.Ack) bool {
	return ack.Of == tbcp.TypeConnect && s.Machine.Phase == presession.Connecting ||
		ack.Of == tbcp.TypeDisconnect && s.Machine.State == presession.Releasing
}

// Ack takes the handset's acknowledgement of Connect or Disconnect.
func (s *Session) Ack(ack tbcp.Ack) {
	effects := s.Machine.Ack(s.env.Step.Now, ack)
	if ack.Reason == tbcp.AckAccepted {
		s.run(effects)
	} else {
		s.endCall("Connect answered "+ack.Reason.String(), nil, effects)
	}
}

// Deadline returns when Expire is next due, or zero.
func (s *Session) Deadline() time.Time { return leg.Earliest(s.Machine.Deadline, s.Leg.Deadline()) }

// Expire fires the session timer, T15 or T16 if it is due.
func (s *Session) Expire() {
	s.Leg.take(s.Leg.Expire()...)
	before := s.Machine.State
	effects := s.Machine.Expire(s.env.Step.Now)
	if s.Machine.State == before {
		s.run(effects)
		return
	}
	s.env.Step.Emit(GiveUpFloor{Timed: before})
	s.Leg.Unresponsive = s.Leg.Unresponsive || before == presession.InUse
	s.endCall("no Ack of Connect", nil, effects)
}

// Release ends the session and its call, and tells the handset.
func (s *Session) Release(cause string) {
	s.Leg.Release(nil)
	s.stop(cause, nil)
}

// Fail is Release for a session that cannot go on.
func (s *Session) Fail(why string) { s.Leg.take(s.Leg.Fail(why)...) }

func (s *Session) stop(cause string, refusal error) {
	s.endCall(cause, refusal, s.Machine.Stop())
	s.env.Step.Emit(RemoveSession{Session: s, Cause: cause})
}
