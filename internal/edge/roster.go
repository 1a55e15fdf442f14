package edge

import (
	"slices"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/observe/trace"
	"github.com/pocedge/pocedge/presession"
	"github.com/pocedge/pocedge/sip"
)

const maxEndedCalls = 1000

// roster is what operators list and count. It is kept up as things happen, so that looking costs no walk.
type roster struct {
	sessions index[*session]
	calls    index[*call]
	ended    index[*endedCall]

	inState                      [presession.Stopped + 1]int
	connected, talking, bindings int
}

// endedCall holds nothing of the call's legs, so that they can be freed.
type endedCall struct {
	view    api.Call
	history *trace.History
}

func newRoster() roster {
	return roster{sessions: newIndex[*session](), calls: newIndex[*call](), ended: newIndex[*endedCall]()}
}

func (s *session) id() string { return s.leg.Dialog.Contact.User }

func (u *user) addSession(s *session) {
	r := &u.edge.roster
	u.sessions = append(u.sessions, s)
	r.sessions.add(s.id(), s.Opened, s)
	s.counted = s.Machine.State
	r.inState[s.counted]++
	s.leg.expose()
}

func (u *user) removeSession(s *session) {
	u.sessions = slices.DeleteFunc(u.sessions, func(o *session) bool { return o == s })
	u.edge.roster.sessions.remove(s.id())
}

func (s *session) recount() {
	inState := &s.leg.side.edge.roster.inState
	inState[s.counted]--
	s.counted = s.Machine.State
	inState[s.counted]++
}

func (u *user) recount() {
	u.edge.roster.bindings += len(u.Bindings) - u.countedBindings
	u.countedBindings = len(u.Bindings)
}

func (u *user) addCall(c *call) {
	r := &u.edge.roster
	u.calls, c.access.call = append(u.calls, c), c
	r.calls.add(string(c.ID), c.Started, c)
	if !c.Connected.IsZero() {
		r.connected++
	}
	c.access.expose()
	c.core.expose()
}

// noteAnswer starts the call's clock. Early media is relayed before that.
func (c *call) noteAnswer() {
	if e := c.user.edge; c.Connected.IsZero() && c.callee().state == legEstablished {
		c.Connected = e.loop.Now()
		e.roster.connected++
	}
}

// removeCall takes a call that has ended out of the lists, and charges for it.
func (u *user) removeCall(c *call) {
	e, r := u.edge, &u.edge.roster
	u.calls = slices.DeleteFunc(u.calls, func(o *call) bool { return o == c })
	r.calls.remove(string(c.ID))
	c.endBurst()
	view := c.view()
	view.State, view.Ended, view.Cause = api.Ended, e.loop.Now().UTC(), c.cause
	if c.Connected.IsZero() {
		view.Status = int(sip.AsRefusal(c.finalRefusal()).Status)
	} else {
		r.connected--
	}
	c.history.End(view.Ended, c.cause)
	if r.ended.len() == maxEndedCalls {
		oldest, _ := r.ended.ordered.Min()
		oldest.value.history.Close()
		r.ended.remove(oldest.id)
	}
	r.ended.add(view.ID, view.Ended, &endedCall{view, c.history})
	e.metrics.callEnded(view)
	e.charge(view)
}
