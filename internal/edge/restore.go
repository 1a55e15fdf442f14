package edge

import (
	"errors"
	"math/rand/v2"
	"time"

	"github.com/pocedge/pocedge/internal/node/store"
	"github.com/pocedge/pocedge/sip"
)

const (
	// cseqJump passes any number that was used but, with the store failing, not stored.
	cseqJump = 1000
	// resumeWindow is how long a peer repeats an INVITE (RFC 3261 timer B).
	resumeWindow = 32 * time.Second
	// refreshGrace is the least, and twice it the most, that a session timer has left after a restart.
	refreshGrace = 30 * time.Second
)

// restore brings back what the last run stored. What was still being set up is ended.
func (e *Edge) restore(urgent []storedUser) error {
	e.access.resumed, e.core.resumed = map[sip.DialogID]*leg{}, map[sip.DialogID]*leg{}
	forget := func() { e.access.resumed, e.core.resumed = nil, nil }
	sessions, calls := 0, 0
	restore := func(stored []storedUser) {
		for _, record := range stored {
			u := e.user(record.ID)
			u.restore(record)
			sessions, calls = sessions+len(u.sessions), calls+len(u.calls)
		}
	}
	if restore(urgent); e.cluster != nil {
		rest, err := e.journal.load(func(key store.Key, value []byte) bool { return !e.urgent(key, value) })
		if err != nil {
			return err
		}
		restore(rest)
	}
	if e.dropOrphans(); len(e.users) == 0 {
		forget()
		return nil
	}
	e.log.Info("state restored", "users", len(e.users), "sessions", sessions, "calls", calls)
	e.loop.After(resumeWindow, forget)
	return nil
}

func (u *user) restore(stored storedUser) {
	e := u.edge
	u.userRecord = stored.userRecord
	// Ending anything waits until the user is whole again.
	var afterwards []func()
	for _, record := range stored.Sessions {
		l, err := e.access.restoreLeg(u, record.Leg)
		l.session = &session{sessionRecord: record.sessionRecord, leg: l}
		l.session.Machine.Timers = e.machineTimers()
		l.shareAnswer()
		u.addSession(l.session)
		afterwards = append(afterwards, func() { l.session.resume(err) })
	}
	for _, record := range stored.Calls {
		afterwards = append(afterwards, u.restoreCall(record))
	}
	for _, step := range afterwards {
		step()
	}
	u.tidy()
}

// restoreLeg returns a leg even if its ports cannot be had, so that its peer can be told.
func (s *side) restoreLeg(u *user, stored storedLeg) (l *leg, err error) {
	l = &leg{legRecord: stored.legRecord, side: s, user: u, state: stored.State}
	if stored.Media != nil {
		if l.media, err = s.edge.relay.RestoreLeg(*stored.Media, (*legObserver)(l)); err == nil {
			l.count(1)
		} else {
			s.edge.log.Warn("cannot restore a leg's ports", "user", u.id, "side", s.name, "error", err)
		}
	}
	if l.state != legEstablished {
		return l, err
	}
	l.Dialog.LocalCSeq += cseqJump
	l.listen()
	s.resumed[sip.DialogID{CallID: l.Dialog.CallID, RemoteTag: l.Dialog.Remote.Tag()}] = l
	left := l.RefreshDue.Sub(s.edge.loop.Now())
	if left < refreshGrace { // spread, after a long absence
		left = refreshGrace + rand.N(refreshGrace)
	}
	if l.Refresh.WeRefresh {
		l.armTimer(left, l.refresh)
	} else {
		l.armTimer(left, l.expire)
	}
	return l, err
}

// recognise lets in the repeat of a peer's last request, whose answer may have died
// with the last process. The INVITE that made a leg becomes a re-INVITE, since it
// would otherwise find the user busy with its own call.
func (s *side) recognise(tx *sip.ServerTx) {
	if s.resumed == nil {
		return
	}
	r := tx.Request
	isRepeat := func(d *sip.Dialog) bool { return uint64(r.CSeq)+1 == d.NextRemoteCSeq }
	if l := s.resumed[r.DialogID()]; l != nil && r.Method == sip.Invite && l.state == legEstablished && uint64(r.CSeq)+1 >= l.Dialog.NextRemoteCSeq {
		tx.Adopt(&l.Dialog)
	}
	if l := s.legs[r.DialogID()]; l != nil && isRepeat(&l.Dialog) {
		l.Dialog.NextRemoteCSeq--
	} else if w := s.watches[r.DialogID()]; w != nil && isRepeat(w.dialog) {
		w.dialog.NextRemoteCSeq--
	}
}

// resume arms T15 or T16 again.
func (s *session) resume(portsLost error) {
	if portsLost != nil {
		s.leg.fail("ports lost in a restart")
		return
	}
	s.run(nil)
}

// restoreCall returns the step that ends the call if it cannot go on.
func (u *user) restoreCall(stored storedCall) func() {
	e := u.edge
	core, err := e.core.restoreLeg(u, stored.Core)
	var access *leg
	if stored.Access == nil {
		access = u.sessions[stored.Session].leg
	} else {
		var accessErr error
		access, accessErr = e.access.restoreLeg(u, *stored.Access)
		err = errors.Join(err, accessErr)
	}
	c := u.newCall(access, core)
	c.callRecord, c.lastStored = stored.callRecord, storedCounters(stored.Bridge)
	c.Restarts++
	c.history.Note(e.loop.Now(), "the edge restarted")
	u.addCall(c)
	for _, w := range stored.Watches {
		c.restoreWatch(w)
	}
	if err != nil || access.media == nil || stored.Bridge == nil || !access.settled() || !core.settled() {
		return func() { c.abort("interrupted by a restart", nil) }
	}
	c.bridge, c.relaying = e.relay.Rejoin(access.media, core.media, *stored.Bridge), true
	u.setGates(u.selection.Add(e.loop.Now(), c.ID, stored.Rank))
	return c.resume
}

func (l *leg) settled() bool { return l.state == legEstablished && len(l.Theirs.Media) > 0 }

func (c *call) restoreWatch(stored storedWatch) {
	w := &watch{call: c, subscriber: c.access, dialog: stored.Dialog, event: stored.Event, id: stored.ID, passed: stored.Passed}
	if stored.Side == c.core.side.name {
		w.subscriber = c.core
	}
	if w.dialog == nil {
		w.dialog = &w.subscriber.Dialog
	} else {
		w.dialog.LocalCSeq += cseqJump
		w.subscriber.side.watches[w.dialog.ID()] = w
	}
	c.watches = append(c.watches, w)
}
