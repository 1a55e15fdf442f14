package edge

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// twoDevices is a call to a user who registered at older and then at latest, which has the INVITE.
type twoDevices struct {
	*rig
	server, older, latest *party
	invite                *siptest.Sent
	first                 *siptest.Message
}

func callTwoDevices(t *testing.T, edits ...func(*config.Config)) *twoDevices {
	r := newRig(t, edits...)
	c := &twoDevices{rig: r, server: r.party(r.server, bob), older: r.handset(ann, 2), latest: r.handset(ann, 3)}
	if listeners := r.edge.Endpoints(proxy.Access); len(listeners) > 1 {
		c.older = r.party(siptest.NewPeer(t, "::1", listeners[1].Addr), ann)
	}
	c.older.register().Gets(sip.StatusOK)
	c.latest.register().Gets(sip.StatusOK)
	c.invite = c.server.invite(ann, focus)
	c.first = c.latest.learn(c.latest.Expect("INVITE"))
	c.older.Quiet()
	return c
}

func (c *twoDevices) passOver() *siptest.Message {
	c.latest.Sync()
	c.advance(c.config.Timers.Failover)
	return c.older.learn(c.older.Expect("INVITE"))
}

func (c *twoDevices) connects(p *party) {
	c.server.learn(c.invite.Confirm())
	c.server.talks(p)
	c.holds(2)
}

func TestAnotherBindingRingsWhenTheLatestIsSilent(t *testing.T) {
	c := callTwoDevices(t)
	c.first.Reply(sip.StatusTrying, "") // as a proxy says for a phone that is gone
	c.passOver().Reply(sip.StatusOK, c.older.description)
	c.latest.Expect("CANCEL").Has(`Reason: SIP;cause=200;text="Call completed elsewhere"`)
	c.connects(c.older)
}

func TestASlowPhoneCanStillAnswerAfterTheNextWasTried(t *testing.T) {
	c := callTwoDevices(t, withStore)
	c.passOver().Reply(sip.StatusProgress, c.older.description)
	c.older.Sync()
	c.first.Reply(sip.StatusOK, c.latest.description)
	c.older.Expect("CANCEL")
	c.connects(c.latest)
	c.crash(0)
	c.server.talks(c.latest)
}

func TestABindingOfTheOtherIPVersionGetsPortsOfItsOwn(t *testing.T) {
	c := callTwoDevices(t, func(c *config.Config) {
		own := netip.IPv6Loopback()
		c.Access.SIP = append(c.Access.SIP, sip.Endpoint{Transport: sip.UDP, Addr: netip.AddrPortFrom(own, 0)})
		c.Access.Media.Addresses, c.Access.Trusted = append(c.Access.Media.Addresses, own), append(c.Access.Trusted, netip.PrefixFrom(own, 128))
	})
	c.passOver().Has("c=IN IP6 ::1").Reply(sip.StatusOK, c.older.description)
	c.connects(c.older)
}

func TestWhichRefusalsOfADeviceLeadToTheNext(t *testing.T) {
	for _, status := range []sip.Status{302, 404, 408, 480, 488, 500, 503} {
		c := callTwoDevices(t)
		c.first.Reply(sip.StatusProgress, c.latest.description)
		c.first.Reply(status, "", "Contact: <sip:carol@poc.example>")
		c.older.answer()
		c.connects(c.older)
	}
	for _, status := range []sip.Status{486, 603} {
		c := callTwoDevices(t)
		c.first.Reply(status, "")
		c.invite.Gets(status)
		c.older.Quiet()
	}
}

func TestARingingDeviceIsLeftToRing(t *testing.T) {
	c := callTwoDevices(t)
	c.first.Reply(sip.StatusRinging, "")
	c.latest.Sync()
	c.advance(c.config.Timers.Answer)
	c.invite.Gets(sip.StatusTimeout)
	c.older.Quiet()
}

func TestADevicesRefusalDoesNotWaitForADeadOne(t *testing.T) {
	c := callTwoDevices(t)
	c.first.Reply(sip.StatusNotAcceptableHere, "")
	c.older.Expect("INVITE")
	c.advance(c.config.Timers.Failover)
	c.invite.Gets(sip.StatusNotAcceptableHere)
}

func TestASlowPhoneOutlastsTheRefusalOfAnOlderBinding(t *testing.T) {
	for _, status := range []sip.Status{403, 404, 480, 488} {
		c := callTwoDevices(t)
		c.passOver().Reply(status, "")
		c.older.Sync()
		c.first.Reply(sip.StatusOK, c.latest.description)
		c.connects(c.latest)
	}
}

func TestOneDeviceIsNotAskedTwice(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2)
	a.register(fmt.Sprintf("Contact: <sip:before@%s>", a.Addr())).Gets(sip.StatusOK)
	a.register().Gets(sip.StatusOK)
	invite := r.party(r.server, bob).invite(ann, focus)
	a.Expect("INVITE").Reply(sip.StatusUnavailable, "")
	invite.Gets(sip.StatusUnavailable)
}

func TestACancelReachesEveryDeviceAndFreesItsPorts(t *testing.T) {
	c := callTwoDevices(t)
	invites := map[*party]*siptest.Message{c.latest: c.first, c.older: c.passOver()}
	for _, invite := range invites {
		invite.Reply(sip.StatusRinging, "")
	}
	c.invite.Cancel()
	for p, invite := range invites {
		p.Expect("CANCEL").OK()
		invite.Reply(sip.StatusTerminated, "")
		p.register("Expires: 0").Gets(sip.StatusOK)
	}
	c.holds(0)
	equal(t, "timers", c.clock.Pending(), 0)
}

func TestARedirectToATrustedTargetIsFollowed(t *testing.T) {
	for _, status := range []sip.Status{300, 301, 302} {
		r := newRig(t)
		a, other := r.handset(ann, 2).open(), r.party(siptest.NewPeer(t, coreNet+"7", r.server.Target), bob)
		stranger := siptest.NewPeer(t, coreNet+"200", r.server.Target)
		a.refer("<" + bob + ">").Gets(sip.StatusAccepted)
		r.server.Expect("INVITE").Reply(status, "", fmt.Sprintf("Contact: <sip:last@%s>;q=0.1, <sip:x@%s>, <sip:moved@%s?Route=x>;q=0.5", r.server.Addr(), stranger.Addr(), other.Addr()))
		other.answer(focus).Has(fmt.Sprintf("INVITE sip:moved@%s SIP", other.Addr()), "To: <"+bob+">", "P-Asserted-Identity: <"+ann)
		equal(t, "NOTIFYs", a.notified(), "100 200")
		a.acks(tbcp.TypeConnect)
		a.talks(other)
		r.holds(2)
		stranger.Quiet()
	}
}

func TestARedirectByNameGoesToThatDomainsServer(t *testing.T) {
	r := newRig(t)
	a, server := r.handset(ann, 2), r.party(r.server, bob)
	invite := a.invite(bob)
	r.server.Expect("INVITE").Reply(302, "", "Contact: <sip:down@poc.example>, <"+crew+">")
	r.server.Expect("INVITE").Has("INVITE sip:down@").Reply(sip.StatusServiceUnavailable, "")
	server.answer(focus).Has("INVITE " + crew)
	a.learn(invite.Confirm())
	a.talks(server)
}

func TestARedirectsNextContactIsTriedAfterARefusal(t *testing.T) {
	for _, status := range []sip.Status{403, 404, 480, 500} {
		r, backup := newPair(t)
		invite := r.handset(ann, 2).invite(bob)
		r.server.Expect("INVITE").Reply(302, "", "Contact: <sip:first@poc.example>, <sip:bad:port:x>, <"+crew+">")
		r.server.Expect("INVITE").Has("INVITE sip:first@").Reply(status, "")
		r.server.Expect("INVITE").Has("INVITE "+crew).Reply(status, "")
		invite.Gets(status)
		backup.Quiet() // a server's refusal holds for its alternatives
	}
}

func TestRedirectsThatLeadNowhereTrustedOrGoOnForEverAreRefused(t *testing.T) {
	r := newRig(t, func(c *config.Config) { c.Core.Controllers[0].Domain = "*" })
	a := r.handset(ann, 2)
	for _, contact := range []string{"<sip:x@" + coreNet + "200>", "<" + bob + ">", "<http://poc.example>", "<broken", "<sip:x@" + r.server.Target.String() + ">"} {
		invite := a.invite(bob)
		r.server.Expect("INVITE").Reply(302, "", "Contact: "+contact)
		invite.Gets(sip.StatusUnavailable).Has("302 Moved Temporarily, with no trusted target")
	}
	invite := a.invite(bob)
	for i := range 1 + maxRedirects {
		r.server.Expect("INVITE").Reply(302, "", fmt.Sprintf("Contact: <sip:%d@poc.example>", i))
	}
	invite.Gets(sip.StatusUnavailable)
	r.holds(0)
}

func TestAnUntrustedPhoneCannotRedirectACall(t *testing.T) {
	r := newRig(t, withUsers(t))
	a, trusted := r.handset(ann, 200), r.handset(bob, 2)
	login(t, "ann", a.NewDialog(ann, ann), sip.Register, "").Gets(sip.StatusOK)
	invite := r.party(r.server, bob).invite(ann, focus)
	a.Expect("INVITE").Reply(302, "", fmt.Sprintf("Contact: <sip:bob@%s>", trusted.Addr()))
	invite.Gets(sip.StatusUnavailable)
	trusted.Quiet()
}

func TestASessionThatMissedConnectIsPassedOverUntilItShowsLife(t *testing.T) {
	for name, join := range map[string]func(*party){
		"an older session": func(p *party) { p.open() },
		"a binding":        func(p *party) { p.register().Gets(sip.StatusOK) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			other, server := r.handset(ann, 2), r.party(r.server, bob)
			join(other)
			gone := r.handset(ann, 3).open()
			server.invite(ann, focus).Confirm()
			r.server.Sync()
			r.advance(time.Duration(r.config.Timers.Attempts) * r.config.Timers.T15)
			r.server.Expect("BYE").OK()
			for range r.config.Timers.Attempts {
				gone.read(gone.floor)
			}

			invite := server.invite(ann, focus)
			if name == "a binding" {
				other.answer()
			} else {
				other.acks(tbcp.TypeConnect)
			}
			server.learn(invite.Confirm())
			server.talks(other)
			server.bye()

			gone.dialog.Send(sip.Update, "").Gets(sip.StatusOK)
			gone.talks(gone.callIn())
		})
	}
}
