package handset

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/pocedge/pocedge/internal/lab/handset/client"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// Session is one pre-established session, which carries one call at a time.
type Session struct {
	// Number counts a handset's sessions from 1.
	Number int

	// The rest is owned by the loop.
	handset *Handset
	machine client.Session
	timer   *sip.Timer // for the machine's deadline
	ssrc    uint32

	dialog      sip.Dialog
	preferences Preferences
	local       sip.Description
	agreed      agreement
	inviting    *exchange     // our INVITE, until its final response
	accepted    *sip.ServerTx // the edge's re-INVITE, until its ACK
	ringing     *incomingCall
	placing     *outgoingCall
	interval    time.Duration // of the session timer, RFC 4028
	expiry      *sip.Timer
	keepAlive   *sip.Timer

	rtp, rtcp, floor *port
	sender           sender
	receiver         receiver
}

func (h *Handset) newSession(preferences Preferences) (*Session, error) {
	s := &Session{handset: h, ssrc: rand.Uint32(), preferences: preferences, local: sip.Description{ID: uint64(rand.Uint32())}}
	s.sender.sequence, s.sender.epoch = uint16(rand.Uint32()), h.loop.Now().Add(-rand.N(time.Hour))
	s.machine.Floor.Timers = h.config.Timers
	s.machine.Answer = map[Answer]tbcp.AckReason{AnswerBusy: tbcp.AckBusy, AnswerDecline: tbcp.AckNotAccepted}[h.config.Answer]
	if err := h.config.Within(s.openPorts); err != nil {
		s.closePorts()
		return nil, err
	}
	h.opened++
	s.Number, h.sessions = h.opened, append(h.sessions, s)
	return s, nil
}

func (s *Session) now() time.Time { return s.handset.loop.Now() }

func (s *Session) stopped() bool { return s.machine.State == client.Stopped }

func (s *Session) emit(e Event) {
	e.Session, e.At = s, s.now()
	s.handset.inbox.put(e)
}

// after replaces the timer in slot.
func (s *Session) after(slot **sip.Timer, d time.Duration, f func()) {
	(*slot).Stop()
	*slot = s.handset.loop.After(d, f)
}

// apply carries out a machine's effects, and arms its timer. Play and the two
// REFERs need more than the effect holds, and are left to the caller.
func (s *Session) apply(effects []client.Effect) {
	for _, effect := range effects {
		switch effect.Action {
		case client.Send:
			packet, _ := tbcp.Marshal(s.ssrc, effect.Message) // a client's messages hold nothing that could be too long
			s.floor.send(packet, s.agreed.floor)
		case client.Notify:
			s.notify(effect.Message)
		case client.StartSpeech:
			s.startSpeech()
		case client.StopSpeech:
			s.stopSpeech()
		case client.TimeOut:
			s.emit(Event{Kind: Denied, Cause: "no answer"})
		case client.LoseRequest:
			s.emit(Event{Kind: Denied, Cause: "another talker came first"})
		case client.EndCall:
			s.endCall()
		case client.FreeSession:
			s.free()
		}
	}
	s.timer.Stop()
	if deadline := s.machine.Deadline(); !deadline.IsZero() {
		s.after(&s.timer, deadline.Sub(s.now()), func() { s.apply(s.machine.Expire(s.now())) })
	}
}

func (s *Session) notify(message tbcp.Message) {
	switch m := message.(type) {
	case tbcp.Connect:
		s.connected(m)
	case tbcp.Granted:
		s.receiver.floor = Granted
		s.emit(Event{Kind: Granted, Wait: s.now().Sub(s.sender.pressed)})
	case tbcp.QueueResponse:
		s.emit(Event{Kind: Queued, Position: m.Position})
	case tbcp.Deny:
		cause := m.Reason.String()
		if m.Phrase != "" {
			cause += " (" + m.Phrase + ")"
		}
		s.emit(Event{Kind: Denied, Cause: cause})
	case tbcp.Revoke:
		cause := m.Reason.String()
		if m.RetryAfter > 0 {
			cause += fmt.Sprintf(", try again in %d s", m.RetryAfter)
		}
		s.emit(Event{Kind: Revoked, Cause: cause})
	case tbcp.Taken:
		s.receiver.floor, s.receiver.announced = Taken, m
		s.emit(Event{Kind: Taken, Talker: m})
	case tbcp.Idle:
		if s.receiver.floor != Idle { // servers repeat it
			s.receiver.floor = Idle
			s.emit(Event{Kind: Idle})
		}
	}
}

func (s *Session) receiveFloor(packet []byte) {
	_, message, err := tbcp.Unmarshal(packet)
	if err != nil {
		return
	}
	s.apply(s.machine.Receive(s.now(), message))
	if s.machine.Floor.State == client.PendingRevoke { // a file has no sentence to finish
		s.apply(s.machine.Release(s.now()))
	}
}

func (s *Session) free() {
	s.refuseRing(sip.StatusTerminated)
	s.stopPlacing()
	s.expiry.Stop()
	s.keepAlive.Stop()
	if s.accepted != nil {
		s.accepted.Abandon()
	}
	s.closePorts()
	s.handset.sessions = slices.DeleteFunc(s.handset.sessions, func(other *Session) bool { return other == s })
}
