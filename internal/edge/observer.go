package edge

import (
	"time"

	"github.com/pocedge/pocedge/internal/edge/negotiate"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/tbcp"
)

// legObserver carries the relay's events onto the loop.
type legObserver leg

func (o *legObserver) Floor(event proxy.FloorEvent) {
	l := (*leg)(o)
	l.side.edge.loop.Post(func() {
		if l.call != nil {
			l.call.recordFloor(event)
		}
		switch ack, isAck := event.Message.(tbcp.Ack); {
		case isAck && l.session != nil:
			l.session.takeAck(ack)
		case l.call == nil:
		case event.Message.Type() == tbcp.TypeDisconnect: // only a server's comes here
			l.call.takeDisconnect()
		case event.Line == negotiate.SpeechFloor(l.Theirs.Media):
			l.call.takeFloor(event, l.agreement().ControlsSpeech(event.Line))
		}
	})
}

// takeDisconnect ends a call as the server's BYE would. The core leg's ports outlive
// it, so that the relay can acknowledge repeats for as long as the edge would send its own.
func (c *call) takeDisconnect() {
	if c.ended {
		return
	}
	e, media := c.user.edge, c.core.media
	c.core.media = nil
	c.core.count(-1)
	e.loop.After(time.Duration(e.config.Timers.Attempts)*e.config.Timers.T16, media.Close)
	c.legLost("released by " + proxy.Core.String())
}

func (c *call) recordFloor(event proxy.FloorEvent) {
	now, messageType := c.user.edge.loop.Now(), event.Message.Type()
	switch ack, isAck := event.Message.(tbcp.Ack); {
	case endsAtEdge(messageType):
		c.history.Floor(now, event.From, false, event.Message)
		c.history.Floor(now, event.From, true, tbcp.Ack{Of: messageType})
	case !c.relaying || isAck && endsAtEdge(ack.Of):
		c.history.Floor(now, event.From, false, event.Message)
	default:
		c.history.Relayed(now, event.From, event.Message)
	}
}

func endsAtEdge(t tbcp.Type) bool { return t == tbcp.TypeConnect || t == tbcp.TypeDisconnect }

func (o *legObserver) Latched() {
	u := o.user
	u.edge.loop.Post(u.touch)
}

func (o *legObserver) Speech() {
	l := (*leg)(o)
	l.side.edge.loop.Post(func() {
		if l.call != nil {
			l.call.takeSpeech()
		}
	})
}
