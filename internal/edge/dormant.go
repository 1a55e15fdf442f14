package edge

import (
	"fmt"
	"hash/maphash"
	"slices"

	"github.com/pocedge/pocedge/internal/edge/call"
	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/internal/edge/record"
	"github.com/pocedge/pocedge/presession"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// Most users are idle, and an idle user is dormant: its machines are thrown away, and made again from its record
// for the next event. The record is a fifth of their size, and holds no pointer for the collector to follow.
// The user's timers and its legs in the relay stay as they are.

// rouse makes sure that a user is awake until the current event is over.
func (u *user) rouse() *user {
	if u.awake == nil {
		u.wake()
	}
	if e := u.edge; !u.drowsy {
		if u.drowsy, e.drowsy = true, append(e.drowsy, u); len(e.drowsy) == 1 {
			e.loop.Post(e.letSleep)
		}
	}
	return u
}

func (u *user) wake() {
	e := u.edge
	stored, err := record.Decode(u.record, u.due)
	if err != nil {
		panic(fmt.Sprintf("the record of a dormant user: %v", err))
	}
	u.awake = e.newAwake()
	u.Record = stored.Record
	for i, s := range stored.Sessions {
		l := e.machines.StoredLeg(u.id, proxy.Access, leg.PreEstablished, s.Leg.Record, s.Leg.State)
		l.Ports, u.ports[i].leg = u.ports[i], l
		l.Wake()
		e.access.legs[l.Dialog.ID()] = l
		u.sessions = append(u.sessions, e.machines.NewSession(e.dialect, l, s.SessionRecord))
	}
	u.counted, u.countedPorts = u.count(), u.sessionPorts()
}

func (e *Edge) newAwake() *awake {
	a := &awake{}
	a.selection.Hold = e.config.Timers.Hold
	return a
}

func (e *Edge) letSleep() {
	drowsy := e.drowsy
	e.drowsy = nil
	for _, u := range drowsy {
		if u.drowsy = false; e.users[u.id] == u && u.atRest() {
			u.sleep()
		}
	}
}

// atRest reports whether the user's record says all that there is to know, and nothing else refers to its machines.
func (u *user) atRest() bool {
	busy := func(s *call.Session) bool {
		return s.Machine.State != presession.NotInUse || s.Leg.Call != nil || !s.Leg.AtRest()
	}
	return len(u.calls)+len(u.waiting)+u.unanswered == 0 && u.selectionTimer == nil && !slices.ContainsFunc(u.sessions, busy)
}

func (u *user) sleep() {
	u.encode()
	u.ports = make([]*ports, len(u.sessions))
	for i, s := range u.sessions {
		delete(u.edge.access.legs, s.Leg.Dialog.ID())
		u.ports[i] = portsOf(&s.Leg.Machine)
		u.ports[i].leg = nil
	}
	u.awake = nil
}

// dialogKey stands for a session's dialog at a sixth of its size. Two that collide cost a dormant session its BYE.
type dialogKey uint64

var dialogSeed = maphash.MakeSeed()

func keyOf(id sip.DialogID) dialogKey { return dialogKey(maphash.Comparable(dialogSeed, id)) }

// leg returns the leg of a dialog, which wakes its user, or nil.
func (s *side) leg(id sip.DialogID) *call.Leg {
	if l := s.legs[id]; l != nil || s.name != proxy.Access {
		return l
	}
	if u := s.edge.sessionOwners[keyOf(id)]; u != nil {
		u.rouse()
	}
	return s.legs[id]
}
