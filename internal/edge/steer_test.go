package edge

import (
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

const noModeRequest = 15

// amrPacket is the start of an octet-aligned payload with one frame.
func amrPacket(request, mode byte) string { return string([]byte{request << 4, mode<<3 | 4, 0xaa}) }

func (p *party) amrSDP(parameters string, attributes ...string) string {
	return p.sdp("96", append(attributes, "a=rtpmap:96 AMR/8000", "a=fmtp:96 octet-align=1"+parameters)...)
}

// callWith connects a call from a session to a server with these AMR parameters.
func (p *party) callWith(parameters string) (server *party, offer string) {
	p.rig.Helper()
	server = p.rig.party(p.rig.server, bob)
	server.description = server.amrSDP(parameters)
	p.refer("<"+bob+">", noNotify).Gets(sip.StatusAccepted)
	offer = server.answer(focus).SDP().Media[0].Codecs[0].Parameters
	p.acks(tbcp.TypeConnect)
	return server, offer
}

func (r *rig) amrSession(parameters string, headers ...string) *party {
	a := r.handset(ann, 2)
	a.description = a.amrSDP(parameters)
	return a.open(headers...)
}

// narrowTo takes the edge's UPDATE, and answers with its first codec alone.
func (p *party) narrowTo(parameters string) {
	p.rig.Helper()
	p.Expect("UPDATE").Has("RTP/AVP 96 97\r\n", "a=fmtp:96 octet-align=1"+parameters+"\r\n").Reply(sip.StatusOK, p.amrSDP(parameters))
	p.Sync()
}

// keepsToModes checks that a sender's mode 7 is dropped, and that it is asked for mode 2.
func (p *party) keepsToModes(receiver *party) {
	p.rig.Helper()
	p.speak(96, amrPacket(2, 7))
	p.speak(96, amrPacket(7, 2))
	receiver.hears(96, amrPacket(2, 2))
	testenv.Eventually(p.rig, "a drop for its mode", func() bool { return p.rig.edge.relay.Stats().Drops["mode"] == 1 })
	receiver.speak(96, amrPacket(noModeRequest, 1))
	p.hears(96, amrPacket(2, 1))
}

func TestASenderThatSDPCannotTellIsAskedForAMode(t *testing.T) {
	t.Run("a session without UPDATE", func(t *testing.T) {
		a := newRig(t).amrSession("")
		server, _ := a.callWith(";mode-set=0,1,2")
		a.keepsToModes(server)
		a.Quiet()
	})
	t.Run("a session that refuses UPDATE", func(t *testing.T) {
		a := newRig(t).amrSession("", "Allow: UPDATE")
		server, _ := a.callWith(";mode-set=0,1,2")
		a.Expect("UPDATE").Reply(sip.StatusNotAcceptableHere, "")
		a.keepsToModes(server)
	})
	t.Run("a server that offers more than the session has", func(t *testing.T) {
		r := newRig(t)
		a, server := r.amrSession(";mode-set=0,1,2"), r.party(r.server, bob)
		server.description = server.amrSDP(";mode-set=0,1,2,7")
		server.learn(server.invite(ann, focus).Confirm().Has("mode-set=0,1,2,7"))
		a.acks(tbcp.TypeConnect)
		server.keepsToModes(a)
	})
	t.Run("on demand, with an answer that alters the set", func(t *testing.T) {
		r := newRig(t)
		a, server := r.handset(ann, 2), r.party(r.server, bob)
		a.description, server.description = a.amrSDP(";mode-set=0,1,2,7"), server.amrSDP(";mode-set=0,1,2")
		invite := a.invite(bob)
		server.answer(focus)
		a.learn(invite.Confirm().Has("mode-set=0,1,2,7"))
		a.keepsToModes(server)
	})
	t.Run("on demand, from a server", func(t *testing.T) {
		r := newRig(t)
		a, server := r.handset(ann, 2), r.party(r.server, bob)
		a.register().Gets(sip.StatusOK)
		a.description, server.description = a.amrSDP(";mode-set=0,1,2"), server.amrSDP(";mode-set=7,2,1,0")
		invite := server.invite(ann, focus, "Answer-Mode: Manual")
		a.answer().Has("mode-set=7,2,1,0\r\n")
		server.learn(invite.Confirm().Has("mode-set=7,2,1,0\r\n"))
		server.keepsToModes(a)
	})
	t.Run("a session without UPDATE, after the server's new offer", func(t *testing.T) {
		a := newRig(t).amrSession("")
		server, _ := a.callWith("")
		server.dialog.Send(sip.Update, server.amrSDP(";mode-set=0,1,2")).Gets(sip.StatusOK).Has("mode-set=0,1,2\r\n")
		a.keepsToModes(server)
	})
	t.Run("a session without UPDATE, whose server answers in the ACK", func(t *testing.T) {
		r := newRig(t)
		a, server := r.amrSession(""), r.party(r.server, bob)
		server.description = ""
		invite := server.invite(ann, focus)
		server.learn(invite.Gets(sip.StatusOK))
		a.acks(tbcp.TypeConnect)
		invite.Ack(server.amrSDP(";mode-set=0,1,2"))
		server.Sync()
		a.keepsToModes(server)
	})
	t.Run("after a crash", func(t *testing.T) {
		r := newRig(t, withStore)
		a := r.amrSession("")
		server, _ := a.callWith(";mode-set=0,1,2")
		r.settle()
		r.crash(time.Second)
		a.keepsToModes(server)
	})
}

func TestAnUpdateThatACrashCutOffIsSentAgain(t *testing.T) {
	r := newRig(t, withStore)
	a := r.amrSession("", "Allow: UPDATE")
	a.callWith(";mode-set=0,2")
	a.Expect("UPDATE")
	r.settle()
	r.crash(time.Second)
	a.narrowTo(";mode-set=0,2")
}

func TestASessionIsToldTheModesOfEachCall(t *testing.T) {
	a := newRig(t).amrSession("", "Allow: UPDATE")
	for _, call := range []struct {
		parameters string
		told       bool
		mode       byte
	}{
		{";mode-set=0,1,2", true, 2},
		{";mode-set=0,1,2", false, 1},
		{";mode-set=5,7;mode-change-period=2;mode-change-neighbor=1", true, 5},
		{"", true, 6},
	} {
		server, offer := a.callWith(call.parameters)
		equal(t, "the offer to the server", offer, "octet-align=1")
		if call.told {
			a.narrowTo(call.parameters)
		}
		a.Quiet()
		packet := amrPacket(noModeRequest, call.mode)
		a.speak(96, packet)
		server.hears(96, packet)
		server.speak(96, packet)
		a.hears(96, packet)
		server.bye()
		a.acks(tbcp.TypeDisconnect)
	}
}

func TestAServersNewModesReachTheSessionAfterGlareToo(t *testing.T) {
	r := newRig(t)
	a := r.amrSession("", "Allow: UPDATE")
	server, _ := a.callWith("")
	server.dialog.Send(sip.Update, server.amrSDP(";mode-set=0,2")).Gets(sip.StatusOK)
	a.Expect("UPDATE").Reply(sip.StatusPending, "")
	a.Sync()
	r.advance(2 * time.Second)
	crossed := a.Expect("UPDATE").Has("mode-set=0,2")
	server.dialog.Send(sip.Update, server.amrSDP(";mode-set=0")).Gets(sip.StatusOK)
	crossed.Reply(sip.StatusOK, a.amrSDP(";mode-set=0,2"))
	a.Sync()
	r.advance(2 * time.Second)
	a.narrowTo(";mode-set=0")
}

func TestACallEndsIfItsSessionKeepsModesThatTheServerExcludes(t *testing.T) {
	r := newRig(t)
	a := r.amrSession("", "Allow: UPDATE")
	server, _ := a.callWith(";mode-set=0")
	a.narrowTo(";mode-set=0")
	server.dialog.Send(sip.Update, server.amrSDP(";mode-set=7")).Gets(sip.StatusOK)
	a.Expect("UPDATE").Reply(sip.StatusNotAcceptableHere, "")
	r.server.Expect("BYE").OK()
	a.acks(tbcp.TypeDisconnect)
}

func TestASessionThatCanNoLongerBeToldGetsNoMuteCall(t *testing.T) {
	r := newRig(t)
	a := r.amrSession("", "Allow: UPDATE")
	server, _ := a.callWith(";mode-set=0")
	a.narrowTo(";mode-set=0")
	server.bye()
	a.acks(tbcp.TypeDisconnect)
	a.dialog.Send(sip.Invite, a.amrSDP(";mode-set=0"), "Allow: INVITE, ACK, BYE").Confirm()

	server.description = server.amrSDP(";mode-set=7")
	a.refer("<"+bob+">", noNotify).Gets(sip.StatusAccepted)
	server.answer(focus)
	server.Expect("BYE").OK()
}

func TestAHandsetThatRepeatsItsNarrowedSDPKeepsItsModesForLaterCalls(t *testing.T) {
	for name, repeat := range map[string]func(r *rig, a, server *party){
		"a refresh": func(_ *rig, a, _ *party) {
			a.dialog.Send(sip.Update, a.amrSDP(";mode-set=0,2")).Gets(sip.StatusOK).Has("a=fmtp:96 octet-align=1;mode-set=0,2\r\n")
		},
		"hold and resume": func(_ *rig, a, server *party) {
			for _, direction := range []string{"a=inactive", "a=sendrecv"} {
				invite := a.dialog.Send(sip.Invite, a.amrSDP(";mode-set=0,2", direction))
				server.answer().Has(direction).Lacks("mode-set")
				invite.Confirm().Has("a=fmtp:96 octet-align=1;mode-set=0,2\r\n")
			}
		},
		"a refresh after a crash": func(r *rig, a, _ *party) {
			r.settle()
			r.crash(time.Second)
			a.dialog.Send(sip.Update, a.amrSDP(";mode-set=0,2")).Gets(sip.StatusOK)
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, withStore)
			a := r.amrSession("", "Allow: UPDATE")
			server, _ := a.callWith(";mode-set=0,2")
			a.narrowTo(";mode-set=0,2")
			repeat(r, a, server)
			server.bye()
			a.acks(tbcp.TypeDisconnect)

			server, offer := a.callWith(";mode-set=7")
			equal(t, "the offer to the next server", offer, "octet-align=1")
			a.narrowTo(";mode-set=7")
			a.speak(96, amrPacket(noModeRequest, 7))
			server.hears(96, amrPacket(noModeRequest, 7))
		})
	}
}

func TestModesThatAHandsetChoosesItselfStand(t *testing.T) {
	a := newRig(t).amrSession("", "Allow: UPDATE")
	a.dialog.Send(sip.Update, a.amrSDP(";mode-set=0,2")).Gets(sip.StatusOK).Has("RTP/AVP 96\r\n")
	_, offer := a.callWith(";mode-set=0,2")
	equal(t, "the offer to the server", offer, "octet-align=1;mode-set=0,2")
}

func TestAHandsetThatOffersItsFirstSDPAgainIsToldAgain(t *testing.T) {
	r := newRig(t)
	a := r.amrSession("", "Allow: UPDATE")
	server, _ := a.callWith(";mode-set=0,1,2")
	a.narrowTo(";mode-set=0,1,2")
	invite := a.dialog.Send(sip.Invite, a.description)
	server.answer()
	invite.Confirm()
	a.Sync()
	a.keepsToModes(server)
	r.advance(maxSteerWait)
	a.narrowTo(";mode-set=0,1,2")
}

func TestOnDemandTheModesCrossInEachOfferAndAnswer(t *testing.T) {
	eachWayOffering(t, func(p *party) string { return p.amrSDP("") }, func(c *ringing) {
		bothKeepTo := func(mode byte) {
			c.Helper()
			for sender, receiver := range map[*party]*party{c.caller: c.callee, c.callee: c.caller} {
				sender.speak(96, amrPacket(noModeRequest, mode+1))
				sender.speak(96, amrPacket(noModeRequest, mode))
				receiver.hears(96, amrPacket(noModeRequest, mode))
			}
		}
		c.callee.dialog = c.passed.Reply(sip.StatusOK, c.callee.amrSDP(";mode-set=0,2"), focus)
		c.callee.Expect("ACK")
		c.caller.learn(c.invite.Confirm().Has("mode-set=0,2\r\n"))
		c.caller.Sync()
		bothKeepTo(2)

		invite := c.callee.dialog.Send(sip.Invite, c.callee.amrSDP(";mode-set=1"))
		c.caller.description = c.caller.amrSDP(";mode-set=1")
		c.caller.answer().Has("mode-set=1\r\n")
		invite.Confirm().Has("mode-set=1\r\n")
		bothKeepTo(1)
	})
}
