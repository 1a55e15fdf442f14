package edge

import (
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

const needsPrack = "Require: 100rel"

func noOffer(*party) string { return "" }

func reliably(invite *siptest.Message, rseq int, status sip.Status, body string) {
	invite.Reply(status, body, needsPrack, fmt.Sprint("RSeq: ", rseq))
}

func prack(d *siptest.Dialog, of *siptest.Message, body string) *siptest.Sent {
	return d.Send(sip.Prack, body, fmt.Sprintf("RAck: %s %d INVITE", of.Has(needsPrack).Headers.Get("RSeq"), of.CSeq))
}

func TestACallerThatRequiresPrackGetsOneResponseAtATime(t *testing.T) {
	eachWay(t, func(c *ringing) {
		c.passed.Lacks(needsPrack).Reply(sip.StatusRinging, "")
		c.passed.Reply(sip.StatusProgress, c.callee.description)
		c.callee.Sync()
		first, caller := c.early(sip.StatusRinging)
		c.caller.Quiet()
		for _, wait := range []time.Duration{time.Second / 2, time.Second, 2 * time.Second} {
			c.advance(wait)
			equal(c, "the repeat", c.caller.Next().Text, first.Text)
		}
		caller.Send(sip.Prack, "").Gets(sip.StatusBadRequest).Has("RAck")
		for _, wrong := range []string{"0 1 INVITE", first.Headers.Get("RSeq") + " 2 INVITE", first.Headers.Get("RSeq") + " 1 BYE"} {
			caller.Send(sip.Prack, "", "RAck: "+wrong).Gets(sip.StatusNoSuchCall)
		}
		prack(caller, first, "").Gets(sip.StatusOK)
		second, _ := c.early(sip.StatusProgress)
		rseq, _ := strconv.Atoi(first.Headers.Get("RSeq"))
		equal(c, "the next RSeq", second.Headers.Get("RSeq"), strconv.Itoa(rseq+1))
		prack(caller, first, "").Gets(sip.StatusNoSuchCall)

		c.passed.Reply(sip.StatusOK, c.callee.description)
		c.callee.Expect("ACK")
		c.caller.Quiet() // the 200 waits for the answer's PRACK
		prack(caller, second, "").Gets(sip.StatusOK)
		c.invite.Confirm().Has("Content-Length: 0")
		c.caller.talks(c.callee)
		c.caller.Sync()
		c.advance(time.Minute)
		c.caller.Quiet()
		c.holds(2)
	}, needsPrack)
}

func TestThe200OvertakesAResponseWithoutSDP(t *testing.T) {
	eachWay(t, func(c *ringing) {
		c.passed.Reply(sip.StatusRinging, "")
		ringing, caller := c.early(sip.StatusRinging)
		c.passed.Reply(sip.StatusProgress, c.callee.description) // never sent, so the 200 must have the answer
		c.passed.Reply(sip.StatusOK, "")
		c.caller.learn(c.invite.Confirm())
		prack(caller, ringing, "").Gets(sip.StatusOK)
		prack(caller, ringing, "").Gets(sip.StatusNoSuchCall)
		c.advance(time.Minute)
		c.caller.talks(c.callee)
	}, needsPrack)
}

func TestACallerThatNeverSendsPrackIsRefused(t *testing.T) {
	eachWay(t, func(c *ringing) {
		c.passed.Reply(sip.StatusRinging, "")
		c.early(sip.StatusRinging)
		c.advance(leg.PrackWindow - time.Millisecond)
		c.caller.Quiet()
		c.advance(time.Millisecond)
		c.invite.Gets(sip.StatusServerError).Has("no PRACK")
		c.callee.Expect("CANCEL")
	}, needsPrack)
}

func TestTheCalleesReliableResponsesAreAcknowledgedOnceAndInOrder(t *testing.T) {
	for _, header := range []string{"Supported: timer", "Supported: 100rel"} {
		eachWay(t, func(c *ringing) {
			equal(c, "100rel is offered", c.passed.Headers.Lists("Supported", "100rel") && c.passed.Headers.Lists("Allow", "PRACK"), true)
			reliably(c.passed, 7, sip.StatusProgress, c.callee.description)
			c.callee.Expect("PRACK").Has("RAck: 7 1 INVITE", "CSeq: 2 PRACK").OK()
			passed, caller := c.early(sip.StatusProgress)
			if header == "Supported: 100rel" {
				prack(caller, passed, "").Gets(sip.StatusOK)
			} else {
				passed.Lacks("RSeq", needsPrack)
			}
			reliably(c.passed, 7, sip.StatusProgress, c.callee.description)
			reliably(c.passed, 9, sip.StatusRinging, "")
			c.callee.Quiet()
			c.caller.Quiet()
			reliably(c.passed, 8, sip.StatusRinging, "")
			c.callee.Expect("PRACK").Has("RAck: 8 1 INVITE").OK()
			c.passed.ReplyAs("other", sip.StatusRinging, "", needsPrack, "RSeq: 1")
			c.callee.Expect("PRACK").Has("RAck: 1 1 INVITE", "tag=other").OK()

			c.passed.Reply(sip.StatusOK, "")
			c.callee.Expect("ACK").Has("CSeq: 1 ACK")
			c.invite.Confirm()
			c.caller.talks(c.callee)
			c.passed.ReplyAs("other", sip.StatusOK, c.callee.description)
			c.callee.Expect("BYE").Has("tag=other", "CSeq: 3 BYE").OK()
			c.caller.dialog.CSeq = 9
			c.caller.bye()
			c.callee.Expect("BYE").Has("CSeq: 4 BYE")
		}, header)
	}
}

func TestAnOfferInAPrackIsAnswered(t *testing.T) {
	eachWay(t, func(c *ringing) {
		c.passed.Reply(sip.StatusProgress, c.callee.sdp("0 8"))
		answer, caller := c.early(sip.StatusProgress)
		prack(caller, answer, c.caller.sdp("18")).Gets(sip.StatusNotAcceptableHere)
		prack(caller, answer, c.caller.sdp(pcma)).Gets(sip.StatusOK).Has("RTP/AVP 8\r\n")
		c.passed.Reply(sip.StatusOK, "")
		c.callee.Expect("ACK")
		equal(c, "the dialog that is confirmed", c.invite.Confirm().Has("Content-Length: 0").To.Tag(), answer.To.Tag())
		c.callee.answer().Has("RTP/AVP 8\r\n")
		c.caller.talks(c.callee)
		c.caller.Quiet()
	}, needsPrack)
}

func TestAnOfferInAReliableResponseIsAnsweredInThePracks(t *testing.T) {
	eachWayOffering(t, noOffer, func(c *ringing) {
		c.passed.Has("100rel").Reply(sip.StatusRinging, "") // it has no offer, so it cannot be passed on
		reliably(c.passed, 1, sip.StatusProgress, c.callee.sdp("0 8"))
		offer, caller := c.early(sip.StatusProgress)
		c.callee.Quiet()
		c.caller.Quiet()
		caller.Send(sip.Update, c.caller.sdp(pcma)).Gets(sip.StatusPending)
		prack(caller, offer.Has("RTP/AVP 0 8"), c.caller.sdp(pcma)).Gets(sip.StatusOK).Has("Content-Length: 0")
		c.callee.learn(c.callee.Expect("PRACK").Has("RAck: 1 1 INVITE", "RTP/AVP 8\r\n")).OK()
		c.caller.talks(c.callee)
		c.passed.Reply(sip.StatusOK, "")
		c.callee.Expect("ACK").Has("Content-Length: 0")
		c.invite.Confirm().Has("Content-Length: 0")
		c.caller.talks(c.callee)
		c.holds(2)
	}, needsPrack)
}

func TestAPrackWithoutTheAnswerEndsTheCall(t *testing.T) {
	eachWayOffering(t, noOffer, func(c *ringing) {
		reliably(c.passed, 1, sip.StatusProgress, c.callee.description)
		offer, caller := c.early(sip.StatusProgress)
		prack(caller, offer, "")
		c.invite.Gets(sip.StatusNotAcceptableHere).Has("no SDP answer")
		c.callee.Expect("CANCEL")
	}, needsPrack)
}

func TestAnOfferIsNotInvitedEarlyFromACalleeIfTheCallerCannotAnswerIt(t *testing.T) {
	eachWayOffering(t, noOffer, func(c *ringing) { c.passed.Has("Supported: timer").Lacks("100rel") })
}

func TestPrackOnBothLegsOfACallToASession(t *testing.T) {
	r := newRig(t, func(c *config.Config) { c.Users.Answer = config.AnswerManual })
	a, server := r.handset(ann, 2).open(needsPrack), r.party(r.server, bob)
	invite := server.invite(ann, focus, needsPrack)
	ring, moved := a.Expect("INVITE"), r.party(a.Peer, ann)
	moved.learn(ring)
	for range 2 {
		reliably(ring, 5, sip.StatusRinging, moved.description)
	}
	a.Expect("PRACK").Has(fmt.Sprint("RAck: 5 ", ring.CSeq, " INVITE")).OK()
	a.Quiet()
	ringing := invite.Progress(sip.StatusRinging)
	prack(invite.Early(ringing), ringing, "").Gets(sip.StatusOK)
	ring.Reply(sip.StatusOK, "")
	a.Expect("ACK").Has(fmt.Sprint("CSeq: ", ring.CSeq, " ACK"))
	server.learn(invite.Confirm())
	server.talks(moved)
}

func TestAServerThatAnswersAReferReliably(t *testing.T) {
	r := newRig(t, withStore)
	a, server := r.handset(ann, 2).open(), r.party(r.server, bob)
	a.refer("<" + bob + ">").Gets(sip.StatusAccepted)
	invite := server.learn(r.server.Expect("INVITE"))
	reliably(invite, 1, sip.StatusProgress, server.description)
	r.server.Expect("PRACK").OK()
	invite.Reply(sip.StatusIntervalTooSmall, "", "Min-SE: 2000")
	invite = r.server.Expect("INVITE").Has("CSeq: 3 INVITE")
	reliably(invite, 1, sip.StatusProgress, server.description)
	r.server.Expect("PRACK").Has("RAck: 1 3 INVITE").OK()
	invite.Reply(sip.StatusOK, "", focus)
	a.acks(tbcp.TypeConnect)
	a.talks(server)
	r.holds(2)
	a.NewDialog(ann, bob).Send(sip.Prack, "", "RAck: 1 1 INVITE").Gets(sip.StatusNoSuchCall)
}

// As pjsip does.
func TestAPrackUnderAnotherForksTagCounts(t *testing.T) {
	eachWay(t, func(c *ringing) {
		c.passed.ReplyAs("a", sip.StatusRinging, "")
		first, caller := c.early(sip.StatusRinging)
		c.passed.ReplyAs("b", sip.StatusProgress, c.callee.description)
		second, _ := c.early(sip.StatusProgress)
		c.passed.ReplyAs("b", sip.StatusOK, "")
		c.callee.Expect("ACK")
		prack(caller, first, "").Gets(sip.StatusOK) // its fork has lost meanwhile
		c.caller.Quiet()
		prack(caller, second, "").Gets(sip.StatusOK)
		equal(c, "the dialog that is confirmed", c.invite.Confirm().To.Tag(), second.To.Tag())
		c.caller.talks(c.callee)
	}, needsPrack)
}

func TestAPrackIsAwaitedOnlyFromItsCallerAndNotForEver(t *testing.T) {
	eachWay(t, func(c *ringing) {
		c.passed.Reply(sip.StatusRinging, "")
		ringing, caller := c.early(sip.StatusRinging)
		c.passed.Reply(sip.StatusOK, c.callee.description)
		c.invite.Confirm()
		stranger := *caller
		stranger.Peer = siptest.NewPeer(t, "127.0.3.1", caller.Peer.Target)
		prack(&stranger, ringing, "").Gets(sip.StatusForbidden)
		c.advance(leg.PrackWindow)
		prack(caller, ringing, "").Gets(sip.StatusNoSuchCall)
	}, needsPrack)
}
