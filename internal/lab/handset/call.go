package handset

import (
	"context"
	"strconv"
	"strings"
	"time"

	"github.com/pocedge/pocedge/internal/lab/handset/client"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// How long a call that the user asked for may go without Connect. The edge tells
// nobody when it gives up on T15.
const (
	ringTimeout    = 3 * time.Minute  // after the REFER
	connectTimeout = 10 * time.Second // after the far end has answered
	causeTimeout   = time.Second      // after Disconnect, for the NOTIFY that says why
)

// outgoingCall is a call that the user asked for, until it connects or fails.
type outgoingCall struct {
	refer  *exchange
	began  time.Time
	giveUp *sip.Timer
}

// Call starts a call; Connected or Failed follows. Speech, unless it is empty,
// is sent as soon as the floor is granted.
func (s *Session) Call(target Target, speech []int16) error {
	err := errSessionEnded
	s.handset.loop.Do(func() { err = s.call(target, speech) })
	return err
}

func (s *Session) call(target Target, speech []int16) error {
	if s.ringing != nil || s.placing != nil {
		return client.ErrBusy
	}
	// Joining a chat group asks for no floor, so there the press follows Connect.
	effects, err := s.machine.Refer(len(speech) > 0 && !target.IsChat())
	if err != nil {
		return err
	}
	s.sender.speech, s.sender.pressed, s.sender.pressOnConnect = speech, s.now(), len(speech) > 0 && target.IsChat()
	refer, p := s.dialog.Request(sip.Refer), &outgoingCall{began: s.now()}
	target.address(refer)
	p.refer = s.handset.send(&s.dialog, refer, func(res *sip.Response) {
		if err := failure(res); err != nil && (s.placing == p || s.placing == nil && s.machine.Connected && res.Flow.Valid()) {
			s.refused(err.Error())
		}
		s.checkDialog(res)
	})
	s.placing = p
	s.giveUpIn(ringTimeout, "nobody answered")
	s.apply(effects)
	return nil
}

// Leave leaves the call, or declines it if it is ringing, and keeps the session.
func (s *Session) Leave(ctx context.Context) error { return s.handset.await(ctx, s.leave) }

func (s *Session) leave(done func(error)) {
	s.refuseRing(sip.StatusDecline)
	s.stopPlacing()
	identity, err := sip.ParseURI(s.machine.Call.SessionIdentity)
	if err != nil { // no Connect yet; the session's own identity serves as well
		identity = s.dialog.Target
	}
	effects := s.machine.Leave(s.now())
	if len(effects) == 0 {
		done(nil)
		return
	}
	refer := s.dialog.Request(sip.Refer)
	Target{identity.Without("method") + ";method=BYE"}.address(refer)
	refer.Headers.Add("Refer-Sub", "false")
	refer.Headers.Add("Supported", "norefersub")
	s.handset.send(&s.dialog, refer, func(res *sip.Response) {
		s.machine.Left(s.now())
		s.checkDialog(res)
		done(failure(res))
	})
	s.apply(effects)
}

// checkDialog finds out whether a REFER failed because the session is gone. A
// 481 could also mean only that the call is, so a refresh decides.
func (s *Session) checkDialog(res *sip.Response) {
	if dialogIsGone(res) {
		s.refresh()
	}
}

// takeProgress reads a NOTIFY, which holds the status line of the far end's response.
func (s *Session) takeProgress(notify *sip.Request) {
	event, params := notify.Headers.Token("Event")
	if s.placing == nil || event != "refer" || params.Has("id") && params.Get("id") != strconv.Itoa(int(s.placing.refer.request.CSeq)) {
		return
	}
	line, _, _ := strings.Cut(strings.TrimSpace(string(notify.Body)), "\n")
	words := append(strings.Fields(line), "", "")
	switch code, _ := strconv.Atoi(words[1]); {
	case sip.Status(code).Success():
		s.giveUpIn(connectTimeout, "it was answered, but no Connect arrived")
	case sip.Status(code).Final():
		s.refused(strings.TrimSpace(strings.Join(words[1:], " ")))
	}
}

func (s *Session) connected(call tbcp.Connect) {
	e := Event{Kind: Connected, Call: call}
	if s.placing != nil {
		e.Wait = s.now().Sub(s.placing.began)
	}
	s.stopPlacing()
	s.emit(e)
	if s.sender.pressOnConnect {
		s.sender.pressOnConnect = false
		if err := s.press(s.sender.speech); err != nil {
			s.emit(Event{Kind: Denied, Cause: err.Error()})
		}
	}
}

func (s *Session) refused(cause string) {
	s.apply(s.machine.Refused(s.now()))
	s.stopPlacing()
	s.emit(Event{Kind: Failed, Cause: cause})
}

func (s *Session) giveUpIn(patience time.Duration, cause string) {
	s.after(&s.placing.giveUp, patience, func() {
		s.emit(Event{Kind: Failed, Cause: cause})
		s.leave(func(error) {})
	})
}

func (s *Session) stopPlacing() {
	if s.placing != nil {
		s.placing.giveUp.Stop()
		s.placing = nil
	}
}

func (s *Session) endCall() {
	s.finishBurst()
	s.receiver, s.sender.pressOnConnect = receiver{}, false
	if s.placing != nil {
		s.giveUpIn(causeTimeout, "the edge ended it before it began")
	} else {
		s.emit(Event{Kind: Ended})
	}
}
