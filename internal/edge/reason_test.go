package edge

import (
	"fmt"
	"strings"
	"testing"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/sip"
)

const (
	elsewhere = `Reason: SIP ;cause=200 ;text="Answered, elsewhere"`
	cleared   = "Reason: Q.850;cause=16"
)

func TestReasonCrossesOnCancel(t *testing.T) {
	eachWay(t, func(c *ringing) {
		c.invite.Cancel(elsewhere, cleared).Gets(sip.StatusOK)
		c.invite.Gets(sip.StatusTerminated)
		c.passed.Reply(sip.StatusRinging, "")
		c.callee.Expect("CANCEL").Has(elsewhere, cleared).OK()
		c.passed.Reply(sip.StatusOK, c.callee.description)
		c.callee.Expect("BYE").Has(elsewhere)
	})
}

func TestReasonCrossesOnResponses(t *testing.T) {
	eachWay(t, func(c *ringing) {
		c.passed.Reply(sip.StatusProgress, "", cleared)
		c.invite.Progress(sip.StatusProgress).Has(cleared)
		c.passed.Reply(sip.StatusBusy, "", cleared)
		c.invite.Gets(sip.StatusBusy).Has(cleared)
	})
}

func TestReasonCrossesOnAByeThatWaitsForTheAck(t *testing.T) {
	eachWay(t, func(c *ringing) {
		c.passed.Reply(sip.StatusOK, c.callee.description).Send(sip.Bye, "", cleared).Gets(sip.StatusOK)
		c.invite.Confirm()
		c.caller.Expect("BYE").Has(cleared)
	})
}

func TestReasonCrossesWithinACall(t *testing.T) {
	eachCall(t, func(r *rig, a, _ *party) {
		info := a.dialog.Send(sip.Info, "")
		r.server.Expect("INFO").Reply(sip.StatusForbidden, "", cleared, "Retry-After: 5")
		info.Gets(sip.StatusForbidden).Has(cleared, "Retry-After: 5")

		hold := a.dialog.Send(sip.Invite, a.sdp(pcma, "a=sendonly"))
		passed := r.server.Expect("INVITE")
		passed.Reply(sip.StatusTrying, "")
		hold.Cancel(elsewhere)
		r.server.Expect("CANCEL").Has(elsewhere)
		passed.Reply(sip.StatusTerminated, "")

		a.dialog.Send(sip.Bye, "", cleared)
		r.server.Expect("BYE").Has(cleared)
	})
}

func TestReasonCrossesToAndFromASession(t *testing.T) {
	r := newRig(t, func(c *config.Config) { c.Users.Answer = config.AnswerManual })
	a, server := r.handset(ann, 2).open(), r.party(r.server, bob)
	for leave, header := range map[string]string{">": cleared, "?Reason=Q.850%3Bcause%3D16>": noNotify} {
		a.callOut()
		a.refer("<"+identity+";method=BYE"+leave, header, noNotify).Gets(sip.StatusAccepted)
		r.server.Expect("BYE").Has(cleared).OK()
	}

	invite := server.invite(ann, focus)
	a.Expect("INVITE").Reply(sip.StatusDecline, "", cleared)
	invite.Gets(sip.StatusDecline).Has(cleared)

	invite = server.invite(ann, focus)
	ring := a.Expect("INVITE")
	ring.Reply(sip.StatusRinging, "")
	invite.Cancel(elsewhere)
	a.Expect("CANCEL").Has(elsewhere).OK()
	ring.Reply(sip.StatusTerminated, "")

	a.refer("<" + bob + ">").Gets(sip.StatusAccepted)
	a.Expect("NOTIFY").OK()
	r.server.Expect("INVITE").Reply(sip.StatusNotFound, "", cleared)
	equal(t, "the last NOTIFY", string(a.Expect("NOTIFY").Body), "SIP/2.0 404 Not Found\r\n"+cleared+"\r\n")
}

func TestAReasonShowsNoAddressAndIsBounded(t *testing.T) {
	for given, want := range map[string]string{
		`SIP;cause=503;text="no route to 10.0.0.7"`:         "SIP;cause=503",
		`SIP; cause=503; node="[2001:db8::7]"`:              "SIP;cause=503",
		`SIP;cause=10.0.0.7`:                                "SIP",
		`preemption;cause=1;text="UA Preemption"`:           `preemption;cause=1;text="UA Preemption"`,
		`Q.850;cause=31;text=` + strings.Repeat("long", 70): "Q.850;cause=31",
		`not a token;cause=1, 10.0.0.7, Q.850`:              "Q.850",
		"a, b, c, d, e":                                     "a b c d",
	} {
		got := leg.CrossingReason(sip.Headers{{Name: "reason", Value: given}}).List("Reason")
		equal(t, given, fmt.Sprint(got), "["+want+"]")
	}
}
