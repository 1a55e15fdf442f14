package edge

import (
	"fmt"

	"github.com/pocedge/pocedge/internal/edge/call"
	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/internal/observe/event"
	"github.com/pocedge/pocedge/sip"
)

// carryOut does what a machine has asked for. No effect is an event for a machine; what comes of one is a later step.
func (u *user) carryOut(effect leg.Effect) {
	switch e := u.edge; effect := effect.(type) {
	case call.AddSession:
		u.addSession(effect.Session)
		u.setAlias(effect.Session, u.id)
		e.tell(event.SessionOpened{User: u.id, Source: effect.Session.Leg.Dialog.Flow.Remote})
	case call.RemoveSession:
		u.removeSession(effect.Session, effect.Cause)
		u.setAlias(effect.Session, "")
	case call.AddCall:
		c := effect.Call
		e.tell(event.CallBegan{Call: string(c.ID), At: c.Started, Side: effect.Caller.Side.Name, Request: effect.Request})
		u.addCall(c)
	case call.RemoveCall:
		u.removeCall(u.call(effect.Call.ID), effect.Cause, effect.Refusal)

	case call.HoldMedia:
		u.call(effect.Call.ID).bridge = e.relay.Join(portsOf(&effect.Access.Machine).media, portsOf(&effect.Core.Machine).media)
	case call.StartRelay:
		u.call(effect.Call.ID).startRelay(effect.Access, effect.Core)
	case call.StopRelay:
		u.call(effect.Call.ID).stopRelay()
	case call.SendFloor:
		u.sendFloor(effect)
	case call.GiveUpFloor:
		e.tell(event.TimerGaveUp{State: effect.Timed})
	case leg.ClosePorts:
		portsOf(effect.Leg).close(effect.Linger)

	case call.ListenSubscription:
		s := effect.Subscription
		e.side(s.Side).subscriptions[s.Dialog.ID()] = s
	case call.ForgetSubscription:
		s := effect.Subscription
		delete(e.side(s.Side).subscriptions, s.Dialog.ID())
	case call.NoteHealth:
		effect.Target.Observe(effect.Up)
	case call.MarkDown:
		effect.Target.SetDown(true)
	default:
		u.signal(effect)
	}
}

// signal carries out the effects that are SIP.
func (u *user) signal(effect leg.Effect) {
	switch e := u.edge; effect := effect.(type) {
	case leg.Send:
		u.send(effect)
	case leg.Cancel:
		if tx := effect.Out.Tx; effect.After > 0 {
			e.loop.After(effect.After, tx.Cancel)
		} else {
			tx.CancelFor(effect.Reason)
		}
	case leg.Ack:
		effect.Out.Tx.Ack(&effect.Dialog, effect.Answer)

	case leg.Respond:
		if effect.Tag != "" {
			effect.In.Tx.UseTag(effect.Tag)
		}
		effect.In.Tx.Respond(effect.Response)
	case leg.Refuse:
		if effect.Relayed { // and so not counted among the edge's
			effect.In.Tx.Refuse(effect.Err)
		} else {
			e.side(effect.Leg.Side.Name).refuse(effect.In.Tx, effect.Err)
		}
	case leg.Accept:
		l := portsOf(effect.Leg).leg
		effect.In.Tx.UseTag(effect.Tag)
		effect.In.Tx.Accept(effect.Response, func(ack *sip.Request) { e.step(l.User, func(*user) { l.Ack(ack) }) })
	case leg.Abandon:
		effect.In.Tx.Abandon()

	case leg.Listen:
		e.side(effect.Leg.Side.Name).legs[effect.Dialog] = portsOf(effect.Leg).leg
	case leg.Forget:
		if legs := e.side(effect.Leg.Side.Name).legs; legs[effect.Dialog] == portsOf(effect.Leg).leg {
			delete(legs, effect.Dialog)
		}
	case leg.ExpectCancel:
		l, in := portsOf(effect.Leg).leg, effect.In
		in.Tx.OnCancel(func() { e.step(l.User, func(*user) { l.Cancel(in, in.Tx.CancelReason()) }) })
	case leg.ExpectPrack:
		provisionals := e.side(effect.Dialog.Leg.Side.Name).provisionals
		provisionals[effect.ID] = effect.Dialog
		e.loop.After(leg.PrackWindow, func() { delete(provisionals, effect.ID) })
	default:
		panic(fmt.Sprintf("unknown effect %T", effect))
	}
}

// send sends a request, and makes each response a step of whoever waits for it.
func (u *user) send(effect leg.Send) {
	e, p, r, out := u.edge, portsOf(effect.Leg), effect.Request, effect.Out
	l, agent, first := p.leg, p.side().agent, !r.InDialog()
	if first {
		p.tellBound()
	}
	if out == nil {
		agent.Send(r, nil)
		return
	}
	u.unanswered++
	out.Tx = agent.Send(r, func(res *sip.Response) {
		if res.Status.Final() {
			u.unanswered--
		}
		var dialog *sip.Dialog
		switch {
		case first && res.Status.Success():
			dialog = new(out.Tx.Dialog(res))
		case first && res.Status > sip.StatusTrying && !res.Status.Final():
			dialog = out.Tx.EarlyDialog(res)
		}
		e.step(l.User, func(*user) {
			if out.Requester != nil {
				out.Requester.Response(res, dialog)
			} else {
				l.Response(out, res)
			}
		})
	})
}
