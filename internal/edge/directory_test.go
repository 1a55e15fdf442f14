package edge

import (
	"context"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/config"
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

	wrong.edge.loop.Do(func() { wrong.edge.core.lookups += maxLookups })
	wrong.party(wrong.server, bob).invite(ann, focus).Gets(sip.StatusServiceUnavailable)
	close(slow.gate)
	wrong.until("the lookup", func() bool { return wrong.edge.core.lookups == maxLookups })
	handset.Quiet()
	home.holds(1)
}
