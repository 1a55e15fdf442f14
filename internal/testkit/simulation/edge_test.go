package simulation

import (
	"github.com/pocedge/pocedge/presession"
	"github.com/pocedge/pocedge/tbcp"
)

// edge is one pre-established session at the Participating function.
type edge struct {
	*world
	handset           *handset
	machine           presession.Machine
	leg               *leg
	relaying          bool
	gaveUp            bool // T15 or T16 ran out, and the handset may not know that its call is over
	toHandset, toCore signalling
	fromCore          signalling
	timer             timer
}

func (e *edge) do(effects []presession.Effect) {
	for _, effect := range effects {
		e.trace("%s edge: %v", e.handset.member.ID, effect)
		switch l := e.leg; effect {
		case presession.SendConnect:
			e.send(datagram{message: e.machine.Connect})
		case presession.SendDisconnect:
			e.send(datagram{message: tbcp.Disconnect{}})
		case presession.InviteCore:
			l = &leg{edge: e}
			e.leg = l
			e.toCore.send(&e.network, func() { e.controller.invite(l) })
		case presession.AnswerCore:
			e.toCore.send(&e.network, func() { l.call.accepted(l) })
		case presession.ReleaseCore:
			e.toCore.send(&e.network, func() { l.call.gone(l) })
		case presession.StartRelay, presession.StopRelay:
			e.relaying = effect == presession.StartRelay
		case presession.FreeCall:
			e.leg = nil
		}
	}
	e.timer.arm(&e.network, e.machine.Deadline, e.expire)
}

func (e *edge) expire() {
	busy := e.machine.State != presession.NotInUse
	e.do(e.machine.Expire(e.now))
	e.gaveUp = e.gaveUp || busy && e.machine.State == presession.NotInUse
}

func (e *edge) send(d datagram) { e.datagram(func() { e.handset.receive(d) }) }

func (e *edge) refer() {
	effects, err := e.machine.Refer()
	if h := e.handset; err != nil {
		e.toHandset.send(&e.network, func() { h.do(h.session.Refused(e.now)) })
	}
	e.do(effects)
}

func (e *edge) leave() {
	e.do(e.machine.Leave())
	e.toHandset.send(&e.network, func() { e.handset.session.Left(e.now) })
}

func (e *edge) invited(l *leg) {
	effects, err := e.machine.Invite(e.now, l.connect)
	if err != nil {
		e.toCore.send(&e.network, func() { l.call.gone(l) })
		return
	}
	e.leg = l
	e.do(effects)
}

func (e *edge) answered(l *leg) {
	if e.leg == l {
		e.do(e.machine.Answered(e.now, l.connect))
	}
}

func (e *edge) bye(l *leg) {
	if e.leg == l {
		e.do(e.machine.CoreReleased(e.now))
	}
	e.toCore.send(&e.network, func() { l.call.gone(l) })
}

func (e *edge) fromHandset(d datagram) {
	if ack, ok := d.message.(tbcp.Ack); ok {
		e.do(e.machine.Ack(e.now, ack))
	} else if l := e.leg; e.relaying {
		e.datagram(func() { l.call.receive(l, d) })
	}
}

func (e *edge) fromController(l *leg, d datagram) {
	if e.relaying && e.leg == l {
		e.send(d)
	}
}
