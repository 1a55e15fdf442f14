package edge

import (
	"context"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/edge/admission"
	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// directory sends every user to the same nodes, once gate is closed.
type directory struct {
	nodes []sip.Endpoint
	gate  chan struct{}
}

func (d directory) Find(context.Context, []sip.URI) []sip.Endpoint {
	if d.gate != nil {
		<-d.gate
	}
	return d.nodes
}

func (directory) IsPeer(address netip.Addr) bool {
	return strings.HasPrefix(address.String(), coreNet+"20")
}

func (directory) Doubtful() bool { return false }

// standby is the directory of a node that has taken over from another.
type standby struct{ directory }

func (standby) Doubtful() bool { return true }

// nodes starts edges that know each other only as peers, and whose directory names all of them in order.
func nodes(t *testing.T, count int) (rigs []*rig) {
	var all directory
	for i := range count {
		r := newRig(t, func(c *config.Config) {
			own := netip.AddrFrom4([4]byte{127, 0, 2, byte(201 + i)})
			c.Core.SIP[0].Addr, c.Core.Media.Addresses = netip.AddrPortFrom(own, 0), []netip.Addr{own}
		})
		rigs, all.nodes = append(rigs, r), append(all.nodes, r.edge.Endpoints(proxy.Core)[0])
	}
	for _, r := range rigs {
		r.join(all)
	}
	return rigs
}

func (r *rig) join(d directory) { r.edge.loop.Do(func() { r.edge.cluster = d }) }

func TestAnInviteAtTheWrongNodeReachesTheUser(t *testing.T) {
	rigs := nodes(t, 3)
	wrong, home := rigs[0], rigs[2]
	handset, server := home.handset(ann, 2).open(), wrong.party(wrong.server, bob)
	// A Contact that is a name leaves the source as the only way back, and SDP with another address the only one to latch on.
	server.description = strings.ReplaceAll(server.description, coreNet+"2\r", coreNet+"99\r")
	invite := server.invite(ann, focus, "User-Agent: theirs")
	ok := server.learn(invite.Gets(sip.StatusOK)).Lacks("Record-Route", wrong.server.Target.String()).Has("@" + home.server.Target.String())
	equal(t, "Vias", strings.Count(ok.Text, "Via:"), 1)
	handset.acks(tbcp.TypeConnect)

	home.advance(500 * time.Millisecond)
	equal(t, "the repeated 200", server.Next().Text, ok.Text)
	server.Target = home.server.Target
	invite.Ack("")
	server.speak(8, "latched")
	handset.hears(8, "latched")
	handset.bye()
	server.Expect("BYE").OK()
	for _, r := range rigs {
		r.holds(0)
	}
}

func TestACancelFollowsAForwardedInvite(t *testing.T) {
	rigs := nodes(t, 2)
	wrong, home := rigs[0], rigs[1]
	handset, server := home.handset(ann, 2), wrong.party(wrong.server, bob)
	handset.register().Gets(sip.StatusOK)
	handset.publish("<am-settings><answer-mode>manual</answer-mode></am-settings>").Gets(sip.StatusOK)

	// The user is named only in To, as by a server that puts the edge's address in the Request-URI.
	server.dialog = server.NewDialog(bob, ann)
	server.dialog.Target = sip.URI("sip:edge@" + server.Target.String())
	invite := server.dialog.Send(sip.Invite, server.description, focus)
	ringing := handset.Expect("INVITE").Has("Max-Forwards: 68")
	ringing.Reply(sip.StatusRinging, "")
	invite.Progress(sip.StatusRinging)
	invite.Cancel().Gets(sip.StatusOK)
	invite.Gets(sip.StatusTerminated)
	handset.Expect("CANCEL").OK()
	ringing.Reply(sip.StatusTerminated, "")

	invite = server.invite(ann, focus)
	handset.Expect("INVITE").Reply(sip.StatusBusy, "")
	invite.Gets(sip.StatusBusy)
}

func TestAForwardedInviteGoesNoFurther(t *testing.T) {
	rigs := nodes(t, 2)
	server := rigs[0].party(rigs[0].server, bob)
	server.invite(ann, focus).Gets(sip.StatusUnavailable)
	server.invite(ann, focus, forwardedHeader+": <sip:127.0.2.2>").Gets(sip.StatusNotFound)
	stranger := rigs[0].party(siptest.NewPeer(t, coreNet+"190", server.Target), bob)
	stranger.invite(ann, focus, forwardedHeader+": <sip:127.0.2.2>").Gets(sip.StatusForbidden)
}

func TestASilentNodeIsPassedOver(t *testing.T) {
	rigs := nodes(t, 2)
	wrong, home := rigs[0], rigs[1]
	silent := siptest.NewPeer(t, coreNet+"209", wrong.server.Target)
	wrong.join(directory{nodes: []sip.Endpoint{{Transport: sip.UDP, Addr: silent.Addr()}, home.edge.Endpoints(proxy.Core)[0]}})
	home.handset(ann, 2).open()
	invite := wrong.party(wrong.server, bob).invite(ann, focus)
	late := silent.Expect("INVITE")
	wrong.advance(wrong.config.Timers.Failover)
	invite.Gets(sip.StatusOK)
	late.Reply(sip.StatusOK, "")
	silent.Expect("ACK")
	silent.Expect("BYE")
}

func TestASlowDirectoryHoldsUpNothingElse(t *testing.T) {
	rigs := nodes(t, 2)
	wrong, home := rigs[0], rigs[1]
	slow := directory{home.edge.Endpoints(proxy.Core), make(chan struct{})}
	wrong.join(slow)
	handset := home.handset(ann, 2).open()
	invite := wrong.party(wrong.server, bob).invite(ann, focus)
	wrong.handset(crew, 3).open().callIn()
	invite.Cancel().Gets(sip.StatusOK)
	invite.Gets(sip.StatusTerminated)

	wrong.edge.loop.Do(func() { wrong.edge.core.lookups += maxLookups - 1 })
	overdue := wrong.party(wrong.server, bob).invite(ann, focus)
	wrong.server.Sync()
	wrong.advance(time.Second)
	waiting := wrong.party(wrong.server, bob).invite(ann, focus)
	wrong.handset("sip:dan@poc.example", 4).open().callIn()
	handset.Quiet()
	wrong.advance(admission.MaxWait)
	close(slow.gate)
	overdue.Gets(sip.StatusServiceUnavailable)
	waiting.Gets(sip.StatusOK)
	wrong.until("the lookups", func() bool { return wrong.edge.core.lookups == maxLookups-1 })
	home.holds(2)
}

// behind starts a node whose directory names only two others, which the test plays.
func behind(t *testing.T) (r *rig, first, second *siptest.Peer) {
	r = newRig(t)
	first, second = siptest.NewPeer(t, coreNet+"208", r.server.Target), siptest.NewPeer(t, coreNet+"209", r.server.Target)
	r.join(directory{nodes: []sip.Endpoint{{Transport: sip.UDP, Addr: first.Addr()}, {Transport: sip.UDP, Addr: second.Addr()}}})
	return r, first, second
}

func TestWhichAnswersOfANodeLeadToTheNext(t *testing.T) {
	for _, c := range []struct {
		rings        bool
		status, want sip.Status
	}{{false, 404, 486}, {false, 503, 486}, {false, 408, 408}, {false, 603, 603}, {true, 404, 404}} {
		r, first, second := behind(t)
		invite := r.party(r.server, bob).invite(ann, focus)
		forwarded := first.Expect("INVITE").Has("INVITE "+ann, forwardedHeader+": <sip:"+r.server.Addr().String())
		if c.rings {
			forwarded.Reply(sip.StatusRinging, "")
		}
		if forwarded.Reply(c.status, ""); c.want != c.status {
			second.Expect("INVITE").Reply(c.want, "")
		}
		invite.Gets(c.want)
		r.server.Sync()
		r.advance(time.Hour)
		second.Drain()
		equal(t, "refusals of the edge's own", r.log.count("request refused"), 0)
	}
}

func TestANodeThatFallsSilentWhileItRingsIsGivenUp(t *testing.T) {
	r, first, second := behind(t)
	invite := r.party(r.server, bob).invite(ann, focus)
	first.Expect("INVITE").Reply(sip.StatusRinging, "")
	invite.Progress(sip.StatusRinging)
	r.advance(r.config.Timers.Answer + resumeWindow - time.Second)
	r.server.Quiet()
	r.advance(time.Second)
	invite.Gets(sip.StatusTimeout).Has("fallen silent")
	first.Expect("CANCEL")
	second.Quiet()
}

func TestANodeThatWasPassedOverIsCancelledAndNotHeard(t *testing.T) {
	r, first, second := behind(t)
	invite := r.party(r.server, bob).invite(ann, focus)
	late := first.Expect("INVITE")
	r.advance(r.config.Timers.Failover)
	forwarded := second.Expect("INVITE")
	late.Reply(sip.StatusRinging, "")
	first.Expect("CANCEL").OK()
	late.Reply(sip.StatusTerminated, "")
	first.Sync()
	forwarded.Reply(sip.StatusBusy, "")
	invite.Gets(sip.StatusBusy)
}

func TestWhichCallsANodeKeeps(t *testing.T) {
	r, other, _ := behind(t)
	own, elsewhere := r.edge.Endpoints(proxy.Core)[0], sip.Endpoint{Transport: sip.UDP, Addr: other.Addr()}
	phone, server := r.handset(ann, 2), r.party(r.server, bob)
	goesTo := func(p *siptest.Peer, user sip.URI, nodes ...sip.Endpoint) {
		t.Helper()
		r.join(directory{nodes: nodes})
		invite := server.invite(user, focus)
		p.Expect("INVITE").Reply(sip.StatusBusy, "")
		p.Expect("ACK")
		invite.Gets(sip.StatusBusy)
	}
	phone.register().Gets(sip.StatusOK)
	goesTo(other, ann, elsewhere, own)
	goesTo(phone.Peer, ann, own, elsewhere)
	goesTo(other, crew, own, sip.Endpoint{Transport: sip.TLS, Addr: other.Addr()}, elsewhere)

	r.join(directory{nodes: []sip.Endpoint{elsewhere}})
	onCall := r.handset(crew, 3)
	onCall.callOnDemand()
	server.invite(crew, focus).Gets(sip.StatusBusy)
	r.handset(bob, 4).open().callIn()
	server.NewDialog(bob, "sip:dan@poc.example").Send(sip.Options, "").Gets(sip.StatusOK)
	server.invite(sip.NewURI(strings.Repeat("x", admission.MaxIdentity), "h"), focus).Gets(sip.StatusBadRequest)
	other.Quiet()

	r.edge.Drain()
	goesTo(other, ann, own, elsewhere)
	r.join(directory{})
	server.invite(ann, focus).Gets(sip.StatusServiceUnavailable)
	// A 503 would have the balancer move a user whose call cannot follow.
	onCall.register().Gets(sip.StatusUnavailable).Has("Retry-After")
	onCall.NewDialog(crew, factory).Send(sip.Options, "").Gets(sip.StatusServiceUnavailable)
	phone.register().Gets(sip.StatusServiceUnavailable)
	r.handset("sip:dan@poc.example", 5).register().Gets(sip.StatusServiceUnavailable)
	r.edge.CancelDrain()
	onCall.register().Gets(sip.StatusOK)
}

func TestAForwardedCallBelongsToTheServerThatItNames(t *testing.T) {
	r, node, _ := behind(t)
	server := r.server.Addr()
	for named, want := range map[string]netip.AddrPort{
		server.String(): server, server.String() + ";transport=tls": server, "localhost": node.Addr(), "[::1]": node.Addr(),
	} {
		r.handset(ann, 2).open()
		r.advance(time.Millisecond)
		r.party(node, bob).invite(ann, focus, forwardedHeader+": <sip:"+named+">").Confirm()
		equal(t, named, r.calls(api.Query{})[0].Controller, want)
	}
	handset := r.handset(bob, 3).open(forwardedHeader + ": <sip:" + accessNet + "99>")
	equal(t, "a handset's claim", look(r, func() netip.AddrPort { return handset.leg().Dialog.Flow.Remote }), handset.Addr())
}

func TestATakeOverAsksTheServersWhichCallsStand(t *testing.T) {
	r := newRig(t, withStore)
	a, b, idle := r.handset(ann, 2).open(), r.handset(bob, 3).open(), r.handset(crew, 4).open()
	kept, _ := a.callOut(), b.callOut()
	r.audit()
	r.cluster = standby{}
	r.crash(0)
	r.holds(5)
	for i := range 2 {
		question := r.server.Expect("OPTIONS")
		if i == 0 { // one at a time
			r.server.Quiet()
		}
		if question.CallID == kept.dialog.CallID {
			question.OK()
		} else {
			question.Reply(sip.StatusNoSuchCall, "")
		}
		r.advance(recoveryPace)
	}
	b.acks(tbcp.TypeDisconnect)
	r.server.Drain()
	a.talks(kept)
	idle.bye()

	r.cluster = directory{} // a plain restart leaves no doubt
	r.audit()
	r.crash(0)
	r.advance(time.Second)
	r.server.Quiet()
	a.talks(kept)
}

func TestACallThatIsCancelledDuringItsLookupGoesNowhere(t *testing.T) {
	r, other, _ := behind(t)
	phone := r.handset(ann, 2)
	phone.register().Gets(sip.StatusOK)
	for _, nodes := range [][]sip.Endpoint{nil, {{Transport: sip.UDP, Addr: other.Addr()}}} {
		slow := directory{nodes, make(chan struct{})}
		r.join(slow)
		invite := r.party(r.server, bob).invite(ann, focus)
		invite.Cancel().Gets(sip.StatusOK)
		invite.Gets(sip.StatusTerminated)
		close(slow.gate)
		r.until("the lookup", func() bool { return r.edge.core.lookups == 0 })
		phone.Quiet()
		other.Quiet()
	}
}
