package edge

import (
	"slices"
	"time"

	"github.com/pocedge/pocedge/internal/edge/call"
	"github.com/pocedge/pocedge/presession"
	"github.com/pocedge/pocedge/sip"
)

// This file chooses how a controlling server's call reaches its user.

// releaseWait is how long a call waits for a session whose Disconnect is still
// unacknowledged. Back-to-back calls would otherwise find the user busy.
const releaseWait = 500 * time.Millisecond

// callee returns the user that an INVITE from the core is for.
func (e *Edge) callee(r *sip.Request) sip.URI {
	candidates := e.realm.CalleeNames(r)
	known := slices.IndexFunc(candidates, func(id sip.URI) bool { return e.find(id) != nil })
	return candidates[max(known, 0)]
}

func (e *Edge) takeIncomingCall(tx *sip.ServerTx, mayWait bool) error {
	id := e.callee(tx.Request)
	if err := e.checkUser(id); err != nil {
		return err
	}
	return e.request(id, func(u *user) error { return u.takeCall(tx, mayWait) })
}

func (u *user) takeCall(tx *sip.ServerTx, mayWait bool) error {
	e := u.edge
	in, settings := e.core.inbound(tx), u.Settings(e.realm.DefaultSettings())
	incoming, err := e.dialect.ReadIncoming(tx.Request, settings)
	if err != nil {
		return err
	}
	if err := e.limits.CheckCalls(len(u.calls)); err != nil {
		return err
	}
	if !u.mayBeElsewhere() {
		for _, s := range u.freeSessions() {
			if err = s.Invite(in, incoming); err == nil {
				return nil
			}
		}
		switch {
		case err != nil:
			return err
		case mayWait && u.awaitRelease(tx):
			return nil
		case len(u.sessions)+len(u.calls) > 0 && !settings.Simultaneous:
			return sip.Refuse(sip.StatusBusy, "the user is in a call")
		}
	}
	where := u.locations()
	if len(where.List) == 0 {
		return sip.Refuse(sip.StatusUnavailable, "the user has no session and is not registered")
	}
	return e.machines.CallHandset(e.dialect, in, incoming, u.id, where)
}

// waitingCall is an INVITE that will be routed again when a session's release is over.
type waitingCall struct {
	tx      *sip.ServerTx
	session *call.Session
	timeout *sip.Timer
}

// awaitRelease reports false if no session is being released, or a call waits for it already.
func (u *user) awaitRelease(tx *sip.ServerTx) bool {
	releasing := u.sessionsIn(presession.Releasing)
	if len(releasing) == 0 || slices.ContainsFunc(u.waiting, func(w *waitingCall) bool { return w.session == releasing[0] }) {
		return false
	}
	w := &waitingCall{tx: tx, session: releasing[0]}
	w.timeout, u.waiting = u.edge.loop.After(releaseWait, func() { u.retry(w) }), append(u.waiting, w)
	return true
}

// retryReleased follows every event.
func (u *user) retryReleased() {
	for _, w := range slices.Clone(u.waiting) {
		if w.session.Machine.State != presession.Releasing {
			u.retry(w)
		}
	}
}

func (u *user) retry(w *waitingCall) {
	e := u.edge
	w.timeout.Stop()
	u.waiting = slices.DeleteFunc(u.waiting, func(o *waitingCall) bool { return o == w })
	e.loop.Post(func() {
		if w.tx.Answered() { // cancelled
			return
		}
		if err := e.takeIncomingCall(w.tx, false); err != nil {
			e.core.refuse(w.tx, err)
		}
	})
}
