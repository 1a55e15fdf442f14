package edge

import (
	"net/netip"
	"testing"

	"github.com/pocedge/pocedge/internal/admin/api"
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

func TestAFailedProbeTakesAServerOutOfTurn(t *testing.T) {
	r, backup := newPair(t)
	r.advance(r.config.Timers.Probe)
	backup.Expect("OPTIONS").OK()
	backup.Sync()
	r.advance(r.config.Timers.Failover)
	r.handset(ann, 2).invite(bob)
	backup.Expect("INVITE")
}

func TestEarlyMediaOfAServerThatFailedIsNotCountedForTheNext(t *testing.T) {
	r, backup := newPair(t)
	a, server := r.handset(ann, 2), r.party(r.server, bob)
	a.dialog = a.NewDialog(ann, bob)
	invite := a.dialog.Send(sip.Invite, "", "Supported: 100rel")
	first := r.server.Expect("INVITE")
	first.Reply(sip.StatusProgress, server.description, "Require: 100rel", "RSeq: 1")
	early := a.learn(invite.Progress(sip.StatusProgress))
	prack(invite.Early(early), early, a.description).Gets(sip.StatusOK)
	server.learn(r.server.Expect("PRACK")).OK()
	a.talks(server)
	first.Reply(sip.StatusServiceUnavailable, "")
	backup.Expect("INVITE").Reply(sip.StatusBusy, "")
	invite.Gets(sip.StatusBusy)
	equal(t, "packets to the core", r.calls(api.Query{State: api.Ended})[0].ToCore.Packets, 0)
}
