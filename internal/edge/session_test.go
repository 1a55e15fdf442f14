package edge

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

func TestAReferCallFromFirstInviteToLastBye(t *testing.T) {
	r := newRig(t)
	a, server := r.handset(ann, 2), r.party(r.server, bob)
	a.description = a.sdp("96 8", fmt.Sprintf(amr, 96)) + "a=fmtp:TBCP queuing=1; tb_granted=1; poc_lock=0\r\n"
	a.open(`P-Asserted-Identity: <tel:+15550100>, "Ann Lée" <` + ann + ">")

	a.refer("<" + bob + ">").Gets(sip.StatusAccepted)
	a.Expect("NOTIFY").Has("SIP/2.0 100 Trying", "State: active").OK()
	invite := server.learn(r.server.Expect("INVITE")).
		Has("INVITE "+bob, `P-Asserted-Identity: "Ann Lée" <`+ann+">", "talkburst;require;explicit", "Max-Forwards: 69", "a=fmtp:TBCP queuing=1\r\n").
		Lacks(a.dialog.CallID)
	invite.Reply(sip.StatusRinging, "")
	a.Expect("NOTIFY").Has("SIP/2.0 180").OK()
	server.dialog = invite.Reply(sip.StatusOK, server.sdp("101", fmt.Sprintf(amr, 101)), focus)
	r.server.Expect("ACK")
	equal(t, "NOTIFYs", a.notified(), "200")
	equal(t, "Connect", a.acks(tbcp.TypeConnect), tbcp.Message(tbcp.Connect{
		SessionType: tbcp.SessionOneToOne, SessionIdentity: identity, Inviter: ann, InviterName: "Ann Lée",
	}))

	server.send(tbcp.Connect{}) // the edge owns this one
	server.gets(tbcp.Ack{Of: tbcp.TypeConnect})
	server.send(tbcp.Granted{StopTalking: 30})
	a.gets(tbcp.Granted{StopTalking: 30})
	a.speak(96, "up")
	server.hears(101, "up")
	a.send(tbcp.Ack{Of: tbcp.TypeTakenAckWanted})
	server.gets(tbcp.Ack{Of: tbcp.TypeTakenAckWanted})
	server.speak(101, "down")
	a.hears(96, "down")

	server.bye()
	a.acks(tbcp.TypeDisconnect)
	r.holds(1)
	a.bye()
	r.holds(0)
	equal(t, "timers", r.clock.Pending(), 0)
}

func TestReferToAGroupOrAList(t *testing.T) {
	list := `<resource-lists><list><entry uri="sip:bob@poc.example"/><entry uri="tel:+15550100"/></list></resource-lists>`
	for name, c := range map[string]struct {
		body    string
		headers []string
		invite  []string
		want    tbcp.Connect
	}{
		"group": {
			"", []string{`r: "Crew" <` + crew + ";session=prearranged>"}, []string{"INVITE " + crew + ";session=prearranged SIP"},
			tbcp.Connect{SessionType: tbcp.SessionPrearranged, Inviter: ann, Group: crew, GroupName: "Crew"},
		},
		"chat without brackets, in private": {
			"", []string{"Refer-To: " + crew + ";session=chat", "Privacy: id"}, []string{";session=chat SIP", "Privacy: id", `From: "Anonymous"`, "P-Asserted-Identity: <" + ann},
			tbcp.Connect{SessionType: tbcp.SessionChat, Group: crew},
		},
		"list": {
			list, []string{"Refer-To: <cid:l%401>", "Require: multiple-refer", "Content-ID: <l@1>", "Content-Type: application/resource-lists+xml"},
			[]string{"INVITE " + factory, "Require: recipient-list-invite", "Disposition: recipient-list", `<entry uri="tel:+15550100"/>`},
			tbcp.Connect{SessionType: tbcp.SessionAdHoc, Inviter: ann},
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			a := r.handset(ann, 2).open()
			a.dialog.Send(sip.Refer, c.body, append(c.headers, noNotify)...).Gets(sip.StatusAccepted).Has(noNotify)
			r.party(r.server, bob).answer("Contact: <sip:c2@cf.example>").Has(c.invite...)
			c.want.SessionIdentity = "sip:c2@cf.example"
			equal(t, "Connect", a.acks(tbcp.TypeConnect), tbcp.Message(c.want))
			a.Quiet()
		})
	}
}

func TestReferOutsideTheDialog(t *testing.T) {
	r := newRig(t)
	idle, a := r.handset(ann, 2).open(), r.handset(ann, 3).open()
	outside := a.NewDialog(ann, a.dialog.Target)
	outside.Send(sip.Refer, "", "Refer-To: <"+bob+">").Gets(sip.StatusAccepted)
	r.party(r.server, bob).answer(focus)
	a.Expect("NOTIFY").Has("Call-ID: " + outside.CallID).OK()
	equal(t, "NOTIFYs", a.notified(), "200")
	a.acks(tbcp.TypeConnect)

	idle.NewDialog(ann, factory).Send(sip.Refer, "", "Refer-To: <"+bob+">", noNotify, "Target-Dialog: "+idle.dialog.CallID+";local-tag=x").Gets(sip.StatusAccepted)
	r.party(r.server, bob).answer(focus)
	idle.acks(tbcp.TypeConnect)
}

func TestTheHandsetLeavesWithoutDisconnect(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2).open()
	for _, target := range []string{"<" + identity + ";method=BYE>", "<" + identity + "?method=BYE>", "<" + identity + ">;method=bye", "sip:c1@cf.example;method=BYE"} {
		server := a.callOut() // would find a Disconnect in place of Connect
		a.refer("<sip:earlier@cf.example;method=BYE>").Gets(sip.StatusNotFound)
		a.talks(server)
		a.refer(target).Gets(sip.StatusAccepted)
		equal(t, "NOTIFYs", a.notified(), "200")
		r.server.Expect("BYE").OK()
		r.holds(1)
	}
}

func TestPacketsThatOvertakeTheAnswerFollowConnect(t *testing.T) {
	r := newRig(t)
	a, server := r.handset(ann, 2).open(), r.party(r.server, bob)
	a.refer("<"+bob+">", noNotify).Gets(sip.StatusAccepted)
	invite := server.learn(r.server.Expect("INVITE"))
	server.send(tbcp.Taken{URI: bob})
	server.speak(8, "early")
	invite.Reply(sip.StatusOK, server.description, focus)
	a.acks(tbcp.TypeConnect)
	a.gets(tbcp.Taken{URI: bob})
	a.hears(8, "early")
}

func TestACallThatFailsLeavesTheSessionUsable(t *testing.T) {
	r := newRig(t)
	a, server := r.handset(ann, 2).open(), r.party(r.server, bob)
	fails := func(want string, how func()) {
		t.Helper()
		a.refer("<" + bob + ">").Gets(sip.StatusAccepted)
		how()
		if got := a.notified(); !strings.HasSuffix(got, want) {
			t.Fatalf("NOTIFYs %s; want %s last", got, want)
		}
		a.acks(tbcp.TypeDisconnect)
		r.holds(1)
	}
	fails("486", func() { r.server.Expect("INVITE").Reply(sip.StatusBusy, "") })
	r.server.Expect("ACK")
	for _, answer := range []string{server.sdp("0"), "", "nonsense", strings.ReplaceAll(server.description, coreNet+"2", "224.0.0.1")} {
		fails("488", func() {
			server.description = answer
			server.answer(focus)
			r.server.Expect("BYE").OK()
		})
	}
	fails("408", func() {
		invite := r.server.Expect("INVITE")
		invite.Reply(sip.StatusTrying, "")
		r.server.Sync()
		r.advance(r.config.Timers.Answer)
		r.server.Expect("CANCEL").OK()
		invite.Reply(sip.StatusTerminated, "")
		r.server.Expect("ACK")
	})
	a.refer("<sip:bob@elsewhere.example>").Gets(sip.StatusNotFound).Has("no controlling server")
	a.talks(a.callOut())
}

func TestLeavingCrossesTheServersAnswer(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2).open()
	a.refer("<"+bob+">", noNotify).Gets(sip.StatusAccepted)
	invite := r.server.Expect("INVITE")
	invite.Reply(sip.StatusRinging, "")
	a.refer("<" + crew + ">").Gets(sip.StatusBusy)
	a.refer("<"+bob+";method=BYE>", noNotify).Gets(sip.StatusAccepted)
	r.server.Expect("CANCEL").OK()
	invite.Reply(sip.StatusOK, r.party(r.server, bob).description, focus)
	r.server.Expect("ACK")
	r.server.Expect("BYE").OK()
	r.holds(1)
	a.callOut()
}

func TestT15RepeatsConnectAndThenReleasesTheCoreLeg(t *testing.T) {
	r := newRig(t)
	a, server := r.handset(ann, 2).open(), r.party(r.server, bob)
	server.invite(ann, focus).Confirm()
	r.server.Sync()
	for range 4 {
		a.gets(tbcp.Connect{SessionType: tbcp.SessionOneToOne, SessionIdentity: identity, Inviter: bob})
		r.server.Quiet()
		r.advance(time.Second)
	}
	r.server.Expect("BYE").OK()
	r.holds(1)
	a.callIn()
}

func TestT16RepeatsDisconnectUntilAReferOrItsLastFiring(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2).open()
	a.callIn().bye()
	for range 4 {
		a.gets(tbcp.Disconnect{})
		r.advance(time.Second)
	}
	r.holds(1)
	a.callIn().bye()
	a.gets(tbcp.Disconnect{})
	server := a.callOut()
	r.advance(time.Minute)
	server.send(tbcp.Idle{})
	a.gets(tbcp.Idle{})
}

func TestABusyHandsetGetsDisconnectAndTheServerBye(t *testing.T) {
	r := newRig(t)
	a, server := r.handset(ann, 2).open(), r.party(r.server, bob)
	invite := server.invite(ann, focus)
	invite.Gets(sip.StatusOK)
	a.read(a.floor)
	a.send(tbcp.Ack{Of: tbcp.TypeConnect, Reason: tbcp.AckBusy})
	a.acks(tbcp.TypeDisconnect)
	r.server.Quiet() // no BYE before the ACK
	invite.Ack("")
	r.server.Expect("BYE").OK()
	r.holds(1)
}

func TestEndingTheSessionEndsItsCall(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2).open()
	server := a.callOut()
	a.bye()
	bye := r.server.Expect("BYE")
	server.bye() // the two cross
	bye.OK()
	r.holds(0)
	a.dialog.Send(sip.Bye, "").Gets(sip.StatusNoSuchCall)
}

func TestASessionWhose200IsNeverAcknowledgedEnds(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2)
	a.invite(factory).Gets(sip.StatusOK)
	r.advance(32 * time.Second)
	a.Expect("BYE").OK()
	r.holds(0)
}

func TestWhatASessionCannotCarryIsRefusedWithItsCause(t *testing.T) {
	r := newRig(t)
	standing, a := r.handset(bob, 3).open(), r.handset(ann, 2)
	server, good := standing.callOut(), a.description
	edit := func(old, replacement string) string { return strings.ReplaceAll(good, old, replacement) }
	for _, c := range []struct {
		status       sip.Status
		cause, offer string
		headers      []string
	}{
		{488, "cannot carry SRTP", edit("RTP/AVP", "RTP/SAVP"), nil},
		{488, "TBCP, not MCPTT", edit("TBCP", "MCPTT"), nil},
		{488, "needs a floor", a.audioSDP(pcma), nil},
		{488, "codec", a.sdp("101", "a=rtpmap:101 telephone-event/8000"), nil},
		{488, "needs an SDP offer", "", nil},
		{488, "multicast", edit(accessNet+"2", "239.1.1.1"), nil},
		{488, "link-local", edit(accessNet+"2", "169.254.0.9"), nil},
		{488, "own", strings.Replace(edit(accessNet+"2", accessNet+"1"), fmt.Sprint(port(a.rtp)), fmt.Sprint(standing.edgeRTP.Port()), 1), nil},
		{400, "bad SDP", "v=0\r\n", nil},
		{415, "holds no SDP", "hello", []string{"Content-Type: text/plain"}},
		{400, "bad multipart", "hello", []string{"Content-Type: multipart/mixed;boundary=b"}},
		{400, "bad Contact", good, []string{"Contact: <sip:ann"}},
		{420, "precondition is not supported", good, []string{"Require: timer, 100rel, precondition"}},
		{422, "at least 90", good, []string{"k: timer", "x: 30"}},
		{483, "Max-Forwards", good, []string{"Max-Forwards: 0"}},
	} {
		a.description = c.offer
		a.invite(factory, c.headers...).Gets(c.status).Has("Warning: 399", c.cause)
	}
	standing.dialog.Send(sip.Refer, "").Gets(sip.StatusBadRequest).Has("one Refer-To")
	standing.dialog.Send("FROB", "").Gets(sip.StatusNotImplemented)
	standing.dialog.CSeq = 1
	standing.dialog.Send(sip.Bye, "").Gets(sip.StatusServerError).Has("out of order")
	r.holds(2)
	standing.talks(server)
}

func TestUnknownAndDisabledMediaAreAnsweredInPlace(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2)
	a.description = fmt.Sprintf("c=IN IP4 %s\nm=image 9000 udptl t38\nm=application %d UDP tbcp\nm=video 0 RTP/AVP 255\nm=video 9002 RTP/AVP 34\nm=audio %d RTP/AVP 8",
		a.Addr().Addr(), port(a.floor), port(a.rtp))
	answer := a.learn(a.invite(factory).Confirm())
	answer.Has(fmt.Sprintf("m=image 0 udptl t38\r\nm=application %d udp TBCP\r\nm=video 0 RTP/AVP 255\r\nm=video 0 RTP/AVP 34\r\nm=audio ", a.edgeFloor.Port()))
	equal(t, "sockets, with none for the floor's RTCP", r.edge.relay.Stats().Sockets, 3)
	a.talks(a.callIn())
}

func TestExhaustedPortsGive503AndLeakNothing(t *testing.T) {
	r := newRig(t, func(c *config.Config) { c.Core.Media.Ports = config.PortRange{First: 30100, Last: 30104} })
	a, b := r.handset(ann, 2).open(), r.handset(bob, 3).open()
	server := a.callOut()
	b.refer("<" + ann + ">").Gets(sip.StatusServiceUnavailable).Has("Retry-After")
	r.holds(3)
	a.talks(server)
}

func TestSDPThatPointsAtTheEdgesSIPPortsIsRefused(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2)
	for _, own := range []netip.AddrPort{a.Target, r.server.Target} {
		a.description = a.audioSDP(pcma) + fmt.Sprintf("m=application %d udp MCPTT\r\nc=IN IP4 %s\r\n", own.Port(), own.Addr())
		a.invite(bob).Gets(sip.StatusNotAcceptableHere).Has("a SIP port of the edge")
	}
	r.holds(0)
}

func TestNothingIsRelayedWhileDisconnectWaitsForItsAck(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2).open()
	server := a.callOut()
	a.talks(server)
	server.bye()
	a.gets(tbcp.Disconnect{})
	a.speak(8, "too late")
	server.speak(8, "too late")
	r.dropped(2)
}

func TestT15AndT16EachHaveTheirOwnValue(t *testing.T) {
	r := newRig(t, func(c *config.Config) { c.Timers.T15, c.Timers.T16 = 2*time.Second, 5*time.Second })
	a, server := r.handset(ann, 2).open(), r.party(r.server, bob)
	server.invite(ann, focus).Confirm()
	r.advance(7 * time.Second)
	server.bye()
	r.advance(12 * time.Second)
	r.exports(`timer_repeats_total{timer="t15"} 3`, `timer_repeats_total{timer="t16"} 2`, "refer_to_connect_seconds_count 0")
	a.Quiet()
}
