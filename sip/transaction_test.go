package sip_test

import (
	"net/netip"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/sip"
)

func (b *bench) peerURI() string { return "sip:bob@" + b.peer.Addr().String() }

func (b *bench) transactions() (count int) {
	b.loop.Do(func() { count = b.agent.Transactions() })
	return count
}

func (b *bench) noMoreResponses() {
	b.t.Helper()
	if b.peer.Quiet(); len(b.responses) > 0 {
		b.t.Errorf("the handler got %v", <-b.responses)
	}
}

// store holds back what an agent commits, once it is switched on. It is used on the loop.
type store struct {
	slow    bool
	waiting []func(bool)
}

func (s *store) commit(send func(bool)) {
	if s.slow {
		s.waiting = append(s.waiting, send)
	} else {
		send(true)
	}
}

// hold runs f, and leaves what it commits waiting.
func (s *store) hold(b *bench, f func()) {
	b.loop.Do(func() { s.slow = true; f(); s.slow = false })
}

func (s *store) finish(b *bench, stored bool) {
	b.loop.Do(func() {
		for _, send := range s.waiting {
			send(stored)
		}
		s.waiting = nil
	})
}

func TestA2xxWaitsForTheStoreAndBecomesA503WithoutIt(t *testing.T) {
	for _, c := range []struct {
		inDialog, stored bool
		want             sip.Status
	}{{false, true, 200}, {false, false, 503}, {true, false, 200}} {
		var s store
		b, cancelled := newBench(t, sip.Config{Commit: s.commit}), false
		dialog := b.dialog()
		if c.inDialog {
			dialog.Remote.Params = ";tag=earlier"
		}
		invite, tx := dialog.Send(sip.Invite, ""), <-b.requests
		s.hold(b, func() {
			tx.OnCancel(func() { cancelled = true })
			tx.Respond(sip.NewResponse(sip.StatusRinging))
			tx.Accept(sip.NewResponse(sip.StatusOK), nil)
		})
		invite.Progress(sip.StatusRinging)
		b.peer.Quiet()
		s.finish(b, c.stored)
		invite.Gets(c.want)
		if b.peer.Quiet(); cancelled != (c.want == 503) || b.clock.Pending() > 0 {
			t.Errorf("%+v: cancelled %t, %d timers", c, cancelled, b.clock.Pending())
		}
	}
}

func TestOnlyRequestsInADialogWaitForTheStore(t *testing.T) {
	var s store
	b := newBench(t, sip.Config{Commit: s.commit})
	request := b.request(sip.Invite, b.peerURI())
	request.Headers = sip.Headers{{Name: "Authorization", Value: "Digest proof"}, {Name: "Subject", Value: "lunch"}}
	var tx *sip.ClientTx
	s.hold(b, func() { tx = b.agent.Send(request, func(res *sip.Response) { b.responses <- res }) })
	invite := b.peer.Expect("INVITE")
	invite.OK()
	res := b.gets(sip.StatusOK)
	s.hold(b, func() {
		dialog := tx.Dialog(res)
		tx.Ack(&dialog, &sip.Description{ID: 7})
		b.agent.Send(dialog.Request(sip.Bye), nil)
	})
	invite.OK()
	b.peer.Quiet()
	s.finish(b, true)
	b.peer.Expect("ACK").Has("Authorization: Digest proof", "o=- 7 ").Lacks("Subject")
	b.peer.Expect("BYE").OK()
}

func TestAnAbandoned2xxIsNotRepeated(t *testing.T) {
	b := newBench(t, sip.Config{})
	invite, tx := b.dialog().Send(sip.Invite, ""), <-b.requests
	b.loop.Do(func() {
		tx.Accept(sip.NewResponse(sip.StatusOK), func(*sip.Request) { t.Error("onAck was called") })
		tx.Abandon()
		tx.Abandon()
	})
	invite.Gets(sip.StatusOK)
	if b.clock.Pending() > 0 {
		t.Error("a timer still runs")
	}
}

func TestARepeatedAckIsToldOnce(t *testing.T) {
	b, acks := newBench(t, sip.Config{}), make(chan bool, 2)
	invite, tx := b.dialog().Send(sip.Invite, ""), <-b.requests
	res := sip.NewResponse(sip.StatusOK)
	res.Contact.User = "ann"
	b.loop.Do(func() { tx.Accept(res, func(*sip.Request) { acks <- true }) })
	invite.Confirm()
	invite.Ack("")
	invite.Cancel().Gets(sip.StatusOK) // too late to matter
	if b.peer.Quiet(); len(acks) != 1 || b.clock.Pending() > 0 {
		t.Errorf("%d ACKs, %d timers", len(acks), b.clock.Pending())
	}
}

func TestAnInviteGetsTryingUnlessItsHandlerSaidSomething(t *testing.T) {
	b := newBench(t, sip.Config{Product: "edge/1"})
	b.dialog().Send(sip.Info, "")
	invite := b.dialog().Send(sip.Invite, "", "Record-Route: <sip:p;lr>")
	trying := b.peer.Next().Has("100 Trying", "INVITE", "To: <sip:ann@poc.example>\r\n", "Server: edge/1").Lacks("Record-Route", "Contact")
	invite.Repeat()
	b.peer.Next().Has(trying.Text)
	<-b.requests
	tx := <-b.requests
	b.loop.Do(func() {
		tx.UseTag("own")
		tx.Respond(sip.NewResponse(sip.StatusRinging, sip.Header{Name: "Server", Value: "other"}))
		tx.Respond(sip.NewResponse(300))
		tx.Respond(sip.NewResponse(sip.StatusBusy))
		tx.RespondOnce(sip.NewResponse(sip.StatusBusy))
	})
	invite.Progress(sip.StatusRinging).Has("Record-Route: <sip:p;lr>", ";tag=own").Lacks("edge/1")
	invite.Gets(300).Lacks("Record-Route")
	b.peer.Quiet()
}

func TestARefusalOfAnInviteIsRepeatedUntilItsAck(t *testing.T) {
	b := newBench(t, sip.Config{})
	invite, tx := b.dialog().Send(sip.Invite, ""), <-b.requests
	b.peer.Next().Has("100 Trying")
	b.loop.Do(func() { tx.Refuse(sip.Refuse(sip.StatusBusy, "in a call")) })
	b.peer.Next().Has("486 Busy Here")
	invite.Repeat()
	invite.Gets(sip.StatusBusy) // and acknowledges it
	b.peer.Sync()
	invite.Repeat()
	b.dialog().Send(sip.Options, "")
	b.peer.Next().Has("OPTIONS")
}

func TestADismissedRequestLeavesNoState(t *testing.T) {
	b := newBench(t, sip.Config{})
	register := b.dialog().Send(sip.Register, "")
	for range 2 {
		tx := <-b.requests
		b.loop.Do(func() {
			if tx.Dismiss(sip.Refuse(sip.StatusForbidden, "no")); !tx.Answered() || b.agent.Transactions() != 0 {
				t.Errorf("answered %t, %d transactions", tx.Answered(), b.agent.Transactions())
			}
		})
		b.peer.Next().Has("403 Forbidden")
		register.Repeat()
	}
}

func TestAnAdoptedInviteIsAnsweredInItsDialog(t *testing.T) {
	b := newBench(t, sip.Config{})
	invite, tx := b.dialog().Send(sip.Invite, ""), <-b.requests
	b.loop.Do(func() {
		tx.Adopt(&sip.Dialog{Local: sip.Address{Params: ";tag=earlier"}})
		tx.Accept(sip.NewResponse(sip.StatusOK), nil)
	})
	invite.Gets(sip.StatusOK).Has(";tag=earlier")

	dialog := b.dialog()
	dialog.Remote.Params = ";tag=earlier"
	dialog.Send(sip.Options, "").Gets(sip.StatusOK).Has("To: <sip:ann@poc.example>;tag=earlier\r\n")
}

func TestARequestWithNoWayFailsAfterSendReturns(t *testing.T) {
	drops := make(chan sip.Drop, 8)
	b := newBench(t, sip.Config{Dropped: func(reason sip.Drop) { drops <- reason }})
	noListener := b.request(sip.Info, b.peerURI())
	noListener.Flow.Local = netip.MustParseAddrPort("127.0.0.9:9")
	for _, r := range []*sip.Request{{}, noListener} {
		b.send(r)
		b.gets(sip.StatusServiceUnavailable)
	}
	tx, _ := b.invite()
	b.loop.Do(func() { tx.Ack(&sip.Dialog{}, nil) })
	if len(drops) != 2 || <-drops != sip.DropUnsent || b.transactions() != 1 {
		t.Errorf("%d more drops, %d transactions", len(drops), b.transactions())
	}
}

func TestACancelCarriesItsReasonAndIsGivenUpOn(t *testing.T) {
	b := newBench(t, sip.Config{})
	request := b.request(sip.Invite, b.peerURI())
	request.Headers = sip.Headers{{Name: "Route", Value: "<sip:p;lr>"}, {Name: "Subject", Value: "lunch"}}
	tx, invite := b.send(request), b.peer.Expect("INVITE")
	invite.Reply(sip.StatusRinging, "")
	b.gets(sip.StatusRinging)
	b.loop.Do(func() {
		tx.CancelFor(sip.Headers{{Name: "Reason", Value: "SIP;cause=200"}})
		tx.Cancel()
	})
	b.peer.Expect("CANCEL").Has("Reason: SIP;cause=200", "Route: <sip:p;lr>").Lacks("Subject", "Contact").OK()
	invite.Reply(sip.StatusProgress, "")
	b.gets(sip.StatusProgress)
	if b.advance(31 * time.Second); b.loop.Timers() != 1 {
		t.Errorf("%d CANCELs are waited for", b.loop.Timers())
	}
	b.noMoreResponses()
	before := b.transactions()
	b.advance(time.Second)
	b.gets(sip.StatusTerminated)
	testenv.Eventually(t, "the INVITE to be forgotten", func() bool { return b.transactions() < before })
}

func TestWhatA2xxThatCrossesACancelLeadsTo(t *testing.T) {
	for _, reinvite := range []bool{false, true} {
		b := newBench(t, sip.Config{})
		request := b.request(sip.Invite, b.peerURI())
		if reinvite {
			request.To.Params = ";tag=peer"
		}
		tx, invite := b.send(request), b.peer.Expect("INVITE")
		b.loop.Do(func() { tx.CancelFor(sip.Headers{{Name: "Reason", Value: "Q.850;cause=16"}}) })
		if invite.OK(); reinvite {
			b.gets(sip.StatusOK) // the dialog must go on
		} else {
			b.gets(sip.StatusTerminated)
			b.peer.Expect("ACK")
			b.peer.Expect("BYE").Has("Reason: Q.850;cause=16").OK()
		}
		b.noMoreResponses()
	}
}

func TestAFinalResponseEndsTheCancelling(t *testing.T) {
	b := newBench(t, sip.Config{})
	tx, invite := b.invite()
	invite.Reply(sip.StatusRinging, "")
	b.gets(sip.StatusRinging)
	b.loop.Do(tx.Cancel)
	b.peer.Expect("CANCEL").OK()
	invite.Reply(sip.StatusTerminated, "")
	b.gets(sip.StatusTerminated)
	b.peer.Expect("ACK")

	tx, invite = b.invite()
	invite.OK()
	b.gets(sip.StatusOK)
	b.loop.Do(tx.Cancel)
	invite.OK() // not yet confirmed, and no fork
	invite.ReplyAs("late", sip.StatusRinging, "")
	invite.ReplyAs("late", sip.StatusBusy, "")
	if b.noMoreResponses(); b.clock.Pending() > 0 {
		t.Error("a timer still runs")
	}
}

func TestOnlySoManyForksAreEnded(t *testing.T) {
	b := newBench(t, sip.Config{})
	_, invite := b.invite()
	for fork := range 20 {
		invite.ReplyAs(strconv.Itoa(fork), sip.StatusOK, "")
	}
	if got := len(b.peer.Drain()); got != 2*15 {
		t.Errorf("got %d messages; want an ACK and a BYE for 15 forks", got)
	}
}

func TestARepeatedResponseIsAbsorbed(t *testing.T) {
	b := newBench(t, sip.Config{Dropped: func(reason sip.Drop) { t.Errorf("dropped as %s", reason) }})
	b.send(b.request(sip.Info, b.peerURI()))
	info := b.peer.Expect("INFO").Has("Max-Forwards: 70", "From: <sip:ann@poc.example>;tag=", "@127.0.0.1:").Lacks("User-Agent", "transport=")
	info.Reply(sip.StatusNotFound, "")
	b.gets(sip.StatusNotFound)
	info.ReplyAs("other", sip.StatusOK, "")
	if b.noMoreResponses(); b.transactions() != 2 { // with the probe's
		t.Errorf("%d transactions", b.transactions())
	}
}

func TestA2xxToAnEarlierProcessIsConfirmed(t *testing.T) {
	earlier := newBench(t, sip.Config{})
	tx, invite := earlier.invite()
	invite.OK()
	dialog, strays := tx.Dialog(earlier.gets(sip.StatusOK)), make(chan sip.Drop, 8)
	b := newBench(t, sip.Config{
		Dropped: func(reason sip.Drop) { strays <- reason },
		Resumed: func(id sip.DialogID) *sip.Dialog { return map[sip.DialogID]*sip.Dialog{dialog.ID(): &dialog}[id] },
	})
	peer := earlier.peer
	peer.Target = b.agent.Endpoints()[0].Addr
	b.loop.Do(func() { dialog.Flow.Local = peer.Target })
	invite.OK()
	peer.Expect("ACK").Has("CSeq: 1 ACK", "tag=peer")

	invite.ReplyAs("unknown", sip.StatusOK, "")
	invite.Reply(sip.StatusBusy, "")
	invite.Method = sip.Bye
	invite.OK()
	if peer.Quiet(); len(strays) != 3 {
		t.Errorf("%d strays; want 3", len(strays))
	}
}

// forward has the bench pass an INVITE from its peer on to a callee.
func (b *bench) forward() (invite *siptest.Sent, tx *sip.ServerTx, forwarded *siptest.Message) {
	callee := siptest.NewPeer(b.t, "127.0.0.2", b.peer.Target)
	next := b.request(sip.Invite, "sip:callee@"+callee.Addr().String())
	invite = b.dialog().Send(sip.Invite, "", "Max-Forwards: 9", "Route: <sip:edge;lr>", "Record-Route: <sip:p;lr>")
	tx = <-b.requests
	b.loop.Do(func() {
		tx.OnCancel(tx.Forward(next.URI, next.Flow, sip.Headers{{Name: "Added", Value: "yes"}}, tx.Relay).Cancel)
	})
	return invite, tx, callee.Expect("INVITE")
}

func TestAForwardedInviteLeavesTheDialogToItsEnds(t *testing.T) {
	b := newBench(t, sip.Config{})
	invite, tx, forwarded := b.forward()
	forwarded.Has("INVITE sip:callee@", "Max-Forwards: 8", "Added: yes", "UDP "+b.peer.Addr().String()).Lacks("sip:edge", "Forwards: 9", "Forwards: 70")
	b.peer.Next().Has("100 Trying")
	forwarded.Reply(sip.StatusTrying, "")
	forwarded.Reply(sip.StatusOK, "", "Record-Route: <sip:p;lr>")
	answer := b.peer.Next().Has("200 OK", "tag=peer")
	if strings.Count(answer.Text, "Record-Route") != 1 || strings.Count(answer.Text, "Via") != 1 {
		t.Errorf("got:\n%s", answer.Text)
	}
	b.loop.Do(func() { tx.Relay(sip.NewResponse(sip.StatusBusy)) })
	forwarded.ReplyAs("fork", sip.StatusOK, "")
	invite.Gets(sip.StatusOK).Has("tag=fork")
	forwarded.Peer().Quiet()
}

func TestAForwardedInviteIsCancelledForTheCallersReason(t *testing.T) {
	b := newBench(t, sip.Config{})
	invite, _, forwarded := b.forward()
	forwarded.Reply(sip.StatusRinging, "")
	invite.Progress(sip.StatusRinging)
	invite.Cancel("Reason: SIP;cause=200").Gets(sip.StatusOK)
	invite.Gets(sip.StatusTerminated)
	callee := forwarded.Peer()
	callee.Expect("CANCEL").Has("Reason: SIP;cause=200").Lacks("UDP " + b.peer.Addr().String()).OK()
	for _, tag := range []string{"first", "second"} {
		forwarded.ReplyAs(tag, sip.StatusOK, "")
		callee.Expect("BYE").Has("tag=" + tag).OK()
	}
	b.peer.Quiet()
}

func TestAForwardedInviteThatWasRefusedEndsALateAnswer(t *testing.T) {
	b := newBench(t, sip.Config{})
	invite, _, forwarded := b.forward()
	forwarded.Reply(sip.StatusBusy, "")
	invite.Gets(sip.StatusBusy)
	forwarded.ReplyAs("fork", sip.StatusOK, "")
	forwarded.Peer().Expect("BYE").OK()
	b.peer.Quiet()
}

func TestAPromptAnswerSparesThe100(t *testing.T) {
	b := newBench(t, sip.Config{TryingAfter: time.Second})
	b.dialog().Send(sip.Invite, "")
	prompt := <-b.requests
	b.loop.Do(func() { prompt.Respond(sip.NewResponse(sip.StatusRinging)) })
	b.peer.Next().Has("180 Ringing")

	slow := b.dialog().Send(sip.Invite, "")
	tx := <-b.requests
	b.loop.Do(func() { tx.WithholdTrying(true) })
	slow.Repeat()
	b.advance(time.Second)
	b.dialog().Send(sip.Options, "")
	b.peer.Next().Has("OPTIONS")
	b.loop.Do(func() { tx.WithholdTrying(false) })
	b.advance(time.Second)
	b.peer.Next().Has("100 Trying")
}
