package edge

import (
	"slices"
	"strings"

	"github.com/pocedge/pocedge/internal/edge/call"
	"github.com/pocedge/pocedge/internal/edge/roster"
	"github.com/pocedge/pocedge/internal/observe/event"
	"github.com/pocedge/pocedge/presession"
)

// lists are what operators page through and count. They are kept up as things happen, so that looking costs no walk.
type lists struct {
	sessions *roster.Index[listedSession]
	calls    *roster.Index[*activeCall]
	ended    *roster.Ended
	counts   counts
}

// listedSession has what a search looks at, so that only the sessions that it finds are woken.
type listedSession struct {
	ports *ports
	name  string
}

func (s listedSession) state() presession.State {
	if s.ports.leg == nil {
		return presession.NotInUse
	}
	return s.ports.leg.Session.Machine.State
}

func (s listedSession) session() *call.Session {
	s.ports.user.rouse()
	return s.ports.leg.Session
}

func listSession(x *roster.Index[listedSession], s *call.Session) {
	x.Add(strings.Clone(s.ID()), s.Opened, listedSession{portsOf(&s.Leg.Machine), strings.Clone(s.Owner.Name)})
}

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
	return lists{sessions: roster.NewIndex[listedSession](), calls: roster.NewIndex[*activeCall](), ended: roster.NewEnded()}
}

func (u *user) recount() {
	now, all := u.count(), &u.edge.lists.counts
	all.add(u.counted, -1)
	all.add(now, 1)
	u.counted = now
}

func (u *user) count() counts {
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
	return now
}

func (u *user) addSession(s *call.Session) {
	u.sessions = append(u.sessions, s)
	u.edge.sessionOwners[keyOf(s.Leg.Dialog.ID())] = u
	listSession(u.edge.lists.sessions, s)
}

func (u *user) removeSession(s *call.Session, cause string) {
	u.sessions = slices.DeleteFunc(u.sessions, func(o *call.Session) bool { return o == s })
	delete(u.edge.sessionOwners, keyOf(s.Leg.Dialog.ID()))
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
