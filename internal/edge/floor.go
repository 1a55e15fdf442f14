package edge

import (
	"github.com/pocedge/pocedge/internal/edge/call"
	"github.com/pocedge/pocedge/internal/edge/negotiate"
	"github.com/pocedge/pocedge/internal/observe/event"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/tbcp"
)

// This file is the floor messages that the relay has seen, and the edge's own.

// Floor comes on the relay's goroutines.
func (p *ports) Floor(seen proxy.FloorEvent) { p.user.edge.loop.Post(func() { p.takeFloor(seen) }) }

// takeFloor makes a step only of a message that ends at the edge. The turns to talk must not cost a write each.
func (p *ports) takeFloor(seen proxy.FloorEvent) {
	if p.leg == nil { // a dormant session awaits nothing
		return
	}
	e, l, c := p.user.edge, p.leg, p.leg.Call
	if c != nil {
		e.tellFloor(c, seen)
	}
	switch ack, isAck := seen.Message.(tbcp.Ack); {
	case isAck && l.Session != nil:
		if l.Session.Awaits(ack) || l.Unresponsive {
			e.step(l.User, func(*user) {
				if l.Unresponsive = false; l.Session.Awaits(ack) {
					l.Session.Ack(ack)
				}
			})
		}
	case c == nil:
	case seen.Message.Type() == tbcp.TypeDisconnect: // only a server's comes here
		e.step(l.User, func(*user) { c.Disconnect() })
	case c.Media == call.Relaying && seen.Line == negotiate.SpeechFloor(l.Theirs.Media):
		p.user.call(c.ID).followFloor(seen, l.Agreement().ControlsSpeech(seen.Line))
	}
}

// followFloor takes a message of the call's main floor. That selects only if it is for speech, and a handset only by giving it up.
func (c *activeCall) followFloor(seen proxy.FloorEvent, speech bool) {
	u, e, now := c.user, c.user.edge, c.user.edge.loop.Now()
	change := c.floor.Follow(now, seen.From, seen.Message)
	if change.Granted {
		e.tell(event.Granted{Delay: change.Delay})
	}
	if change.Began {
		e.tell(event.BurstBegan{Side: c.floor.Burst.Side})
	}
	u.recount()
	if t := seen.Message.Type(); speech && (seen.From == proxy.Core || t == tbcp.TypeRelease) {
		u.setGates(u.selection.Floor(now, c.ID, t))
	}
}

func (e *Edge) tellFloor(c *call.Call, seen proxy.FloorEvent) {
	told := event.Floor{Call: string(c.ID), Way: event.Received, Side: seen.From, Message: seen.Message}
	switch ack, isAck := seen.Message.(tbcp.Ack); {
	case endsAtEdge(seen.Message.Type()):
		e.tell(told)
		told.Way, told.Message = event.Sent, tbcp.Ack{Of: seen.Message.Type()}
	case c.Media == call.Relaying && (!isAck || !endsAtEdge(ack.Of)):
		told.Way = event.Relayed
	}
	e.tell(told)
}

func endsAtEdge(t tbcp.Type) bool { return t == tbcp.TypeConnect || t == tbcp.TypeDisconnect }

func (u *user) sendFloor(effect call.SendFloor) {
	e, s, c, m := u.edge, effect.Session, effect.Call, effect.Message
	if c != nil {
		e.tell(event.Floor{Call: string(c.ID), Way: event.Sent, Side: proxy.Access, Message: m})
	}
	packet, err := s.Dialect.MarshalFloor(s.SSRC, m)
	if err == nil {
		err = portsOf(&s.Leg.Machine).media.SendFloor(s.Leg.Agreement().SpeechFloor(), packet)
	}
	if err != nil { // T15 or T16 tries again
		e.log.Warn("cannot send a floor message", "user", u.id, "message", m.Type(), "error", err)
	}
	switch {
	case effect.Attempt > 1:
		e.tell(event.TimerRepeated{State: s.Machine.State})
	case m.Type() == tbcp.TypeConnect && !c.Incoming:
		e.tell(event.ConnectSent{Delay: e.loop.Now().Sub(c.Started)})
	}
}
