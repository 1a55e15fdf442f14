package handset

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"time"

	"github.com/pocedge/pocedge/internal/host/terminal"
	"github.com/pocedge/pocedge/sip"
)

var errSessionEnded = errors.New("the session has ended")

// Open establishes one more session.
func (h *Handset) Open(ctx context.Context, preferences Preferences) (*Session, error) {
	var s *Session
	err := h.await(ctx, func(done func(error)) {
		var err error
		if s, err = h.newSession(preferences); err != nil {
			done(err)
			return
		}
		s.invite(done)
	})
	if err != nil {
		return nil, fmt.Errorf("cannot open a session: %w", h.explain(ctx, err))
	}
	return s, nil
}

// Prefer changes the session's standing among the user's simultaneous calls.
func (s *Session) Prefer(ctx context.Context, preferences Preferences) error {
	return s.handset.await(ctx, func(done func(error)) { s.reinvite(&preferences, done) })
}

func (s *Session) invite(done func(error)) {
	r := s.handset.newRequest(sip.Invite, s.handset.config.Factory)
	r.Contact = sip.Contact{User: sip.NewToken(), Params: featureTag}
	s.sendOffer(nil, r, s.preferences, func(res *sip.Response) {
		if res.Status.Success() {
			s.dialog = s.inviting.tx.Dialog(res)
		}
		err := s.takeAnswer(res)
		if err != nil {
			s.hangUp(func(error) {})
		}
		done(err)
	})
}

// reinvite offers the session again, with new preferences unless they are nil.
func (s *Session) reinvite(changed *Preferences, done func(error)) {
	retry := func(wait time.Duration) { s.handset.loop.After(wait, func() { s.reinvite(changed, done) }) }
	switch {
	case s.stopped():
		done(errSessionEnded)
		return
	case s.inviting != nil || s.accepted != nil || s.ringing != nil:
		retry(100 * time.Millisecond)
		return
	}
	preferences := s.preferences
	if changed != nil {
		preferences = *changed
	}
	s.sendOffer(&s.dialog, s.dialog.Request(sip.Invite), preferences, func(res *sip.Response) {
		err := s.takeAnswer(res)
		switch {
		case err == nil:
			s.preferences = preferences
		case res.Status == sip.StatusPending:
			retry(2100*time.Millisecond + rand.N(1900*time.Millisecond)) // RFC 3261 14.1
			return
		case res.Status.Success() || dialogIsGone(res):
			s.abandon(err.Error())
		}
		done(err)
	})
}

// dialogIsGone follows RFC 3261 12.2.1.2.
func dialogIsGone(res *sip.Response) bool {
	return res.Status == sip.StatusNoSuchCall || res.Status == sip.StatusTimeout || !res.Flow.Valid()
}

func (s *Session) sendOffer(dialog *sip.Dialog, r *sip.Request, preferences Preferences, done func(*sip.Response)) {
	r.Headers = append(r.Headers, supportedHeader)
	r.Headers.Add("Allow", allowed)
	r.SetBody(s.offer(preferences).Part())
	s.inviting = s.handset.send(dialog, r, done)
}

// takeAnswer takes the final response to our INVITE.
func (s *Session) takeAnswer(res *sip.Response) error {
	invite := s.inviting
	s.inviting = nil
	if err := failure(res); err != nil {
		return err
	}
	s.dialog.Retarget(&res.Message)
	invite.tx.Ack(&s.dialog, nil)
	if s.stopped() {
		return errSessionEnded
	}
	if err := s.agreeTo(&res.Message); err != nil {
		return fmt.Errorf("the edge's answer is of no use: %s", terminal.Printable(sip.AsRefusal(err).Cause))
	}
	interval, params := headerInterval(res.Headers, "Session-Expires")
	s.restartTimer(interval, params.Get("refresher") != "uas")
	return nil
}

// headerInterval reads a header of RFC 4028. The interval is zero if there is none.
func headerInterval(h sip.Headers, name sip.HeaderName) (time.Duration, sip.Params) {
	value, params := h.Token(name)
	seconds, _ := strconv.ParseUint(value, 10, 31)
	return time.Duration(seconds) * time.Second, params
}

// restartTimer restarts the session timer, or with no interval stops it.
func (s *Session) restartTimer(interval time.Duration, weRefresh bool) {
	switch s.interval = interval; {
	case interval == 0:
		s.expiry.Stop()
	case weRefresh:
		s.after(&s.expiry, interval/2, s.refresh)
	default:
		s.after(&s.expiry, interval, func() { s.abandon("the edge has not refreshed it") })
	}
}

func (s *Session) refresh() {
	s.reinvite(nil, func(err error) {
		if err != nil {
			s.abandon("the refresh failed: " + err.Error())
		}
	})
}

// abandon ends a session that is of no more use, and tells the user why.
func (s *Session) abandon(cause string) {
	if !s.stopped() {
		s.hangUp(func(error) {})
		s.emit(Event{Kind: Closed, Cause: cause})
	}
}

func (s *Session) hangUp(done func(error)) {
	s.apply(s.machine.Stop(s.now()))
	if s.dialog.CallID != "" {
		s.handset.send(&s.dialog, s.dialog.Request(sip.Bye), func(res *sip.Response) { done(failure(res)) })
		return
	}
	if s.inviting != nil {
		s.inviting.tx.Cancel()
	}
	done(nil)
}
