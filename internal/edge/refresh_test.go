package edge

import (
	"fmt"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/sip"
)

const allowsUpdate = "Allow: INVITE, BYE, UPDATE"

// after checks that the party's next request comes after exactly so long.
func (p *party) after(wait time.Duration, method string) *siptest.Message {
	p.rig.Helper()
	p.Sync()
	p.rig.advance(wait - time.Millisecond)
	p.Quiet()
	p.rig.advance(time.Millisecond)
	return p.Expect(method)
}

func TestEach422IsRetriedUntilTheyStopMakingSense(t *testing.T) {
	eachWay(t, func(c *ringing) {
		for _, least := range []int{1800, 2400, 3000} {
			c.passed.Reply(sip.StatusIntervalTooSmall, "", fmt.Sprint("Min-SE: ", least))
			c.passed = c.callee.Expect("INVITE").Has(fmt.Sprintf("Session-Expires: %d\r\nMin-SE: %[1]d\r\n", least), c.passed.CallID)
		}
		c.passed.Reply(sip.StatusOK, c.callee.description)
		c.caller.learn(c.invite.Confirm())
		c.caller.talks(c.callee)
	})
	eachWay(t, func(c *ringing) {
		for i := range maxRaises {
			c.passed.Reply(sip.StatusIntervalTooSmall, "", fmt.Sprint("Min-SE: ", 2000+i))
			c.passed = c.callee.Expect("INVITE")
		}
		c.passed.Reply(sip.StatusIntervalTooSmall, "", "Min-SE: 9000")
		c.invite.Gets(sip.StatusUnavailable)
	})
	eachWay(t, func(c *ringing) {
		c.passed.Reply(sip.StatusIntervalTooSmall, "", "Min-SE: 90")
		c.invite.Gets(sip.StatusUnavailable)
	})
}

func TestARefreshKeepsTheRolesAndThePeersMinimum(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2).open(allowsUpdate, "Supported: timer", "Session-Expires: 600;refresher=uas", "Min-SE: 400")
	a.dialog.Send(sip.Update, "", "Supported: timer", "Session-Expires: 600;refresher=uas").Gets(sip.StatusOK)
	a.after(300*time.Second, "UPDATE").Has("Session-Expires: 600;refresher=uac", "Min-SE: 400").OK()

	b := r.handset(bob, 3)
	invite, server := b.invite(ann, "Supported: timer"), r.party(r.server, ann)
	server.answer(focus)
	invite.Confirm().Has("refresher=uac")
	b.Sync()
	server.dialog.Send(sip.Invite, server.sdp(pcma, "a=inactive"))
	b.Expect("INVITE").Has("Session-Expires: 1800;refresher=uas")
}

func TestARefusedRefreshIsTriedAgainBeforeTheSessionExpires(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2).open(allowsUpdate, "Supported: timer", "Session-Expires: 800;refresher=uas")
	a.after(400*time.Second, "UPDATE").Reply(sip.StatusIntervalTooSmall, "", "Min-SE: 8000")
	a.Expect("UPDATE").Has("Session-Expires: 8000").Reply(sip.StatusServerError, "") // the session still has 800 s
	a.after(100*time.Second, "UPDATE").Reply(sip.StatusServiceUnavailable, "", "Retry-After: 7")
	a.after(7*time.Second, "UPDATE").Reply(sip.StatusForbidden, "")
	a.after(400*time.Second, "UPDATE").OK()
	a.after(4000*time.Second, "UPDATE").Reply(sip.StatusOK, "", "Session-Expires: 60;refresher=uac")
	a.after(30*time.Second, "UPDATE").Reply(sip.StatusOK, "", "Session-Expires: 60;refresher=uas")
	a.after(time.Minute, "BYE").Has("Supported: timer")
}

func TestAPeerThatTurnsOutToLackUpdateGetsAReInvite(t *testing.T) {
	r := newRig(t)
	a, server := r.handset(ann, 2), r.party(r.server, bob)
	invite := a.invite(bob, "Supported: timer")
	server.answer(focus, allowsUpdate)
	invite.Confirm()
	a.Sync()
	server.after(r.config.Timers.Session/2, "UPDATE").Reply(sip.StatusMethodNotAllowed, "")
	server.answer()

	hold := server.dialog.Send(sip.Update, server.sdp(pcma, "a=inactive"))
	a.Expect("UPDATE").Reply(sip.StatusNotImplemented, "")
	a.description = a.sdp(pcma, "a=inactive")
	a.answer()
	hold.Gets(sip.StatusOK).Has("a=inactive")
}

func TestTheIntervalThatIsGranted(t *testing.T) {
	a := newRig(t).handset(ann, 2).open()
	for want, headers := range map[string][]string{
		"1800": {"Session-Expires: 4294967295"}, "300": {"Session-Expires: 100", "Min-SE: 300"}, "3600": {"Min-SE: 3600"},
	} {
		a.dialog.Send(sip.Update, "", append(headers, "Supported: timer")...).Gets(sip.StatusOK).Has("Session-Expires: " + want + ";")
	}
}

func TestASessionDoesNotExpireWhileItsRefreshWaitsForTheOtherLeg(t *testing.T) {
	eachCall(t, func(r *rig, a, server *party) {
		timer := []string{"Supported: timer", "Session-Expires: 90"}
		a.dialog.Send(sip.Update, "", timer...).Gets(sip.StatusOK)
		r.advance(59 * time.Second)
		hold := a.dialog.Send(sip.Invite, a.sdp(pcma, "a=inactive"), timer...)
		passed := r.server.Expect("INVITE")
		r.advance(10 * time.Second)
		passed.Reply(sip.StatusOK, server.sdp(pcma, "a=inactive"))
		hold.Confirm()
	})
}

func TestAfterGlareTheEndThatWasCalledGoesFirst(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2)
	a.callOnDemand()
	r.advance(r.config.Timers.Session / 2)
	for _, p := range []*siptest.Peer{a.Peer, r.server} {
		p.Expect("INVITE").Reply(sip.StatusPending, "")
		p.Expect("ACK")
		p.Sync()
	}
	r.advance(2 * time.Second)
	a.Expect("INVITE")
	r.server.Quiet()
	r.advance(2 * time.Second)
	r.server.Expect("INVITE")
}

func TestASessionWithoutUpdateIsProbedAndNeverReInvited(t *testing.T) {
	for name, headers := range map[string][]string{
		"nothing said":       nil,
		"no UPDATE":          {"Allow: INVITE, BYE"},
		"wants to be served": {"Allow: INVITE, BYE", "Supported: timer", "Session-Expires: 1800;refresher=uas"},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, withStore, func(c *config.Config) { c.Users.Answer = config.AnswerManual })
			a, half := r.handset(ann, 2), r.config.Timers.Session/2
			a.invite(factory, headers...).Confirm().Lacks("Session-Expires", "Require")
			a.after(half, "OPTIONS").Has("tag=" + a.dialog.Local.Tag()).OK()
			a.after(half, "OPTIONS").Reply(sip.StatusMethodNotAllowed, "")
			a.Sync()
			r.settle()
			r.crash(0)

			invite := r.party(r.server, bob).invite(ann, focus)
			a.Expect("INVITE").Lacks("timer", "Session-Expires").Reply(sip.StatusDecline, "")
			a.Expect("ACK")
			invite.Gets(sip.StatusDecline)
			a.after(half, "OPTIONS").Reply(sip.StatusNoSuchCall, "")
			a.Expect("BYE").OK()
			r.holds(0)
		})
	}
}

func TestASessionWhoseUpdateIsRefusedIsProbed(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2).open(allowsUpdate)
	a.after(r.config.Timers.Session/2, "UPDATE").Reply(sip.StatusNotImplemented, "")
	a.Expect("OPTIONS").OK()
	a.Quiet()
}
