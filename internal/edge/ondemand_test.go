package edge

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

func TestAHandsetCallsOnDemand(t *testing.T) {
	r := newRig(t)
	a, server := r.handset(ann, 2), r.party(r.server, bob)
	a.description = a.sdp(pcma, "a=candidate:1 1 UDP 1 "+accessNet+"2 9 typ host", "a=ssrc:1 cname:ann@"+accessNet+"2", "a=ptime:40")
	invite := a.invite(crew + ";session=chat")
	server.description += "a=fmtp:TBCP tb_granted=1\r\n"
	server.answer(fmt.Sprintf("Contact: <sip:c@%s;session=chat>;isfocus", r.server.Addr()), "P-Answer-State: Unconfirmed").Has("a=ptime:40")
	a.learn(invite.Confirm().Has(";session=chat>", ";isfocus", "tb_granted=1", "P-Answer-State: Unconfirmed"))
	a.talks(server)
	a.send(tbcp.Release{LastSequence: 1})
	server.gets(tbcp.Release{LastSequence: 1})
	a.bye()
	r.server.Expect("BYE").OK()
	r.holds(0)
	equal(t, "timers", r.clock.Pending(), 0)
}

func TestAnAdHocCallOnDemandKeepsItsListHoweverLong(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2)
	var recipients []sip.URI
	for i := range 100 {
		recipients = append(recipients, sip.NewURI(fmt.Sprint("user", i), "poc.example"))
	}
	var m sip.Message
	m.SetBody(sip.Part{Type: sip.TypeSDP, Data: []byte(a.description)}, sip.RecipientList(recipients))
	a.description = string(m.Body)
	invite := a.invite(factory, "Content-Type: "+m.Headers.Get("Content-Type"), "Require: recipient-list-invite")
	r.party(r.server, bob).answer(focus).Has("INVITE "+factory, "sip:user0@", "sip:user99@")
	invite.Confirm()
}

func TestAPlainPhoneTakesACallWithoutAFloor(t *testing.T) {
	for name, floor := range map[string]string{"refused": "m=application 0 udp TBCP\r\n", "left out": ""} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, func(c *config.Config) { c.Users.Answer = config.AnswerManual })
			phone, server := r.handset(ann, 2), r.party(r.server, bob)
			phone.register("Expires: 60").Gets(sip.StatusOK).Has(";expires=60")
			invite := server.invite(ann, focus)
			ringing := phone.learn(phone.Expect("INVITE").Has("INVITE sip:peer@", "Answer-Mode: Manual", "From: <"+bob, ";session=1-1>"))
			ringing.Reply(sip.StatusRinging, "")
			invite.Progress(sip.StatusRinging)
			ringing.Reply(sip.StatusOK, phone.audioSDP(pcma)+floor)
			phone.Expect("ACK")
			server.learn(invite.Confirm().Has("m=application 0 udp TBCP", "P-Answer-State: Confirmed"))
			phone.talks(server)
			server.bye()
			phone.Expect("BYE").OK()
			r.advance(time.Minute)
			r.holds(0)
			server.invite(ann, focus).Gets(sip.StatusUnavailable)
		})
	}
}

func TestSRTPAndMCPTTPassUntouched(t *testing.T) {
	r := newRig(t)
	a, server := r.handset(ann, 2), r.party(r.server, bob)
	for p, key := range map[*party]string{a: "AAAA", server: "BBBB"} {
		p.description = strings.NewReplacer("AVP", "SAVP", "TBCP", "MCPTT").Replace(p.sdp("96", fmt.Sprintf(amr, 96), "a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:"+key)) +
			"a=fmtp:MCPTT mc_queueing;mc_priority=5\r\n"
	}
	invite := a.invite(bob)
	server.answer(focus).Has("RTP/SAVP 96\r\n", "inline:AAAA", "a=fmtp:MCPTT mc_queueing;mc_priority=5")
	a.learn(invite.Confirm().Has("inline:BBBB", "udp MCPTT"))
	a.speak(96, "ciphertext")
	server.hears(96, "ciphertext")
	const request = "\x80\xcc\x00\x02\x00\x00\x00\x01MCPT"
	_, _ = a.floor.WriteToUDPAddrPort([]byte(request), a.edgeFloor)
	equal(t, "floor request", string(server.read(server.floor)), request)
}

func TestAnOnDemandCallIsCancelledOrRefused(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2)
	invite := a.invite(bob)
	passed := r.server.Expect("INVITE")
	invite.Cancel().Gets(sip.StatusOK)
	invite.Gets(sip.StatusTerminated)
	passed.Reply(sip.StatusRinging, "")
	r.server.Expect("CANCEL").OK()
	passed.Reply(sip.StatusTerminated, "")
	r.holds(0)

	for from, to := range map[sip.Status]sip.Status{404: 404, 603: 603, 407: 403, 380: 480} {
		invite = a.invite(bob)
		r.server.Expect("INVITE").Reply(from, "", `Warning: 399 `+r.server.Addr().String()+` "x"`)
		invite.Gets(to)
		r.holds(0)
	}
}

func TestForksShareThePortsAndTheFirst200Wins(t *testing.T) {
	r := newRig(t)
	a, first, second := r.handset(ann, 2), r.party(r.server, bob), r.party(r.server, bob)
	a.description = a.sdp(pcma, "a=rtcp-mux")
	invite := a.invite(bob)
	passed := second.learn(first.learn(r.server.Expect("INVITE")))
	passed.ReplyAs("one", sip.StatusProgress, first.sdp(pcma, "a=rtcp-mux"))
	early := a.learn(invite.Progress(sip.StatusProgress).Has("a=rtcp-mux"))
	first.speak(8, "early media")
	a.hears(8, "early media")
	passed.ReplyAs("two", sip.StatusProgress, second.description)
	passed.ReplyAs("two", sip.StatusOK, "", focus) // its SDP was in the 183
	r.server.Expect("ACK").Has("tag=two")
	invite.Confirm().Has(string(early.Body))
	passed.ReplyAs("one", sip.StatusOK, first.description, focus)
	r.server.Expect("BYE").Has("tag=one").OK()
	a.talks(second)
	r.holds(2)
}

func TestAnOnDemandCallWithTheOfferInThe200(t *testing.T) {
	r := newRig(t)
	a, server := r.handset(ann, 2), r.party(r.server, bob)
	call := func() *siptest.Sent {
		invite := a.NewDialog(ann, bob).Send(sip.Invite, "")
		r.server.Expect("INVITE").Has("Content-Length: 0").Reply(sip.StatusOK, server.description, focus)
		a.learn(invite.Gets(sip.StatusOK))
		return invite
	}
	call().Ack("")
	r.server.Expect("ACK").Has("m=audio 0")
	r.server.Expect("BYE").OK()
	a.Expect("BYE").OK()
	r.holds(0)

	call().Ack(a.description)
	server.learn(r.server.Expect("ACK"))
	a.talks(server)
}

func TestOutboundProxiesCarryBothSides(t *testing.T) {
	sipCore, coreProxy := siptest.Listen(t, accessNet+"9"), siptest.Listen(t, coreNet+"200")
	r := newRig(t, func(c *config.Config) {
		c.Access.Proxy, c.Core.Proxy = sip.URI("sip:"+sipCore.LocalAddr().String()), sip.URI("sip:"+coreProxy.LocalAddr().String())
	})
	a := r.handset(ann, 2)
	viaCore, viaProxy := siptest.Over(t, sipCore, a.Target), siptest.Over(t, coreProxy, r.server.Target)
	a.invite(bob)
	viaProxy.Expect("INVITE").Has(fmt.Sprintf("Route: <sip:%s;lr>\r\nRoute: <sip:%s;lr>", viaProxy.Addr(), r.server.Addr()))
	r.party(viaProxy, bob).invite(crew, focus) // the proxy is trusted without being listed
	viaCore.Expect("INVITE").Has("INVITE "+crew, fmt.Sprintf("Route: <sip:%s;lr>", viaCore.Addr()))
}

func TestAListMayComeWithoutAnOfferAndItsEntriesLoseTheirHeaders(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2)
	a.description = string(sip.RecipientList([]sip.URI{bob + "?Referred-By=sip:chief%40poc.example"}).Data)
	invite := a.invite(factory, "Content-Type: "+string(sip.TypeResourceList))
	r.server.Expect("INVITE").Has(`"`+bob+`"`).Reply(sip.StatusOK, r.party(r.server, bob).description, focus)
	invite.Gets(sip.StatusOK)
	a.dialog.Send(sip.Update, a.sdp(pcma)).Gets(sip.StatusServerError) // the ACK still owes its answer
	invite.Ack(a.sdp(pcma))
	r.server.Expect("ACK").Has("RTP/AVP 8")
}

func TestAServerBehindNATIsHeardFromWhereItAnswered(t *testing.T) {
	r := newRig(t)
	a, server := r.handset(ann, 2), r.party(r.server, bob)
	server.description = strings.ReplaceAll(server.description, coreNet+"2", coreNet+"99")
	invite := a.invite(bob)
	server.answer(focus)
	a.learn(invite.Confirm())
	server.talks(a)
}
