package cluster

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/node/store"
	"github.com/pocedge/pocedge/internal/testkit/redistest"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/sip"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// process opens a node as a new process would.
func process(t *testing.T, c config.Config) *Node {
	t.Helper()
	n, err := Open(c, slog.New(slog.NewTextHandler(t.Output(), nil)))
	must(t, err)
	t.Cleanup(func() { n.Close() })
	return n
}

func take(t *testing.T, n *Node) (term *Term) {
	t.Helper()
	testenv.Eventually(t, "the lease", func() bool {
		term, _ = n.Take()
		return term != nil
	})
	t.Cleanup(func() { term.Close() })
	return term
}

// write adds the users named, and deletes those with a minus.
func write(t *testing.T, s store.Store, names string) {
	t.Helper()
	changes := store.Changes{}
	for name := range strings.FieldsSeq(names) {
		if gone, deleted := strings.CutPrefix(name, "-"); deleted {
			changes[store.Key(store.UserPrefix+gone)] = nil
		} else {
			changes[store.Key(store.UserPrefix+name)] = []byte(name)
		}
	}
	must(t, s.Write(changes))
}

func (r *records) all() store.Changes {
	all := store.Changes{}
	if r != nil {
		maps.Copy(all, r.busy)
		maps.Copy(all, r.idle)
	}
	return all
}

// stored downloads what Redis has.
func stored(n *Node) (*records, error) {
	var r replica
	l, err := n.keys.readLease()
	if err == nil {
		err = r.reload(n.keys, l)
	}
	return r.records, err
}

func listed(r *records) string {
	records := r.all()
	var names []string
	for _, key := range slices.Sorted(maps.Keys(records)) {
		names = append(names, string(records[key]))
	}
	return strings.Join(names, " ")
}

// inRedis waits until Redis has just these records.
func inRedis(t *testing.T, n *Node, want string) {
	t.Helper()
	testenv.Eventually(t, "Redis to hold "+want, func() bool {
		records, err := stored(n)
		return err == nil && listed(records) == want
	})
}

// follows has a standby follow until its copy has just these records.
func follows(t *testing.T, n *Node, want string) {
	t.Helper()
	testenv.Eventually(t, "the copy to hold "+want, func() bool {
		_, err := n.follow()
		return err == nil && listed(n.replica.records) == want
	})
}

// save waits longer than a node would, as Redis syncs the disk before it answers.
func save(t *testing.T, n *Node) {
	t.Helper()
	must(t, n.keys.client.(*redis.Client).WithTimeout(testenv.Patience).Save(t.Context()).Err())
}

func fenced(t *testing.T, term *Term) {
	t.Helper()
	testenv.Eventually(t, "the old owner to stop", term.ended)
	if err := term.Write(store.Changes{"late": {1}}); !errors.Is(err, errFenced) {
		t.Errorf("a write after the fence: %v", err)
	}
}

func TestAnOldOwnerChangesNothing(t *testing.T) {
	t.Parallel()
	c := redistest.Start(t, "").Config()
	old := take(t, process(t, c))
	write(t, old, "ann bob")
	inRedis(t, old.Node, "ann bob")
	successor := take(t, process(t, c))
	write(t, successor, "-bob")
	fenced(t, old)
	must(t, old.Close())

	// Whatever it had under way meets the fence in Redis itself.
	k, fence, late := old.keys, old.writer.fence, store.Changes{"user/bob": []byte("bob")}
	d := draft{keys: k, fence: fence, version: 1 << 52}
	_, announceErr := k.announce(fence)
	for i, err := range []error{k.write(fence, 0, 1<<52, 2, renewal{}, late), k.writeInParts(fence, 0, 1<<52, late), d.stage(late), d.swap(1), k.release(fence, 0), announceErr} {
		if !isFenced(err) {
			t.Errorf("operation %d: %v", i, err)
		}
	}
	inRedis(t, successor.Node, "ann")
}

func TestTheFencingNumberRisesPastAnEmptyRedis(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, "")
	first, _, err := process(t, server.Config()).claim()
	must(t, err)
	server.Kill()
	server.Restart()
	second, _, err := process(t, server.Config()).claim()
	if err != nil || second <= first {
		t.Errorf("a process that knew nothing got %d after %d, %v", second, first, err)
	}
	server.Kill()
	server.Restart()
	n := process(t, server.Config())
	n.highest = 2 * second // from a Redis whose clock was ahead
	if third, _, err := n.claim(); err != nil || third <= 2*second {
		t.Errorf("got %d after %d, %v", third, 2*second, err)
	}
}

func TestTheOwnerMendsRedis(t *testing.T) {
	t.Parallel()
	ctx := context.Background()
	for name, outage := range map[string]func(s *redistest.Server, n *Node, meanwhile func()){
		"stale": func(s *redistest.Server, _ *Node, meanwhile func()) { s.Kill(); meanwhile(); s.Restart() },
		"frozen": func(s *redistest.Server, _ *Node, meanwhile func()) {
			s.Signal(syscall.SIGSTOP)
			meanwhile()
			s.Signal(syscall.SIGCONT)
		},
		"flushed": func(_ *redistest.Server, n *Node, meanwhile func()) { meanwhile(); n.keys.client.FlushAll(ctx) },
		"evicted": func(_ *redistest.Server, n *Node, meanwhile func()) {
			meanwhile()
			n.keys.client.Del(ctx, n.keys.key("records"))
		},
		"out of memory": func(_ *redistest.Server, n *Node, meanwhile func()) {
			n.keys.client.ConfigSet(ctx, "maxmemory", "1")
			meanwhile()
			n.keys.client.ConfigSet(ctx, "maxmemory", "0")
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := redistest.Start(t, "")
			owner, standby := take(t, process(t, server.Config())), process(t, server.Config())
			write(t, owner, "ann bob cat")
			follows(t, standby, "ann bob cat")
			save(t, owner.Node)
			write(t, owner, "-bob")
			outage(server, owner.Node, func() {
				write(t, owner, "-cat dan eve")
				write(t, owner, "-eve")
			})
			inRedis(t, owner.Node, "ann dan")
			follows(t, standby, "ann dan")
			testenv.Eventually(t, "the directory", func() bool { return len(standby.Find(ctx, []sip.URI{"dan"})) == 1 })
		})
	}
}

func TestAStandbyPrefersItsCopyToAnOlderRedis(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, "")
	owner, standby := take(t, process(t, server.Config())), process(t, server.Config())
	write(t, owner, "ann bob")
	follows(t, standby, "ann bob")
	save(t, owner.Node)
	write(t, owner, "-bob cat")
	follows(t, standby, "ann cat")
	server.Kill()
	owner.Close()
	server.Restart()
	follows(t, standby, "ann cat")
	if successor := take(t, standby); !successor.Doubtful() {
		t.Error("records that Redis lacked are not in doubt")
	}
	inRedis(t, standby, "ann cat")
}

func TestAStandbyThatFellBehindTheLogReadsEverything(t *testing.T) {
	t.Parallel()
	c := redistest.Start(t, "").Config()
	owner, standby := take(t, process(t, c)), process(t, c)
	write(t, owner, "ann bob")
	follows(t, standby, "ann bob")
	write(t, owner, "-bob")
	write(t, owner, "cat")
	inRedis(t, standby, "ann cat")
	must(t, owner.keys.client.XTrimMaxLen(t.Context(), owner.keys.key("log"), 1).Err())
	follows(t, standby, "ann cat")
}

func TestOnlyAFreshLeaseShowsTheRecordsInSync(t *testing.T) {
	for l, want := range map[lease]bool{
		{state: current, age: renewInterval}: true, {state: released, age: renewInterval}: true,
		{state: current, age: syncWindow}: false, {state: current, age: -renewInterval}: false, {state: "behind"}: false, {}: false,
	} {
		if l.inSync() != want {
			t.Errorf("%+v: want %t", l, want)
		}
	}
}

func TestTheDirectoryNamesTheLatestNodeFirst(t *testing.T) {
	t.Parallel()
	c := redistest.Start(t, "").Config()
	one := take(t, process(t, c))
	c.Core.SIP = []sip.Endpoint{{Transport: sip.TCP, Addr: netip.MustParseAddrPort("127.0.0.2:5060")}}
	two := take(t, process(t, c))
	finds := func(want string, names ...sip.URI) {
		t.Helper()
		testenv.Eventually(t, "the directory to say "+want, func() bool {
			nodes, err := one.lookUp(t.Context(), names)
			return err == nil && fmt.Sprint(nodes) == want
		})
	}
	write(t, one, "ann")
	finds("[udp://127.0.0.1:5062]", "nobody", "ann")
	write(t, two, "ann")
	finds("[tcp://127.0.0.2:5060 udp://127.0.0.1:5062]", "ann")
	write(t, one, "-ann")
	write(t, two, "-ann")
	finds("[]", "ann")
	testenv.Eventually(t, "the nodes to meet", func() bool { return one.IsPeer(netip.MustParseAddr("127.0.0.2")) })
	if one.IsPeer(netip.MustParseAddr("127.0.0.3")) {
		t.Error("a stranger is a peer")
	}
}

func TestMigrateLeavesANodeWithRecordsAlone(t *testing.T) {
	t.Parallel()
	c, dir := redistest.Start(t, "").Config(), t.TempDir()
	file, err := store.OpenFile(dir)
	must(t, err)
	write(t, file, "old")
	must(t, file.Close())
	owner := take(t, process(t, c))
	write(t, owner, "ann")
	inRedis(t, owner.Node, "ann")
	if _, err := Migrate(c, dir); err == nil || !strings.Contains(err.Error(), "1 records already") {
		t.Errorf("got %v", err)
	}
	write(t, owner, "bob")
	inRedis(t, owner.Node, "ann bob")
}

// A silent Redis keeps the commands that their senders gave up on, and runs them when it wakes.
func TestARenewalThatArrivesLateDoesNotShowTheRecordsInSync(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, "")
	owner := take(t, process(t, server.Config()))
	write(t, owner, "ann bob")
	inRedis(t, owner.Node, "ann bob")
	server.Signal(syscall.SIGSTOP)
	testenv.Eventually(t, "a renewal to go unanswered", func() bool { return owner.status.failure() != nil })
	write(t, owner, "-bob")
	owner.Close()
	server.Signal(syscall.SIGCONT)
	if successor := take(t, process(t, server.Config())); listed(successor.replica.records) != "ann" && !successor.Doubtful() {
		t.Error("a record that its owner had deleted is back, and not in doubt")
	}
}

func TestAClaimThatArrivesLateFencesNobody(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, "")
	owner, standby := take(t, process(t, server.Config())), process(t, server.Config())
	write(t, owner, "ann")
	inRedis(t, owner.Node, "ann")
	owner.Close()
	follows(t, standby, "ann")
	server.Signal(syscall.SIGSTOP)
	successor := take(t, standby)
	write(t, successor, "bob")
	if _, err := standby.keys.readLease(); err == nil {
		t.Fatal("Redis answers while it is stopped")
	}
	server.Signal(syscall.SIGCONT)
	testenv.Eventually(t, "the successor to catch up or stop", func() bool { return successor.CaughtUp() || successor.ended() })
	if successor.ended() {
		t.Fatal("the successor took its own claim for another owner's")
	}
	inRedis(t, standby, "ann bob")
}
