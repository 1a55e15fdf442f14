package edge

import (
	"slices"

	"github.com/pocedge/pocedge/internal/edge/call"
	"github.com/pocedge/pocedge/internal/edge/roster"
	"github.com/pocedge/pocedge/internal/observe/event"
	"github.com/pocedge/pocedge/presession"
)

// lists are what operators page through and count. They are kept up as things happen, so that looking costs no walk.
type lists struct {
	sessions *roster.Index[*call.Session]
	calls    *roster.Index[*activeCall]
	ended    *roster.Ended
	counts   counts
}

// counts are narrow, since every user keeps its own.
type counts struct {
	inState                      [presession.Stopped]int32
	connected, talking, bindings int32
}

func (c *counts) add(o counts, times int32) {
	for state, n := range o.inState {
		c.inState[state] += times * n
	}
	c.connected += times * o.connected
	c.talking += times * o.talking
	c.bindings += times * o.bindings
}

func newLists() lists {
	return lists{sessions: roster.NewIndex[*call.Session](), calls: roster.NewIndex[*activeCall](), ended: roster.NewEnded()}
}

func (u *user) recount() {
	now := counts{bindings: int32(len(u.Bindings))}
	for _, s := range u.sessions {
		now.inState[s.Machine.State]++
	}
	for _, c := range u.calls {
		if !c.Connected.IsZero() {
			now.connected++
		}
		if c.floor.Burst != nil {
			now.talking++
		}
	}
	all := &u.edge.lists.counts
	all.add(u.counted, -1)
	all.add(now, 1)
	u.counted = now
}

func (u *user) addSession(s *call.Session) {
	u.sessions = append(u.sessions, s)
	u.edge.lists.sessions.Add(s.ID(), s.Opened, s)
}

func (u *user) removeSession(s *call.Session, cause string) {
	u.sessions = slices.DeleteFunc(u.sessions, func(o *call.Session) bool { return o == s })
	u.edge.lists.sessions.Remove(s.ID())
	u.edge.tell(event.SessionEnded{User: u.id, Cause: cause})
}

func (u *user) addCall(machine *call.Call) *activeCall {
	c := &activeCall{Call: machine, user: u}
	u.calls = append(u.calls, c)
	u.edge.lists.calls.Add(string(c.ID), c.Started, c)
	portsOf(&c.Access.Machine).tellBound()
	portsOf(&c.Core.Machine).tellBound()
	return c
}

func (u *user) removeCall(c *activeCall, cause string, refusal error) {
	e := u.edge
	u.calls = slices.DeleteFunc(u.calls, func(o *activeCall) bool { return o == c })
	e.lists.calls.Remove(string(c.ID))
	view := c.endedView(cause, refusal)
	if oldest := e.lists.ended.Add(view); oldest != "" {
		e.tell(event.CallForgotten{Call: oldest})
	}
	e.tell(event.CallEnded{Call: view})
}
