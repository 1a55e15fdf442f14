package edge

import (
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/edge/admission"
	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

const emergency = "Resource-Priority: esnet.1"

func member(number int) sip.URI { return sip.NewURI(fmt.Sprint("m", number), "poc.example") }

func TestEveryInviteOfABurstGetsOneAnswerAndNoneIsShed(t *testing.T) {
	const members, withSessions = 10_000, 40
	r := newRig(t, withStore)
	for i := range withSessions {
		r.handset(member(i), 2+i).open()
	}
	catchUp, server, invites := r.fallBehind(), r.party(r.server, bob), map[string]*siptest.Sent{}
	// A socket of their own for the 200s, which only the rig's clock would repeat if one were lost.
	connecting := r.party(siptest.NewPeer(t, coreNet+"2", r.server.Target), bob)
	for i := range members {
		from := server
		if i < withSessions {
			from = connecting
		}
		invite := from.invite(member(i), focus, "Subject: "+strings.Repeat("x", 450))
		invite.Repeat()
		invites[from.Next().Has("100 Trying").CallID] = invite
	}
	r.queues(members)
	catchUp()
	for range withSessions {
		connecting.Expect("200 INVITE")
	}
	for refused := map[string]bool{}; len(refused) < members-withSessions; {
		callID := server.Next().Has("SIP/2.0 480 ").CallID // those that the socket has no room for are repeated until their ACK
		server.Write(strings.ReplaceAll(invites[callID].Text, "INVITE", "ACK"))
		refused[callID] = true
	}
	connecting.Quiet()
}

func TestWorkInProgressDoesNotWaitBehindNewRequests(t *testing.T) {
	r := newRig(t, withStore)
	a, b := r.handset(ann, 2).open(), r.handset(bob, 3).open()
	server := a.callIn()
	catchUp := r.fallBehind()
	cancelled := r.party(r.server, crew).invite(bob, focus)
	r.queues(1)
	r.server.NewDialog(crew, factory).Send(sip.Options, "").Gets(sip.StatusOK)
	server.dialog.Send(sip.Info, "", "Require: novelty").Gets(sip.StatusBadExtension)
	a.NewDialog(ann, factory).Send(sip.Refer, "", "Refer-To: <sip:other@h;method=BYE>").Gets(sip.StatusNotFound)
	cancelled.Cancel().Gets(sip.StatusOK)
	cancelled.Gets(sip.StatusTerminated)
	catchUp()
	r.queues(0)
	equal(t, "the cancelled call began", look(r, func() bool { return b.leg().Call != nil }), false)
}

func TestARequestInADialogDoesNotOvertakeItsWaitingRefer(t *testing.T) {
	r := newRig(t, withStore)
	a := r.handset(ann, 2).open()
	catchUp := r.fallBehind()
	refer := a.refer("<"+bob+">", noNotify)
	r.queues(1)
	update := a.dialog.Send(sip.Update, "")
	r.server.Expect("INVITE")
	catchUp()
	refer.Gets(sip.StatusAccepted)
	update.Gets(sip.StatusOK)
	r.queues(0)
	r.server.Quiet()
	a.Quiet()
}

func TestAWaitingReferDoesNotActOnACallThatOvertookIt(t *testing.T) {
	for name, send := range map[string]func(*party) *siptest.Sent{
		"calling": func(a *party) *siptest.Sent { return a.refer("<"+crew+">", noNotify) },
		"leaving": func(a *party) *siptest.Sent { return a.refer("<"+identity+";method=BYE>", noNotify) },
		"outside the dialog": func(a *party) *siptest.Sent {
			return a.NewDialog(ann, factory).Send(sip.Refer, "", noNotify, "Refer-To: <"+crew+">")
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, withStore)
			a, server := r.handset(ann, 2).open(), r.party(r.server, bob)
			catchUp := r.fallBehind()
			refer := send(a)
			r.queues(1)
			r.pass(time.Millisecond)
			invite := server.invite(ann, focus, emergency)
			a.acks(tbcp.TypeConnect)
			catchUp()
			r.queues(0)
			server.learn(invite.Confirm())
			server.Quiet()
			if name == "leaving" {
				refer.Gets(sip.StatusNotFound)
			} else {
				refer.Gets(sip.StatusBusy)
			}
			a.talks(server)
		})
	}
}

func TestAFloodOfStrangersKeepsToItsOwnRoomAndGetsOneAnswerEach(t *testing.T) {
	r := newRig(t, withStore, withUsers(t))
	r.handset(ann, 2).open()
	catchUp, stranger := r.fallBehind(), r.handset(bob, 200)
	first := stranger.invite(factory)
	first.Repeat()
	r.queues(1)
	r.pass(tryingAfter)
	for count, shed := 2, false; !shed; count++ {
		stranger.register("Subject: " + strings.Repeat("x", 60_000))
		r.until("its arrival", func() bool {
			shed = r.log.count("overloaded") > 0
			return shed || r.edge.intake.queue.Len() == count
		})
	}
	stranger.Next().Has("503 ", "REGISTER") // and no 100 before it
	waiting := look(r, r.edge.intake.queue.Len)
	invite, register := r.party(r.server, bob).invite(ann, focus), r.handset(crew, 3).register()
	r.queues(waiting + 2)
	catchUp()
	invite.Gets(sip.StatusOK)
	register.Gets(sip.StatusOK)
	stranger.Next().Has("401 ", "INVITE")
	r.queues(0)
	if held := look(r, r.edge.transactionBytes); held > 50_000 {
		t.Errorf("transactions hold %d bytes", held)
	}
}

func TestARepeatGetsTheAnswerOfTheFirstWhetherThatWasShedOrServed(t *testing.T) {
	r := newRig(t, withUsers(t), func(c *config.Config) { c.Limits.RequestsPerSecond, c.Limits.TrustedRequestsPerSecond = 1, 1 })
	for _, p := range []*party{r.handset(ann, 2), r.handset(bob, 200)} {
		for _, method := range []sip.Method{sip.Register, sip.Options} {
			served := p.NewDialog(p.uri, p.uri).Send(method, "")
			answer := p.Next().Lacks("503 ")
			shed := p.invite(factory)
			refusal := p.Next().Has("503 ")
			served.Repeat()
			equal(t, "the answer", p.Next().Text, answer.Text)
			r.advance(time.Second)
			shed.Repeat()
			equal(t, "the refusal", p.Next().Text, refusal.Text)
		}
	}
}

func TestAnEmergencyPassesTheQueueAndTheRateAndKeepsItsHeader(t *testing.T) {
	r := newRig(t, withStore, func(c *config.Config) { c.Limits.TrustedRequestsPerSecond = 1 })
	a, b := r.handset(ann, 2).open(), r.handset(bob, 3).open()
	r.handset(crew, 4).register().Gets(sip.StatusOK)
	b.dialog.Send(sip.Options, "").Gets(sip.StatusOK)
	r.fallBehind()
	for range 5 {
		r.party(r.server, bob).invite(ann, focus)
	}
	r.party(r.server, bob).invite(ann, focus, "Resource-Priority: dsn.routine").Gets(sip.StatusServiceUnavailable)
	r.party(r.server, bob).invite(ann, focus, emergency, "Require: resource-priority")
	a.acks(tbcp.TypeConnect)
	b.refer("<" + crew + ">").Gets(sip.StatusServiceUnavailable)
	b.refer("<"+crew+">", emergency)
	r.server.Expect("INVITE").Has(emergency)
	r.queues(5)
}

func TestResourcePriorityCrossesOnlyFromATrustedSource(t *testing.T) {
	r := newRig(t, withUsers(t))
	stranger, b := r.handset(ann, 200), r.handset(bob, 3)
	b.register().Gets(sip.StatusOK)
	r.party(r.server, crew).invite(bob, focus, emergency)
	b.Expect("INVITE").Has(emergency)

	stranger.dialog = stranger.NewDialog(ann, factory)
	login(t, "ann", stranger.dialog, sip.Invite, stranger.description).Confirm()
	var memory gauge
	r.edge.loop.Do(func() { r.edge.memory = &memory })
	memory.short.Store(true)
	stranger.refer("<"+crew+">", emergency).Gets(sip.StatusServiceUnavailable)
	memory.short.Store(false)
	stranger.refer("<"+crew+"?Resource-Priority=esnet.1>", strings.ToLower(emergency))
	r.server.Expect("INVITE").Lacks("esnet")
}

type gauge struct{ short, exhausted atomic.Bool }

func (g *gauge) Short() bool     { return g.short.Load() }
func (g *gauge) Exhausted() bool { return g.exhausted.Load() }

func TestEmergenciesAreTheLastToBeRefusedForWantOfMemory(t *testing.T) {
	r := newRig(t)
	a, b := r.handset(ann, 2).open(), r.handset(bob, 3).open()
	var memory gauge
	r.edge.loop.Do(func() { r.edge.memory = &memory })
	memory.short.Store(true)
	r.party(r.server, crew).invite(ann, focus).Gets(sip.StatusServiceUnavailable).Has("memory")
	b.refer("<" + crew + ">").Gets(sip.StatusServiceUnavailable)
	r.party(r.server, crew).invite(ann, focus, emergency).Gets(sip.StatusOK)
	b.refer("<"+crew+">", emergency).Gets(sip.StatusAccepted)
	memory.exhausted.Store(true)
	r.party(r.server, crew).invite(bob, focus, emergency).Gets(sip.StatusServiceUnavailable)
	r.hits(admission.LimitMemory, 3)
	a.bye()
}

func TestAsTransactionsFillTheirRoomOrdinaryCallsGoFirstAndAByeNever(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2).open()
	r.handset(bob, 3).open()
	server := r.party(r.server, crew)
	r.handset(crew, 4).register().Gets(sip.StatusOK)
	server.invite(crew, focus, "Organization: "+strings.Repeat("x", 50_000)) // which rings
	r.server.Sync()
	fill := func(percent int) {
		r.edge.loop.Do(func() { r.edge.intake.transactionRoom = r.edge.transactionBytes() * 100 / percent })
	}
	fill(110)
	server.invite(bob, focus).Gets(sip.StatusServiceUnavailable)
	server.invite(bob, focus, emergency).Gets(sip.StatusOK)
	fill(160)
	server.invite(ann, focus, emergency).Gets(sip.StatusServiceUnavailable)
	a.dialog.Send(sip.Update, "").Gets(sip.StatusOK)
	fill(210)
	a.dialog.Send(sip.Update, "").Gets(sip.StatusServiceUnavailable)
	a.dialog.Send(sip.Bye, "").Gets(sip.StatusOK)
}
