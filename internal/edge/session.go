package edge

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/pocedge/pocedge/internal/edge/negotiate"
	"github.com/pocedge/pocedge/presession"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// sessionRecord is a pre-established session as plain data, apart from its leg.
type sessionRecord struct {
	Machine presession.Machine
	Owner   sip.Address // the user, as calls from this session present it
	Private bool        // the INVITE asked for privacy
	SSRC    uint32      // of Connect and Disconnect
	Opened  time.Time
}

// session carries out the effects of the pre-established session machine.
type session struct {
	sessionRecord
	leg     *leg
	timer   *sip.Timer       // T15 or T16
	counted presession.State // under which the roster counts it
	// unheard says that Connect went unanswered, and that the handset has shown no life since.
	unheard bool
	// setup is the step that the machine's next InviteCore, AnswerCore or RingHandset takes.
	setup func()
	// waiting is an incoming call that will be routed again when the release is over.
	waiting func()
}

func (u *user) openSession(tx *sip.ServerTx, owner sip.Address, offer *sip.Description) error {
	e := u.edge
	if offer == nil {
		return sip.Refuse(sip.StatusNotAcceptableHere, "a pre-established session needs an SDP offer")
	}
	if limit := e.config.Limits.SessionsPerUser; len(u.sessions) >= limit {
		return sip.Refuse(sip.StatusBusy, "the user has %d sessions, which is the limit", limit).Past(limitUserSessions)
	}
	l, err := e.access.invitedLeg(tx, u)
	if err != nil {
		return err
	}
	s := &session{leg: l, sessionRecord: sessionRecord{Owner: owner, Private: wantsPrivacy(tx.Request), SSRC: rand.Uint32()}}
	s.Opened, s.Machine.Timers = e.loop.Now(), e.machineTimers()
	l.session = s
	if err := l.answerOffer(offer); err != nil {
		return err
	}
	u.addSession(s)
	l.listen()
	l.accept(&l.Ours, nil, nil)
	e.log.Debug("session opened", "user", u.id, "source", tx.Request.Flow.Remote)
	return nil
}

func (e *Edge) machineTimers() presession.Timers {
	return presession.Timers{T15: e.config.Timers.T15, T16: e.config.Timers.T16, Attempts: e.config.Timers.Attempts}
}

// run carries out effects and arms the machine's timer.
func (s *session) run(effects []presession.Effect) {
	for _, effect := range effects {
		s.apply(effect)
	}
	s.recount()
	s.leg.user.touch()
	loop := s.leg.side.edge.loop
	s.timer.Stop()
	if s.timer = nil; !s.Machine.Deadline.IsZero() {
		s.timer = loop.After(s.Machine.Deadline.Sub(loop.Now()), s.expire)
	}
	if waiting := s.waiting; waiting != nil && s.Machine.State != presession.Releasing {
		s.waiting = nil
		loop.Post(waiting)
	}
}

func (s *session) apply(effect presession.Effect) {
	c := s.leg.call
	switch effect {
	case presession.SendConnect:
		s.sendFloor(s.Machine.Connect)
		if e := s.leg.side.edge; s.Machine.Sent == 1 && !c.Incoming {
			e.metrics.referToConnect.Observe(e.loop.Now().Sub(c.Started).Seconds())
		}
	case presession.SendDisconnect:
		s.sendFloor(tbcp.Disconnect{})
	case presession.InviteCore, presession.AnswerCore, presession.RingHandset:
		setup := s.setup
		s.setup = nil
		setup()
	case presession.StartRelay:
		c.startRelay()
		s.steerCodec()
	case presession.StopRelay:
		s.setup = nil
		s.stopRinging()
		c.stopRelay()
	case presession.ReleaseCore:
		c.releaseLeg(c.core)
	case presession.FreeCall:
		if c != nil { // a call that had ended is not restored
			c.free()
		}
	case presession.FreeSession:
		u := s.leg.user
		s.leg.closeMedia()
		u.removeSession(s)
		u.tidy()
	}
}

func (s *session) sendFloor(m tbcp.Message) {
	if c := s.leg.call; c != nil {
		c.history.Floor(c.user.edge.loop.Now(), proxy.Access, true, m)
	}
	packet, err := tbcp.Marshal(s.SSRC, m)
	if err == nil {
		err = s.leg.media.SendFloor(negotiate.SpeechFloor(s.leg.terms()), packet)
	}
	if err != nil { // T15 or T16 tries again
		s.leg.side.edge.log.Warn("cannot send a floor message", "user", s.leg.user.id, "message", m.Type(), "error", err)
	}
}

func (s *session) takeAck(ack tbcp.Ack) {
	s.unheard = false
	before := s.Machine
	effects := s.Machine.Ack(s.leg.side.edge.loop.Now(), ack)
	if s.Machine == before { // such as the Ack of a Taken, which must not cost a write
		return
	}
	if slices.Contains(effects, presession.StopRelay) {
		s.leg.call.note("Connect answered "+ack.Reason.String(), nil)
	}
	s.run(effects)
}

func (s *session) expire() {
	e, before := s.leg.side.edge, s.Machine
	effects := s.Machine.Expire(e.loop.Now())
	e.metrics.expired(before, s.Machine)
	if slices.Contains(effects, presession.StopRelay) {
		s.leg.call.note("no Ack of Connect", nil)
		s.unheard = true
	}
	s.run(effects)
}

// leave takes the handset out of its call.
func (s *session) leave(cause string, refusal error) {
	s.leg.call.note(cause, refusal)
	s.run(s.Machine.Leave())
}

func (s *session) stop(why string) {
	if c := s.leg.call; c != nil {
		c.note(why, nil)
	}
	s.leg.side.edge.log.Debug("session ended", "user", s.leg.user.id, "cause", why)
	s.run(s.Machine.Stop())
}

// connect returns the Connect for a call. A URI that TBCP cannot carry is left
// out, except the session identity, without which the handset could not leave.
func (c *call) connect(inviter sip.Address, groupName string) (tbcp.Connect, error) {
	fit := func(uri sip.URI) string {
		for _, form := range []sip.URI{uri, uri.AOR()} {
			if len(form) <= tbcp.MaxText {
				return string(form)
			}
		}
		return ""
	}
	connect := tbcp.Connect{SessionType: c.Type, SessionIdentity: fit(c.Identity), Inviter: fit(inviter.URI), InviterName: inviter.Name}
	if isGroup(c.Type) {
		connect.Group, connect.GroupName = fit(c.Group), groupName
	}
	if connect.SessionIdentity == "" {
		return connect, sip.Refuse(sip.StatusNotAcceptableHere, "the session identity is missing or longer than 255 bytes")
	}
	return connect, nil
}
