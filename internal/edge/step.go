package edge

import (
	"strings"
	"time"

	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/sip"
)

// step is the only way in to a user's machines: for a request, a response, a timer or an
// operator. What must follow any change follows here, so no event has to remember it: the
// effects are carried out, the user is stored if it differs from its record, and its timer is set.
func (e *Edge) step(id sip.URI, event func(*user)) {
	u := e.find(id)
	if u == nil {
		u = e.addUser(sip.URI(strings.Clone(string(id)))) // and not the message that it is part of
	}
	u.step(event)
}

func (e *Edge) addUser(id sip.URI) *user {
	u := &user{awake: e.newAwake(), edge: e, id: id}
	e.users[id] = u
	return u.rouse()
}

func (u *user) step(event func(*user)) {
	defer u.finishStep() // also after a fault, or the next user would get these effects
	u.edge.machines.Step.Now = u.edge.loop.Now()
	u.jumpCSeqs()
	event(u)
}

// request is step for a request that may be refused.
func (e *Edge) request(id sip.URI, take func(*user) error) (err error) {
	e.step(id, func(u *user) {
		e.journal.Touch(u.id) // its response may rely on the user, and need not be an effect
		err = take(u)
	})
	return err
}

func (u *user) finishStep() {
	e := u.edge
	effects := e.machines.Step.Effects()
	for _, effect := range effects {
		u.carryOut(effect)
	}
	if moved := u.recountPorts(); moved || len(effects) > 0 {
		e.journal.Touch(u.id)
	} else {
		e.journal.TouchLater(u.id)
	}
	u.recount()
	u.retryReleased()
	u.scheduleKeepAlive()
	u.setTimer()
	if len(u.sessions)+len(u.calls) == 0 && u.Deadline().IsZero() {
		delete(e.users, u.id)
	}
}

func (u *user) setTimer() {
	due := u.Deadline()
	for _, s := range u.sessions {
		due = leg.Earliest(due, s.Deadline())
	}
	for _, c := range u.calls {
		due = leg.Earliest(due, c.Deadline())
	}
	if due.Equal(u.due) {
		return
	}
	u.timer.Stop()
	u.timer, u.due = nil, due
	switch loop := u.edge.loop; {
	case u.edge.machines.Step.IsDue(due):
		loop.Post(u.ring)
	case !due.IsZero():
		u.timer = loop.After(due.Sub(loop.Now()), u.ring)
	}
}

func (u *user) ring() { u.edge.step(u.id, (*user).expire) }

func (u *user) expire() {
	u.timer.Stop()
	u.timer, u.due = nil, time.Time{}
	u.Expire(u.edge.machines.Step.Now)
	for _, s := range u.sessions {
		s.Expire()
	}
	for _, c := range u.calls {
		c.Expire()
	}
}
