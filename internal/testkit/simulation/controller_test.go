package simulation

import (
	"fmt"
	"slices"
	"time"

	"github.com/pocedge/pocedge/internal/lab/controller/floor"
	"github.com/pocedge/pocedge/tbcp"
)

// controller hosts one pre-arranged group, which has one call after another.
type controller struct {
	*world
	settings floor.Settings
	current  *call
	calls    []*call
}

type call struct {
	*world
	identity string
	floor    *floor.Floor
	legs     []*leg
	timer    timer
	granted  floor.ID // who has the floor, as one would judge from the messages sent
}

// leg is one dialog between edge and controller.
type leg struct {
	edge    *edge
	call    *call
	id      floor.ID
	connect tbcp.Connect
	ringing bool
	barred  time.Time // until the retry-after that it was given
}

func (c *controller) invite(caller *leg) {
	if c.current == nil {
		c.current = &call{world: c.world, identity: fmt.Sprint("sip:call", len(c.calls)), floor: floor.New(c.settings, floor.Kind{})}
		c.calls = append(c.calls, c.current)
		for _, h := range c.handsets {
			if l := (&leg{edge: h.edge, ringing: true}); h.edge != caller.edge {
				c.current.add(l)
				l.edge.fromCore.send(&c.network, func() { l.edge.invited(l) })
			}
		}
		c.current.expect()
	}
	c.current.add(caller)
	caller.edge.fromCore.send(&c.network, func() { caller.edge.answered(caller) })
	c.current.join(caller, floor.Caller)
}

func (c *call) add(l *leg) {
	c.dialogs++
	l.call, l.id = c, floor.ID(fmt.Sprint(l.edge.handset.member.ID, c.dialogs))
	l.connect = tbcp.Connect{SessionIdentity: c.identity}
	c.legs = append(c.legs, l)
}

func (c *call) join(l *leg, arrival floor.Arrival) {
	member := l.edge.handset.member
	member.ID = l.id
	c.do(c.floor.Join(c.now, member, arrival))
}

func (c *call) expect() {
	c.do(c.floor.Expect(c.now, slices.ContainsFunc(c.legs, func(l *leg) bool { return l.ringing })))
}

func (c *call) accepted(l *leg) {
	l.ringing = false
	c.join(l, floor.Listener)
	c.expect()
}

func (c *call) gone(l *leg) {
	c.legs = slices.DeleteFunc(c.legs, func(other *leg) bool { return other == l })
	c.do(c.floor.Left(c.now, l.id))
	c.expect()
	if len(c.legs) <= 1 {
		c.release()
	}
	if len(c.legs) == 0 {
		c.floor.Released()
	}
}

func (c *call) release() {
	if c.controller.current == c {
		c.controller.current = nil
		c.floor.Release()
		for _, l := range c.legs {
			c.bye(l)
		}
	}
}

func (c *call) bye(l *leg) { l.edge.fromCore.send(&c.network, func() { l.edge.bye(l) }) }

func (c *call) receive(l *leg, d datagram) {
	if d.message != nil {
		c.do(c.floor.Message(c.now, l.id, l.edge.handset.ssrc, d.message))
	} else {
		c.do(c.floor.Media(c.now, l.id, d.packet))
	}
}

func (c *call) do(effects []floor.Effect) {
	for _, effect := range effects {
		switch e := effect.(type) {
		case floor.Send:
			c.note(e)
			c.send(e.To, datagram{message: e.Message})
		case floor.Forward:
			if e.From != c.granted || slices.Contains(e.To, e.From) {
				c.fail("%s is relayed to %v while the floor is given to %q", e.From, e.To, c.granted)
			}
			for _, to := range e.To {
				c.send(to, datagram{packet: e.Packet})
			}
		case floor.Expel:
			c.seen["expulsion"]++
			defer func() { c.do(c.floor.Leave(c.now, e.Client)) }()
			c.bye(c.leg(e.Client))
		case floor.Inactive:
			defer c.release()
		}
	}
	c.timer.arm(&c.network, c.floor.Deadline(), func() { c.do(c.floor.Expire(c.now)) })
}

func (c *call) note(e floor.Send) {
	c.trace("controller: %T%+v to %s", e.Message, e.Message, e.To)
	kind := e.Message.Type().String()
	switch m := e.Message.(type) {
	case tbcp.Granted:
		if c.granted = e.To; c.now.Before(c.leg(e.To).barred) {
			c.fail("%s is granted during its retry-after", e.To)
		}
	case tbcp.Idle:
		if e.To != c.granted { // the talker hears Idle sooner if its burst is still being played
			c.granted = ""
		}
	case tbcp.Deny:
		kind += " " + m.Reason.String()
	case tbcp.Revoke:
		c.leg(e.To).barred = c.now.Add(time.Duration(m.RetryAfter) * time.Second)
		kind += " " + m.Reason.String()
	}
	c.seen[kind]++
}

func (c *call) leg(id floor.ID) *leg {
	return c.legs[slices.IndexFunc(c.legs, func(l *leg) bool { return l.id == id })]
}

func (c *call) send(to floor.ID, d datagram) {
	l := c.leg(to)
	c.datagram(func() { l.edge.fromController(l, d) })
}
