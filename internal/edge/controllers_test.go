package edge

import (
	"fmt"
	"net/netip"
	"testing"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// newPair returns a rig with a second, less preferred server. Both have answered their first probe.
func newPair(t *testing.T) (*rig, *siptest.Peer) {
	backup := siptest.NewPeer(t, coreNet+"200", netip.AddrPort{})
	r := newRig(t, func(c *config.Config) {
		c.Core.Controllers = append(c.Core.Controllers, controllerAt(backup, "poc.example", 1))
	})
	backup.Target = r.server.Target
	for _, p := range []*siptest.Peer{r.server, backup} {
		p.Expect("OPTIONS").OK()
		p.Sync()
	}
	return r, backup
}

func TestACallFailsOverOn503(t *testing.T) {
	r, backup := newPair(t)
	a, server := r.handset(ann, 2).open(), r.party(backup, bob)
	a.refer("<" + bob + ">").Gets(sip.StatusAccepted)
	r.server.Expect("INVITE").Reply(sip.StatusServiceUnavailable, "")
	server.answer(focus)
	equal(t, "NOTIFYs", a.notified(), "100 200")
	a.acks(tbcp.TypeConnect)
	a.talks(server)

	busy := r.handset(crew, 3).invite(bob)
	r.server.Expect("INVITE").Reply(sip.StatusBusy, "")
	busy.Gets(sip.StatusBusy)
	backup.Quiet()
}

func TestASilentServerIsPassedOverUntilAProbeFindsIt(t *testing.T) {
	r, backup := newPair(t)
	a, server := r.handset(ann, 2), r.party(backup, bob)
	invite := a.invite(bob)
	late := r.server.Expect("INVITE")
	r.advance(r.config.Timers.Failover)
	server.answer(focus)
	a.learn(invite.Confirm())
	late.Reply(sip.StatusOK, server.description, focus)
	r.server.Expect("BYE").OK()
	a.talks(server)

	invite = r.handset(crew, 3).invite(bob)
	server.answer(focus)
	invite.Confirm()

	r.advance(r.config.Timers.Probe - r.config.Timers.Failover)
	r.server.Expect("OPTIONS").Reply(sip.StatusNotFound, "") // any answer but 503 shows life
	r.server.Sync()
	r.handset(bob, 4).invite(ann)
	r.server.Expect("INVITE")
}

func TestAnOldProbesTimeoutDoesNotOutweighANewerAnswer(t *testing.T) {
	r, _ := newPair(t)
	var unanswered func(*sip.Response)
	r.edge.loop.Do(func() { unanswered = r.edge.controllers[0].servers[0].awaitProbe() })
	r.advance(r.config.Timers.Probe)
	r.server.Expect("OPTIONS").OK()
	r.server.Sync()
	r.edge.loop.Do(func() { unanswered(sip.NewResponse(sip.StatusTimeout)) })
	r.handset(ann, 2).invite(bob)
	r.server.Expect("INVITE")
}

func TestAFailedProbeTakesAServerOutOfTurn(t *testing.T) {
	r, backup := newPair(t)
	r.advance(r.config.Timers.Probe)
	backup.Expect("OPTIONS").OK()
	backup.Sync()
	r.advance(r.config.Timers.Failover)
	r.handset(ann, 2).invite(bob)
	backup.Expect("INVITE")
}

func TestServersAreChosenByDomainPriorityAndWeight(t *testing.T) {
	e := &Edge{config: config.Default()}
	e.core = &side{edge: e}
	for i, c := range []config.Controller{
		{Domain: "*", Weight: 1}, {Domain: "*.example", Weight: 1},
		{Domain: "a.example", Weight: 3}, {Domain: "a.example", Weight: 1}, {Domain: "a.example", Weight: 100, Priority: 1},
	} {
		c.URI = sip.URI(fmt.Sprint("sip:cf.test:", 5000+i))
		e.controllers = append(e.controllers, e.core.newHop(c))
	}
	for target, want := range map[sip.URI]int{"sip:g@other.test": 0, "sip:g@example": 0, "sip:g@B.Example": 1, "tel:+15550100": 1, "sip:c1@cf.test:5004": 4} {
		if routes := e.routesTo(target, ""); len(routes) != 1 || routes[0].server.hop != e.controllers[want] {
			t.Errorf("%s goes to %+v; want server %d", target, routes, want)
		}
	}
	heavy := 0
	for i := range 4000 {
		routes := e.routesTo("sip:g@a.example", fmt.Sprint(i))
		equal(t, "the last resort", routes[2].server.hop, e.controllers[4])
		equal(t, "the same group again", e.routesTo("sip:g@a.example", fmt.Sprint(i))[0].server, routes[0].server)
		if routes[0].server.hop == e.controllers[2] {
			heavy++
		}
	}
	if heavy < 2900 || heavy > 3100 {
		t.Errorf("weight 3 against 1 took %d of 4000 calls", heavy)
	}
}
