package edge

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// eachCall runs a test on a call over a session, in both directions, and on one on demand.
func eachCall(t *testing.T, test func(r *rig, a, server *party), edits ...func(*config.Config)) {
	for name, connect := range map[string]func(*party) *party{
		"outgoing":  func(a *party) *party { return a.open().callOut() },
		"incoming":  func(a *party) *party { return a.open().callIn() },
		"on demand": (*party).callOnDemand,
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, edits...)
			a := r.handset(ann, 2)
			server := connect(a)
			r.server.Sync()
			test(r, a, server)
		})
	}
}

func TestHoldReachesTheServerAndKeepsThePorts(t *testing.T) {
	eachCall(t, func(r *rig, a, server *party) {
		ports := [2]any{a.edgeRTP, server.edgeRTP}
		for i, hold := range []string{a.sdp(pcma, "a=sendonly"), strings.Replace(a.description, "c=IN IP4 "+accessNet+"2", "c=IN IP4 0.0.0.0", 1)} {
			invite := a.dialog.Send(sip.Invite, hold)
			server.description = server.sdp(pcma, "a=recvonly")
			server.answer().Has("a=sendonly")
			a.learn(invite.Confirm().Has("a=recvonly"))
			server.speak(8, "held")
			r.dropped(uint64(i + 1))

			update := a.dialog.Send(sip.Update, a.description)
			r.server.Expect("UPDATE").Has("a=sendrecv").Reply(sip.StatusOK, server.sdp(pcma))
			a.learn(update.Gets(sip.StatusOK).Has("a=sendrecv"))
			a.talks(server)
		}
		equal(r, "ports", [2]any{a.edgeRTP, server.edgeRTP}, ports)
	})
}

func TestANewAddressConcernsOneLegAndLatePacketsDoNotWinItBack(t *testing.T) {
	eachCall(t, func(r *rig, a, server *party) {
		a.talks(server)
		a.send(tbcp.Request{}) // so that the old SSRC stays known as the handset's
		server.gets(tbcp.Request{})
		moved, movedServer := r.party(a.Peer, ann), r.party(r.server, bob)
		moved.learn(a.dialog.Send(sip.Invite, moved.description).Confirm())
		movedServer.learn(server.dialog.Send(sip.Update, movedServer.description).Gets(sip.StatusOK))
		equal(r, "ports", [2]any{moved.edgeRTP, movedServer.edgeRTP}, [2]any{a.edgeRTP, server.edgeRTP})
		a.Quiet()
		r.server.Quiet()
		for range 2 { // before the new port has been heard, and after
			a.speak(8, "late")
			movedServer.hears(8, "late")
			movedServer.speak(8, "to the new port")
			moved.hears(8, "to the new port")
			moved.talks(movedServer)
		}
	})
}

func TestANewCodecNeedsTheServersConsent(t *testing.T) {
	eachCall(t, func(r *rig, a, server *party) {
		offer := a.sdp("96", fmt.Sprintf(amr, 96))
		invite := a.dialog.Send(sip.Invite, offer)
		refused := r.server.Expect("INVITE")
		refused.Reply(sip.StatusNotAcceptableHere, "")
		r.server.Expect("ACK")
		invite.Gets(sip.StatusNotAcceptableHere)
		a.talks(server)

		invite = a.dialog.Send(sip.Invite, offer)
		server.description = server.sdp("110", fmt.Sprintf(amr, 110))
		equal(r, "version", server.answer().SDP().Version, refused.SDP().Version+1)
		invite.Confirm().Has("RTP/AVP 96\r\n")
		a.speak(96, "new")
		server.hears(110, "new")
	})
}

func TestGlareGives491AndHarmsNothing(t *testing.T) {
	eachCall(t, func(r *rig, a, server *party) {
		invite := a.dialog.Send(sip.Invite, a.sdp(pcma, "a=inactive"))
		passed := r.server.Expect("INVITE")
		server.dialog.Send(sip.Invite, server.description).Gets(sip.StatusPending)
		a.dialog.Send(sip.Update, a.description).Gets(sip.StatusServerError).Has("Retry-After")
		passed.Reply(sip.StatusPending, "")
		invite.Gets(sip.StatusPending)
		a.talks(server)
	})
}

func TestAReInviteWithoutAnOfferGetsTheCurrentOne(t *testing.T) {
	eachCall(t, func(r *rig, a, server *party) {
		moved, invite := r.party(r.server, bob), server.dialog.Send(sip.Invite, "")
		moved.learn(invite.Gets(sip.StatusOK))
		invite.Ack(moved.description)
		r.server.Sync()
		a.talks(moved)
	})
}

func TestTheServerEndsACallInTheMiddleOfAnOffer(t *testing.T) {
	eachCall(t, func(r *rig, a, server *party) {
		var session bool
		r.edge.loop.Do(func() { session = a.leg().Session != nil })
		invite := a.dialog.Send(sip.Invite, a.sdp(pcma, "a=inactive"))
		passed := r.server.Expect("INVITE")
		server.bye()
		passed.Reply(sip.StatusTerminated, "")
		if session {
			invite.Confirm()
			a.bye()
		} else {
			invite.Gets(sip.StatusTerminated)
			a.Expect("BYE").OK()
		}
		r.holds(0)
	})
}

func TestTheServerHoldsAPreEstablishedCallWithoutTheHandset(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2).open()
	server := a.callIn()
	server.dialog.Send(sip.Invite, server.sdp("0")).Gets(sip.StatusNotAcceptableHere)
	server.dialog.Send(sip.Invite, server.sdp(pcma, "a=sendonly")).Confirm().Has("a=recvonly")
	a.speak(8, "held")
	r.dropped(1)
	a.Quiet()
}

func TestAPeerThatStopsRefreshingLosesItsSession(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2)
	a.invite(factory, "Supported: timer", "Session-Expires: 120").Confirm().Has("Session-Expires: 120;refresher=uac", "Require: timer")
	a.Sync()
	r.advance(87 * time.Second)
	a.dialog.Send(sip.Update, "", "Supported: timer", "Session-Expires: 120;refresher=uac").Gets(sip.StatusOK)
	r.advance(87 * time.Second)
	a.Quiet()
	r.advance(time.Second)
	a.Expect("BYE").OK()
	r.holds(0)
}

func TestTheEdgeRefreshesForAPeerWithoutTimersAndSilenceEndsNothing(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2).open("Allow: INVITE, BYE, UPDATE")
	server, half := a.callOut(), r.config.Timers.Session/2
	var first string
	for i := range 3 {
		r.advance(half)
		a.Expect("UPDATE").Has("Content-Length: 0").OK()
		if body := string(server.answer().Body); i == 0 {
			first = body
		} else {
			equal(t, "the offer of a refresh", body, first)
		}
		a.Sync()
	}
	a.talks(server)
	r.advance(half)
	server.answer()
	a.Expect("UPDATE").Reply(sip.StatusPending, "")
	a.Sync()
	r.advance(4 * time.Second)
	a.Expect("UPDATE").Reply(sip.StatusNoSuchCall, "")
	r.server.Expect("BYE").OK()
	a.Expect("BYE").OK()
	r.holds(0)
}

func TestA422IsAnsweredWithALongerInterval(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2)
	invite := a.invite(bob)
	first := r.server.Expect("INVITE")
	first.Reply(sip.StatusIntervalTooSmall, "", "Min-SE: 3600")
	r.server.Expect("ACK")
	r.party(r.server, bob).answer(focus).Has("Session-Expires: 3600", "Min-SE: 3600", "CSeq: 2 INVITE", first.CallID)
	invite.Confirm()
}

func TestAReInviteThatIsOnlyEverTryingIsWithdrawn(t *testing.T) {
	eachCall(t, func(r *rig, a, _ *party) {
		hold := a.dialog.Send(sip.Invite, a.sdp(pcma, "a=sendonly"))
		passed := r.server.Expect("INVITE")
		passed.Reply(sip.StatusTrying, "")
		r.server.Sync()
		r.advance(r.config.Timers.Answer)
		r.server.Expect("CANCEL").OK()
		passed.Reply(sip.StatusTerminated, "")
		hold.Gets(sip.StatusTerminated)
		a.dialog.Send(sip.Update, a.description).Gets(sip.StatusOK)
	})
}

func TestAHandsetIsMovedToTheCodecThatTheServerTakes(t *testing.T) {
	for name, connect := range map[string]func(*party) *party{"outgoing": (*party).callOut, "incoming": (*party).callIn} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			a, b := r.handset(ann, 2), r.handset(crew, 3)
			a.description, b.description = a.sdp("0 8"), b.sdp("0 8")
			ports := a.open("Allow: UPDATE").edgeRTP
			server := connect(a)
			a.learn(a.Expect("UPDATE").Has("RTP/AVP 8 0\r\n")).Reply(sip.StatusOK, a.sdp("8 0"))
			equal(t, "ports", a.edgeRTP, ports)
			a.talks(server)

			server.dialog.Send(sip.Update, server.sdp("0 8")).Gets(sip.StatusOK)
			a.Quiet()
			server.dialog.Send(sip.Update, server.sdp("0")).Gets(sip.StatusOK)
			a.Expect("UPDATE").Has("RTP/AVP 0 8\r\n").Reply(sip.StatusNotAcceptableHere, "")
			a.speak(0, "a refusal ends nothing")
			server.hears(0, "a refusal ends nothing")

			b.talks(connect(b.open())) // it has not allowed UPDATE
			b.Quiet()
		})
	}
}

func TestAReInviteWithoutAnOfferResumesAHeldCall(t *testing.T) {
	eachCall(t, func(_ *rig, a, server *party) {
		for holder, held := range map[*party]*party{a: server, server: a} {
			passes := func(direction string) {
				if holder == a || a.dialog.Remote.URI != factory { // the server's offers stop at a session
					held.Expect("INVITE").Has(direction).Reply(sip.StatusOK, held.sdp(pcma, direction))
					held.Expect("ACK")
				}
			}
			hold := holder.dialog.Send(sip.Invite, holder.sdp(pcma, "a=inactive"))
			passes("a=inactive")
			hold.Confirm().Has("a=inactive")
			resume := holder.dialog.Send(sip.Invite, "")
			resume.Gets(sip.StatusOK).Has("a=sendrecv")
			resume.Ack(holder.description)
			passes("a=sendrecv")
			holder.Sync()
			a.talks(server)
		}
	})
}
