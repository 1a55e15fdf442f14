package cluster

import (
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/pocedge/pocedge/internal/lab/handset"
)

// standing starts a pair, and a call in which ann is talking to bob.
func standing(t testing.TB, firstActive bool) (l *lab, active, standby *host, ann, bob *user) {
	t.Helper()
	l = newLab(t)
	l.patient = true
	active, standby = l.pair(firstActive)
	ann, bob = l.firstCall(standby)
	return l, active, standby, ann, bob
}

func (l *lab) firstCall(standby *host) (ann, bob *user) {
	l.Helper()
	l.startController()
	ann, bob = l.conversation("ann", "bob")
	standby.copies(2)
	return ann, bob
}

// finishOn checks that the call is in the owner's kernel, and that the floor and BYE work.
func finishOn(owner *host, ann, bob *user) {
	l := owner.lab
	l.Helper()
	owner.holds(2, 2)
	bob.hears()
	before := owner.metric(`packets_total{path="kernel"}`)
	l.await("packets through the kernel", func() bool { return owner.metric(`packets_total{path="kernel"}`) > before })
	ann.yields(bob)
	ann.hangsUp(bob)
	owner.holds(2, 0)
	l.must(ann.off())
	l.must(bob.off())
	owner.holds(0, 0)
}

// keepalived has its shipped timing here, so the standby's starts only when a take-over is due.
func TestTheActiveHostIsCutOffInMidBurst(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	active, standby := l.unguardedPair(true)
	ann, bob := l.firstCall(standby)
	if body, ready := standby.get("/readyz"); ready || !strings.Contains(body, "standby") {
		t.Errorf("the standby's /readyz: %s", body)
	}
	cat, dan := l.conversation("cat", "dan")
	cat.hangsUp(dan)
	l.must(cat.off())
	l.must(dan.off())
	standby.config += "limits: {sessions_per_user: 1}\n"
	standby.configFile()
	standby.edge.Signal(syscall.SIGHUP)
	standby.edge.Await("msg=reloaded")
	signalled := ann.signalled() + bob.signalled()

	standby.guard()
	active.cutOff()
	standby.holds(2, 2)
	bob.hears()
	ann.yields(bob)
	bob.yields(ann)
	if more := ann.signalled() + bob.signalled() - signalled; more != 0 {
		t.Errorf("the handsets sent %d more requests", more)
	}
	if standby.metric("cluster_fence") <= active.metric("cluster_fence") {
		t.Error("the fencing number has not risen")
	}
	if _, err := ann.phone.Open(l.patience(), handset.Preferences{}); err == nil || !strings.Contains(err.Error(), "486") {
		t.Errorf("what the standby reloaded is not in force: %v", err)
	}
	finishOn(standby, ann, bob)
}

// Whichever host keepalived leaves the addresses with, a call that ended during
// the partition stays ended, though the old owner never heard of that.
func TestAPartitionThatHealsLeavesOneOwner(t *testing.T) {
	t.Parallel()
	for name, newOwnerStays := range map[string]bool{"the new owner stays": true, "the old owner returns": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l, old, heir, ann, bob := standing(t, newOwnerStays)
			cat, dan := l.conversation("cat", "dan")
			old.cutOff()
			heir.holds(4, 4)
			cat.hangsUp(dan)
			l.must(cat.off())
			l.must(dan.off())
			old.holds(4, 4)

			old.reconnect()
			owner, other := heir, old
			if !newOwnerStays {
				owner, other = old, heir
			}
			l.await("one host to have the addresses", func() bool { return !other.hasAddresses() })
			other.standsBy()
			finishOn(owner, ann, bob)
		})
	}
}

func TestHostsThatDoNotHearEachOtherLeaveOneOwner(t *testing.T) {
	t.Parallel()
	l, old, heir, ann, bob := standing(t, true)
	l.nft(heir.Host, `table ip split {
		chain in { type filter hook input priority 0; ip protocol vrrp drop; }
		chain out { type filter hook output priority 0; ip protocol vrrp drop; }
	}`)
	old.reaches("cluster_fenced_total", 1)
	old.standsBy()
	l.await("the fenced host to give up the addresses", func() bool { return !old.hasAddresses() })
	if old.metric("cluster_takeovers_total") != 1 {
		t.Error("the old owner took the lease back")
	}
	finishOn(heir, ann, bob)

	heir.stop()
	l.await("the fenced host to serve, now that nobody else does", old.ready)
}

func TestAStandbyThatWasCutOffChangesNothing(t *testing.T) {
	t.Parallel()
	l, active, standby, ann, bob := standing(t, false)
	cat, dan := l.conversation("cat", "dan")
	standby.copies(4)
	standby.cutOff()
	standby.reaches("sessions", 4) // it takes itself for the survivor
	cat.hangsUp(dan)
	l.must(cat.off())
	l.must(dan.off())

	standby.reconnect()
	standby.standsBy()
	standby.copies(2)
	if active.metric("cluster_takeovers_total") != 1 {
		t.Error("the owner was disturbed")
	}
	finishOn(active, ann, bob)
}

func TestRedisIsKilledAndComesBackEmpty(t *testing.T) {
	t.Parallel()
	l, active, standby, ann, bob := standing(t, true)
	cat, dan := l.conversation("cat", "dan")
	l.killRedis()
	active.reaches("redis_up", 0)
	if body, ready := active.get("/readyz"); !ready || !strings.Contains(body, "redis: away") {
		t.Errorf("/readyz: %s", body)
	}
	ann.yields(bob)
	bob.yields(ann)
	cat.hangsUp(dan)
	l.must(dan.off())
	eve := l.user("eve")
	eve.calls(uri("cat"), cat)
	if active.metric("redis_pending_records") == 0 {
		t.Error("no records wait")
	}

	// The standby starts afresh too, so all that it gets comes from Redis.
	standby.stop()
	l.startRedis()
	standby.start()
	active.reaches("redis_up", 1)
	active.reaches("redis_pending_records", 0)
	standby.copies(4)
	active.cutOff()
	standby.holds(4, 4)
	cat.hears()
	eve.hangsUp(cat)
	l.must(eve.off())
	l.must(cat.off())
	finishOn(standby, ann, bob)
}

func TestAFailoverWhileRedisIsAwayBringsNoCallBack(t *testing.T) {
	t.Parallel()
	l, active, standby, ann, bob := standing(t, true)
	cat, dan := l.conversation("cat", "dan")
	standby.copies(4)
	l.killRedis()
	cat.hangsUp(dan)
	active.cutOff()
	standby.holds(4, 2)
	bob.hears()
	l.must(cat.off())
	l.must(dan.off())

	l.startRedis()
	l.await("a fencing number", func() bool { return standby.metric("cluster_fence") > active.metric("cluster_fence") })
	active.reconnect()
	active.standsBy()
	active.copies(2)
	finishOn(standby, ann, bob)
}

func TestCallsMoveFromTheEmbeddedStore(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	h, dir := l.loneHost(1), t.TempDir()
	clustered := h.config
	h.config = regexp.MustCompile(`state:\n( .*\n)*`).ReplaceAllString(clustered, "state: {dir: "+dir+"}\n")
	h.serve()
	l.balance(map[int]string{1: open})
	l.startController()
	ann, bob := l.conversation("ann", "bob")

	h.config = clustered
	migrate := func(want string) {
		t.Helper()
		command := h.pocedge("migrate", "-c", h.configFile(), "--from", dir)
		if err := command.Wait(); !strings.Contains(command.Output(), want) || (err == nil) != strings.HasPrefix(want, "moved") {
			t.Fatalf("want %q, got %v: %s", want, err, command.Output())
		}
	}
	migrate("is an edge running?")
	h.stop()
	migrate("moved 3 records")
	migrate("no such file")
	bob.hears() // through the kernel alone
	finishOn(h.serve(), ann, bob)
}
