package handset

import (
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/lab/audio"
	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/sip"
)

const (
	edgeSDP = "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n" +
		"m=audio 7000 RTP/AVP 0 8\r\nm=application 7002 udp TBCP\r\n"
	fromBob         = `P-Asserted-Identity: "Bob" <sip:bob@poc.example>`
	revokeFor10Mins = "86cc0003 11223344 506f4331 00020258"
)

// idleSession is a fixture on which the test itself is the edge, with the dialog of a session.
func idleSession(t *testing.T, answer Answer) (*fixture, *siptest.Dialog) {
	f := emptyFixture(t)
	conn := f.host.UDP("127.0.0.1:5060")
	f.start(Config{})
	f.handset.loop.Do(func() { f.handset.config.Answer = answer }) // only now, so that nothing is published
	edge, opened := siptest.Over(t, conn, f.handset.flow.Local), make(chan error, 1)
	go func() {
		var err error
		f.session, err = f.handset.Open(f.ctx, Preferences{})
		opened <- err
	}()
	dialog := edge.Expect("INVITE").Reply(sip.StatusOK, edgeSDP, "Session-Expires: 1800;refresher=uac")
	f.must(<-opened)
	t.Cleanup(func() {
		defer f.handset.Close()
		if !t.Failed() {
			dialog.Send(sip.Bye, "").Gets(sip.StatusOK)
		}
	})
	f.rtp.read()
	f.floor.read()
	return f, dialog
}

// expectNoEvent fails if an event is waiting.
func (f *fixture) expectNoEvent() {
	f.Helper()
	f.handset.loop.Do(func() {})
	if e, ok := f.handset.inbox.take(); ok {
		f.Fatalf("got the event %q", e)
	}
}

func TestAnyReInviteOnAnIdleSessionIsACall(t *testing.T) {
	for name, offer := range map[string]string{"with an offer": edgeSDP, "without": ""} {
		t.Run(name, func(t *testing.T) {
			f, edge := idleSession(t, AnswerAuto)
			invite := edge.Send(sip.Invite, offer, fromBob)
			invite.Gets(sip.StatusOK)
			invite.Ack(strings.TrimPrefix(edgeSDP, offer))
			f.expect("connected: call from Bob")
			edge.Send(sip.Invite, edgeSDP).Confirm() // inside a call it is a new offer
			f.expectNoEvent()
		})
	}
	for answer, status := range map[Answer]sip.Status{AnswerBusy: sip.StatusBusy, AnswerDecline: sip.StatusDecline} {
		t.Run(string(answer), func(t *testing.T) {
			_, edge := idleSession(t, answer)
			edge.Send(sip.Invite, edgeSDP).Gets(status)
		})
	}
	t.Run("manual", func(t *testing.T) {
		f, edge := idleSession(t, AnswerManual)
		invite := edge.Send(sip.Invite, edgeSDP, fromBob)
		f.expect("ringing: call from Bob")
		f.must(f.session.Accept())
		invite.Confirm()
		f.expect("connected: call from Bob")
	})
}

func TestTakenThatOvertakesAReInviteBelongsToItsCall(t *testing.T) {
	f, edge := idleSession(t, AnswerAuto)
	f.floor.send(taken)
	f.expect("Al <sip:a@b> has the floor")
	edge.Send(sip.Invite, edgeSDP, fromBob).Confirm()
	f.expect("connected: call from Bob")
}

func TestACancelledCallLeavesTheSessionFreeThoughItsTakenCame(t *testing.T) {
	f, edge := idleSession(t, AnswerManual)
	invite := edge.Send(sip.Invite, edgeSDP, "Answer-Mode: Manual")
	f.expect("ringing")
	f.floor.send(taken)
	f.expect("Al <sip:a@b> has the floor")
	invite.Cancel()
	invite.Gets(sip.StatusTerminated)
	f.expect("the call has ended")
	f.expectNoEvent()
	f.must(f.session.Call(Target{"sip:bob@poc.example"}, nil))
}

func TestAReInviteThatCrossesLeavingStartsNoCall(t *testing.T) {
	f, edge := idleSession(t, AnswerAuto)
	f.floor.send(connect)
	f.expect("connected")
	f.handset.loop.Do(func() { f.session.leave(func(error) {}) })
	f.expect("the call has ended")
	edge.Send(sip.Invite, edgeSDP).Gets(sip.StatusPending)
	f.expectNoEvent()
}

func TestProbesAreAnsweredAndStartNoCall(t *testing.T) {
	for _, answer := range []Answer{AnswerAuto, AnswerManual, AnswerBusy} {
		t.Run(string(answer), func(t *testing.T) {
			f, edge := idleSession(t, answer)
			edge.Send(sip.Options, "").Gets(sip.StatusOK).Has("UPDATE")
			edge.Send(sip.Update, "", "Session-Expires: 600;refresher=uac").Gets(sip.StatusOK).Has("Session-Expires: 600;refresher=uac")
			f.expectNoEvent()
		})
	}
}

func TestAnUpdateThatNamesNoIntervalKeepsTheSessionTimer(t *testing.T) {
	_, edge := idleSession(t, AnswerAuto)
	edge.Send(sip.Update, "").Gets(sip.StatusOK).Has("Session-Expires: 1800;refresher=uas")
	edge.Send(sip.Update, "", "Min-SE: 2400").Gets(sip.StatusOK).Has("Session-Expires: 2400;refresher=uas")
}

func TestAnUpdateMovesTheTalkerToAnotherCodec(t *testing.T) {
	f, edge := idleSession(t, AnswerAuto)
	offer := func(formats string) string {
		return strings.Replace(edgeSDP, "0 8\r\n", formats+"\r\na=rtpmap:97 AMR/8000\r\na=fmtp:97 mode-set=0,1,2\r\n", 1)
	}
	edge.Send(sip.Update, offer("97")).Gets(sip.StatusNotAcceptableHere)
	f.floor.send(connect)
	f.expect("connected")
	f.must(f.session.Press(audio.Sweep(300, time.Minute)))
	f.floor.send(granted)
	payloadType := func() byte { return f.rtp.read()[1] & 0x7f }
	if got := payloadType(); got != 0 {
		t.Fatalf("speech starts with payload type %d", got)
	}
	edge.Send(sip.Update, offer("97 8 0")).Gets(sip.StatusOK).Has("RTP/AVP 8 0\r\n")
	for payloadType() != 8 { // those before it were on their way
		f.must(f.ctx.Err())
	}
}

func TestAnOfferWhileACallRingsIsToldToWait(t *testing.T) {
	f, edge := idleSession(t, AnswerManual)
	edge.Send(sip.Invite, edgeSDP, "Answer-Mode: Manual")
	f.expect("ringing")
	edge.Send(sip.Update, edgeSDP).Gets(sip.StatusServerError).Has("Retry-After: ")
	edge.Send(sip.Update, "").Gets(sip.StatusOK)
}

func TestAnUnknownRequirementGets420(t *testing.T) {
	f, edge := idleSession(t, AnswerAuto)
	outside := edge.Peer.NewDialog("sip:edge@poc.example", "sip:ann@poc.example")
	for _, send := range []func(string) *siptest.Sent{
		func(require string) *siptest.Sent { return edge.Send(sip.Invite, edgeSDP, require) },
		func(require string) *siptest.Sent { return edge.Send(sip.Update, "", require) },
		func(require string) *siptest.Sent { return outside.Send(sip.Options, "", require) },
	} {
		send("Require: 100rel, timer, precondition").Gets(sip.StatusBadExtension).Has("Unsupported: 100rel, precondition\r\n")
	}
	f.expectNoEvent()
	edge.Send(sip.Invite, edgeSDP, "Require: Timer, answermode").Confirm()
}

func TestRetryAfterEndsAPendingRequest(t *testing.T) {
	f, _ := idleSession(t, AnswerAuto)
	f.floor.send(connect)
	f.expect("connected")
	speech := audio.Sweep(300, time.Second)
	f.must(f.session.Press(speech))
	f.floor.message(request)
	f.floor.send(revokeFor10Mins)
	f.expect("the floor was revoked: too long, try again in 600 s")
	f.expect("the floor was not granted: retry-after")
	f.floor.message(release)
	if f.session.Press(speech) == nil {
		t.Error("a press was taken during T12")
	}
}

func TestAPressThatWaitedForConnectIsToldOfRetryAfter(t *testing.T) {
	f, _ := idleSession(t, AnswerAuto)
	f.must(f.session.Call(Target{"sip:lobby@poc.example;session=chat"}, audio.Sweep(300, time.Second)))
	f.floor.send(revokeFor10Mins)
	f.floor.send(connect)
	f.expect("connected")
	f.expect("the floor was not granted: the server has asked for a pause")
}
