package cluster

import (
	"flag"
	"strings"
	"testing"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

var formatOne = flag.String("format1", "", "the path of a pocedge that stores format 1, for the tests of an upgrade")

func needFormatOne(t *testing.T) {
	if *formatOne == "" {
		t.Skip("it needs -format1, since a release can be built only from the history")
	}
	t.Parallel()
}

// handOver stops an owner, as an upgrade does, and waits until the other host serves.
func (h *host) handOver(heir *host) {
	h.lab.Helper()
	h.stop()
	h.lab.await(heir.name+" to serve", heir.ready)
}

func TestAPairIsUpgradedOneHostAtATime(t *testing.T) {
	needFormatOne(t)
	l := newLab(t)
	l.patient = true
	first, second := l.newHost(1), l.newHost(1)
	first.program = *formatOne
	first.start()
	second.start()
	first.keepAlive()
	l.await("the first owner", first.ready)
	l.balance(map[int]string{1: open})
	second.guard()
	l.startController()
	ann, bob := l.conversation("ann", "bob")
	cat, dan := l.user("cat"), l.user("dan")
	second.reaches("cluster_records", 4)

	first.handOver(second)
	second.holds(4, 2)
	bob.hears()
	ann.yields(bob)
	cat.calls(uri("dan"), dan)
	cat.hangsUp(dan)
	if old := first.pocedge("serve", "-c", first.configFile()); old.Wait() == nil || !strings.Contains(old.Output(), "newer release") {
		t.Errorf("the old release, started again, says: %s", old.Output())
	}

	first.program = testenv.Binary(l)
	first.start()
	first.copies(4)
	second.handOver(first)
	first.holds(4, 2)
	bob.yields(ann)
	dan.calls(uri("cat"), cat)
	dan.hangsUp(cat)
	l.must(cat.off())
	l.must(dan.off())
	finishOn(first, ann, bob)
}

func TestAnOldStandbyDoesNotTakeOverWhatItCannotRead(t *testing.T) {
	needFormatOne(t)
	l := newLab(t)
	l.patient = true
	owner, old := l.newHost(1), l.newHost(1)
	old.program = *formatOne
	old.start()
	owner.start()
	owner.keepAlive()
	l.await("the first owner", owner.ready)
	l.balance(map[int]string{1: open})
	old.guard()
	l.startController()
	ann, bob := l.conversation("ann", "bob")
	old.edge.Await("from a newer release")

	owner.stop()
	l.await("the addresses to move", old.hasAddresses)
	if body, ready := old.get("/readyz"); ready || !strings.Contains(body, "format 2, from a newer release") {
		t.Errorf("the old standby's /readyz: %s", body)
	}
	owner.start() // by now the old one has tried
	if old.metric("cluster_takeovers_total") != 0 {
		t.Error("the old standby took over")
	}
	old.stop()
	finishOn(owner, ann, bob)
}

func TestNodesOfBothReleasesShareTheDirectory(t *testing.T) {
	needFormatOne(t)
	for name, oldNode := range map[string]int{"the old node looks up": 1, "the new node looks up": 2} {
		t.Run(name, func(t *testing.T) {
			l := newLab(t)
			nodes := map[int]*host{1: l.loneHost(1), 2: l.loneHost(2)}
			nodes[oldNode].program = *formatOne
			one, two := nodes[1].serve(), nodes[2].serve()
			one.reaches("cluster_peers", 1)
			two.reaches("cluster_peers", 1)
			l.startController()
			l.balance(map[int]string{1: open})
			ann := l.user("ann")
			l.balance(map[int]string{1: closed, 2: open})
			bob := l.user("bob")
			ann.calls(crew, bob)
			two.holds(1, 1)
			ann.yields(bob)
			ann.hangsUp(bob)
			one.reaches(`directory_lookups_total{result="found"}`, 1)
		})
	}
}
