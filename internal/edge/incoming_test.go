package edge

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

const (
	manualSetting       = `<am-settings><answer-mode>manual</answer-mode></am-settings>`
	barredSetting       = `<isb-settings><incoming-session-barring active="true"/></isb-settings>`
	simultaneousSetting = `<sss-settings><simultaneous-sessions-support active="true"/></sss-settings>`
)

func TestConnectSaysWhoIsCalling(t *testing.T) {
	const groupIdentity = "sip:g@cf.example;session=prearranged"
	group := []string{"Contact: <" + groupIdentity + ">;isfocus", `P-Asserted-Identity: "Crew" <` + crew + ";session=prearranged>", `b: "Bob" <` + bob + ">"}
	for name, c := range map[string]struct {
		headers []string
		want    tbcp.Connect
	}{
		"one to one": {[]string{focus}, tbcp.Connect{SessionType: tbcp.SessionOneToOne, SessionIdentity: identity, Inviter: bob}},
		"private":    {[]string{focus, "Privacy: header; ID"}, tbcp.Connect{SessionType: tbcp.SessionOneToOne, SessionIdentity: identity}},
		"long name": {
			[]string{focus, `P-Asserted-Identity: "` + strings.Repeat("日", 100) + `" <tel:+15550100>`},
			tbcp.Connect{SessionType: tbcp.SessionOneToOne, SessionIdentity: identity, Inviter: "tel:+15550100", InviterName: strings.Repeat("日", 85)},
		},
		"group": {group, tbcp.Connect{
			SessionType: tbcp.SessionPrearranged, SessionIdentity: groupIdentity, Inviter: bob, InviterName: "Bob", Group: crew, GroupName: "Crew",
		}},
		"group, inviter in From": {group[:2], tbcp.Connect{
			SessionType: tbcp.SessionPrearranged, SessionIdentity: groupIdentity, Inviter: bob, Group: crew, GroupName: "Crew",
		}},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			a, server := r.handset(ann, 2).open(), r.party(r.server, bob)
			server.learn(server.invite("sip:%61nn@POC.example:5062;user=ip", c.headers...).Confirm().Has("P-Answer-State: Unconfirmed"))
			server.speak(8, "before the Ack")
			a.hears(8, "before the Ack")
			a.gets(c.want)
		})
	}
}

func TestAServerThatNamesNoGroupIsNotShownAsTheCaller(t *testing.T) {
	r := newRig(t)
	phone := r.handset(ann, 2)
	phone.register().Gets(sip.StatusOK)
	r.party(r.server, bob).invite(ann, "Contact: <sip:g@"+r.server.Addr().String()+";session=prearranged>")
	phone.Expect("INVITE").Has("From: <"+bob, "P-Asserted-Identity: <"+bob)
}

func TestAnIncomingCallIsAnsweredFromTheSessionsTerms(t *testing.T) {
	r := newRig(t)
	a, server := r.handset(ann, 2), r.party(r.server, bob)
	a.description = a.sdp("96 100", fmt.Sprintf(amr, 96), "a=rtpmap:100 telephone-event/8000") + "a=fmtp:TBCP queuing=1; priority=3; timestamp=1\r\n"
	a.open()
	server.invite(ann, focus).Gets(sip.StatusNotAcceptableHere).Has("codec in common")
	server.description = strings.Replace(server.sdp("97", fmt.Sprintf(amr, 97)), "TBCP", "MCPTT", 1)
	server.invite(ann, focus).Gets(sip.StatusNotAcceptableHere).Has("not MCPTT")
	r.holds(1)

	server.description = server.sdp("8 97 96", fmt.Sprintf(amr, 97), "a=rtpmap:96 telephone-event/8000") + "a=fmtp:TBCP queuing=1; tb_priority=2\r\n"
	server.learn(server.invite(ann, focus).Confirm().Has("RTP/AVP 97 96\r\n", "a=fmtp:TBCP queuing=1;tb_priority=2\r\n"))
	server.speak(97, "speech")
	server.speak(96, "dtmf")
	a.hears(96, "speech")
	a.hears(100, "dtmf")
}

func TestAnIncomingInviteWithoutAnOffer(t *testing.T) {
	r := newRig(t)
	a, server := r.handset(ann, 2).open(), r.party(r.server, bob)
	invite := r.server.NewDialog(bob, ann).Send(sip.Invite, "", focus)
	server.learn(invite.Gets(sip.StatusOK))
	invite.Ack(server.description)
	r.server.Sync()
	a.acks(tbcp.TypeConnect)
	a.talks(server)
}

func TestEachSessionTakesOneCallAndThenTheUserIsBusy(t *testing.T) {
	r := newRig(t)
	older, newer := r.handset(ann, 2).open(), r.handset(ann, 2).open()
	newer.callIn()
	older.callIn()
	server := r.party(r.server, bob)
	server.invite(ann, focus).Gets(sip.StatusBusy)
	server.invite(bob, focus).Gets(sip.StatusUnavailable)

	newer.publish(simultaneousSetting).Gets(sip.StatusOK)
	invite := server.invite(ann, focus)
	invite.Progress(sip.StatusProgress).Has("Unconfirmed")
	r.party(newer.Peer, ann).answer().Has("Answer-Mode: Auto")
	invite.Confirm()
}

func TestTheLimitOfCallsGives486(t *testing.T) {
	r := newRig(t, func(c *config.Config) { c.Limits.CallsPerUser = 1 })
	first, second := r.handset(ann, 2).open(), r.handset(ann, 2).open()
	first.callOut()
	second.refer("<" + bob + ">").Gets(sip.StatusBusy).Has("limit")
	r.party(r.server, bob).invite(ann, focus).Gets(sip.StatusBusy).Has("limit")
	r.handset(ann, 2).invite(bob).Gets(sip.StatusBusy).Has("limit")
	r.holds(3)
}

func TestABackToBackCallWaitsForTheRelease(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2).open()
	a.callIn().bye()
	a.gets(tbcp.Disconnect{})
	server := r.party(r.server, bob)
	invite := server.invite(ann, focus)
	r.server.Quiet()
	r.advance(releaseWait)
	invite.Gets(sip.StatusBusy)

	invite = server.invite(ann, focus)
	r.server.Quiet()
	a.send(tbcp.Ack{Of: tbcp.TypeDisconnect})
	invite.Confirm()
	a.acks(tbcp.TypeConnect)
}

func TestManualAnswerIsAReInvite(t *testing.T) {
	r := newRig(t)
	a, server := r.handset(ann, 2).open(), r.party(r.server, bob)
	a.publish(manualSetting).Gets(sip.StatusOK)

	declined := server.invite(ann, focus, "Privacy: id")
	a.Expect("INVITE").Lacks(bob).Reply(sip.StatusDecline, "")
	a.Expect("ACK")
	declined.Gets(sip.StatusDecline)
	r.holds(1)

	cancelled := server.invite(ann, focus)
	ringing := a.Expect("INVITE")
	ringing.Reply(sip.StatusRinging, "")
	cancelled.Progress(sip.StatusRinging)
	cancelled.Cancel().Gets(sip.StatusOK)
	cancelled.Gets(sip.StatusTerminated)
	a.Expect("CANCEL").OK()
	ringing.Reply(sip.StatusOK, a.description) // too late
	a.Expect("ACK")
	a.acks(tbcp.TypeDisconnect)
	r.holds(1)

	unanswered := server.invite(ann, focus)
	ringing = a.Expect("INVITE")
	ringing.Reply(sip.StatusRinging, "")
	unanswered.Progress(sip.StatusRinging)
	r.advance(r.config.Timers.Answer)
	unanswered.Gets(sip.StatusTimeout)
	a.Expect("CANCEL").OK()
	ringing.Reply(sip.StatusTerminated, "")
	a.Expect("ACK")
	a.acks(tbcp.TypeDisconnect)

	ports := a.edgeRTP
	taken := server.invite(ann, focus)
	a.answer().Has("Call-ID: "+a.dialog.CallID, "Answer-Mode: Manual", "P-Asserted-Identity: <"+bob)
	server.learn(taken.Confirm().Has("P-Answer-State: Confirmed"))
	equal(t, "the session's port", a.edgeRTP, ports)
	server.send(tbcp.Idle{})
	a.gets(tbcp.Idle{}) // and no Connect
	a.talks(server)
}

func TestOnlyPermittedCallersOverrideManualAnswer(t *testing.T) {
	r := newRig(t, func(c *config.Config) { c.Users.Answer, c.Users.Override = config.AnswerManual, []sip.URI{bob} })
	a, stranger := r.handset(ann, 2).open(), r.party(r.server, crew)
	stranger.invite(ann, focus, "Priv-Answer-Mode: Auto;require").Gets(sip.StatusForbidden)
	stranger.invite(ann, focus, "Answer-Mode: Auto;require").Gets(sip.StatusForbidden)
	invite := stranger.invite(ann, focus, "Priv-Answer-Mode: Auto")
	a.Expect("INVITE").Lacks("Priv-Answer-Mode").Reply(sip.StatusBusy, "")
	invite.Gets(sip.StatusBusy)

	r.party(r.server, bob).invite(ann, focus, "priv-answer-mode: auto").Confirm()
	a.gets(tbcp.Connect{SessionType: tbcp.SessionOneToOne, SessionIdentity: identity, Inviter: bob, Override: true})

	r.handset(crew, 3).open().refer("<"+ann+"?Priv-Answer-Mode=Auto>", noNotify)
	r.server.Expect("INVITE").Lacks("Priv-Answer-Mode")
	r.handset(bob, 4).open().refer("<"+ann+"?Priv-Answer-Mode=Auto>", noNotify)
	r.server.Expect("INVITE").Has("Priv-Answer-Mode: Auto", "INVITE "+ann+" SIP")
}

func TestPublishedSettingsLastUntilTheyExpire(t *testing.T) {
	r := newRig(t)
	a, server := r.handset(ann, 2).open(), r.party(r.server, bob)
	tag := a.publish(barredSetting, "Expires: 60").Gets(sip.StatusOK).Has("Expires: 60").Headers.Get("SIP-ETag")
	refresh := func(tag string) sip.Status {
		return a.NewDialog(ann, ann).Send(sip.Publish, "", "o: poc-settings", "Expires: 60", "SIP-If-Match: "+tag).Final().Status
	}
	r.advance(50 * time.Second)
	equal(t, "refresh", refresh(tag), sip.StatusOK)
	equal(t, "refresh with the old tag", refresh(tag), sip.StatusConditionFailed)
	a.publish("<answer-mode>").Gets(sip.StatusBadRequest)
	a.NewDialog(ann, ann).Send(sip.Publish, "", "Event: presence").Gets(sip.StatusBadEvent)
	r.advance(59 * time.Second)
	server.invite(ann, focus).Gets(sip.StatusUnavailable).Has("barred")
	r.advance(time.Second)
	a.callIn()
}

func TestAPrivateInviterIsNotShownAsTheGroup(t *testing.T) {
	const group = "sip:g@cf.example"
	for _, c := range []struct {
		from   sip.URI
		header string
	}{
		{sip.Anonymous.URI, "P-Asserted-Identity: <" + bob + ">"},
		{crew, "P-Asserted-Identity: <" + bob + ">"},
		{bob, "Referred-By: <" + bob + ">"},
	} {
		r := newRig(t)
		a := r.handset(ann, 2).open()
		r.party(r.server, c.from).invite(ann, "Contact: <"+group+";session=prearranged>", "Privacy: id", c.header).Confirm()
		a.gets(tbcp.Connect{SessionType: tbcp.SessionPrearranged, SessionIdentity: group + ";session=prearranged", Group: group})
	}
}

func TestANumberIsCalledInEitherSpelling(t *testing.T) {
	spellings := []sip.URI{"tel:+1-555-0100", "sip:+1555-0100@poc.example;user=phone"}
	for i, own := range spellings {
		r := newRig(t)
		r.handset(own, 2).open()
		r.party(r.server, bob).invite(spellings[1-i], focus).Confirm()
	}
}

func TestOneCallWaitsForEachRelease(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2).open()
	a.callIn().bye()
	a.gets(tbcp.Disconnect{})
	server := r.party(r.server, bob)
	cancelled := server.invite(ann, focus)
	server.invite(ann, focus).Gets(sip.StatusBusy)
	a.register().Gets(sip.StatusOK) // no other event ends the wait
	r.server.Quiet()
	cancelled.Cancel().Gets(sip.StatusOK)
	cancelled.Gets(sip.StatusTerminated)
	a.send(tbcp.Ack{Of: tbcp.TypeDisconnect})
	r.holds(1)
	r.until("the wait to end", func() bool { return len(r.edge.find(ann).waiting) == 0 })
	a.talks(a.callIn())
	r.advance(releaseWait)
	equal(t, "calls", len(r.calls(api.Query{State: api.Ended})), 1)
	equal(t, "refusals", r.log.count("request refused"), 1)
}

func TestACallThatHasWaitedIsNotRoutedAgainByItsTimeout(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2).open()
	a.publish(manualSetting).Gets(sip.StatusOK)
	a.callOut().bye()
	invite := r.party(r.server, bob).invite(ann, focus)
	r.server.Quiet()
	a.acks(tbcp.TypeDisconnect)
	a.Expect("INVITE").Reply(sip.StatusRinging, "")
	invite.Progress(sip.StatusRinging)
	r.advance(releaseWait)
	r.server.Quiet()
}

func TestTheUsersThatTheEdgeHoldsAreLimited(t *testing.T) {
	r := newRig(t, func(c *config.Config) { c.Limits.Sessions = 1 })
	a := r.handset(ann, 2)
	a.register().Gets(sip.StatusOK)
	r.handset(bob, 3).register().Gets(sip.StatusOK)
	r.handset(crew, 4).register().Gets(sip.StatusServiceUnavailable)
	r.party(r.server, bob).invite(crew, focus).Gets(sip.StatusServiceUnavailable)
	a.register().Gets(sip.StatusOK)
}

func TestA200IsNotRepeatedOnceItsCallHasEnded(t *testing.T) {
	r := newRig(t)
	r.handset(ann, 2).open()
	server := r.party(r.server, bob)
	server.invite(ann, focus).Gets(sip.StatusOK)
	server.bye()
	r.advance(time.Second)
	equal(t, "repeats", server.count("SIP/2.0 200"), 0)
}
