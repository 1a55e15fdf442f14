package cluster

import (
	"bytes"
	"context"
	"flag"
	"fmt"
	"maps"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/pocedge/pocedge/internal/node/store"
	"github.com/pocedge/pocedge/internal/testkit/redistest"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/sip"
)

var nodeRecords = flag.Int("records", 12_000, "how many records the tests of a large node have")

func userName(i int) sip.URI { return sip.URI(fmt.Sprintf("sip:%d@poc.example", i)) }

func userKey(i int) store.Key { return store.Key(store.UserPrefix + userName(i)) }

// users returns records of the usual size of their kind, for the numbers from first up to end.
func users(first, end int, idle bool) store.Changes {
	changes := store.Changes{}
	for i := first; i < end; i++ {
		if changes[userKey(i)] = fmt.Appendf(nil, "%1500d", i); idle {
			changes[userKey(i)] = fmt.Appendf(nil, "%c%499d", store.IdleMark, i)
		}
	}
	return changes
}

// largeNode returns an owner whose records Redis has.
func largeNode(t *testing.T, server *redistest.Server) *Term {
	owner := take(t, process(t, server.Config()))
	for first := 0; first < *nodeRecords; first += 4000 {
		must(t, owner.Write(users(first, min(first+4000, *nodeRecords), true)))
		testenv.Eventually(t, "Redis to catch up", owner.CaughtUp)
	}
	return owner
}

// agrees has a standby follow until it has the owner's records. No write is under way.
func agrees(t *testing.T, standby *Node, owner *Term) {
	t.Helper()
	testenv.Eventually(t, "the standby to have the owner's records", func() bool {
		_, err := standby.follow()
		ours, theirs := standby.replica.records, owner.records
		return err == nil && owner.CaughtUp() && maps.EqualFunc(ours.busy, theirs.busy, bytes.Equal) && maps.EqualFunc(ours.idle, theirs.idle, bytes.Equal)
	})
}

func (n *Node) rewrites() (count int) {
	n.status.update(func(s *status) { count = s.rewrites })
	return count
}

// afterCommand calls a function after each command of a client, with its name or that of the script's operation.
type afterCommand func(name string)

func (afterCommand) DialHook(next redis.DialHook) redis.DialHook { return next }

func (afterCommand) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return next
}

func (after afterCommand) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		err, name := next(ctx, cmd), cmd.Name()
		if strings.HasPrefix(name, "eval") {
			name = cmd.Args()[10].(string)
		}
		after(name)
		return err
	}
}

func TestALargeWriteReachesTheStandbyAndTheDirectory(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, "")
	owner, standby := largeNode(t, server), process(t, server.Config())
	agrees(t, standby, owner)
	group := users(0, 10_000, false)
	group[userKey(10_000)] = nil
	must(t, owner.Write(group))
	agrees(t, standby, owner)
	if owner.rewrites() != 0 {
		t.Error("all was rewritten")
	}
	for i, want := range map[int]int{0: 1, 9999: 1, 10_000: 0} {
		nodes, err := standby.lookUp(t.Context(), []sip.URI{userName(i)})
		if life := standby.keys.client.TTL(t.Context(), keyPrefix+string(userKey(i))).Val(); err != nil || len(nodes) != want || (life > 0) != (want > 0) {
			t.Errorf("user %d is at %v for %s, %v", i, nodes, life, err)
		}
	}
}

func TestALargeWriteIsWholeOrAbsentWhereverItsOwnerDies(t *testing.T) {
	t.Parallel()
	c := redistest.Start(t, "").Config()
	const parts = 3
	for steps := 1; steps <= 2*parts+1; steps++ {
		old, standby := take(t, process(t, c)), process(t, c)
		must(t, old.Write(users(0, parts*partRecords, true)))
		agrees(t, standby, old)
		must(t, old.Close())

		dying, left := process(t, c).keys, steps
		dying.client.AddHook(afterCommand(func(string) {
			if left--; left == 0 {
				dying.client.Close()
			}
		}))
		_ = dying.writeInParts(old.writer.fence, old.replica.version, old.highest+parts, users(0, parts*partRecords, false))
		_, err := standby.follow()
		must(t, err)
		followed := len(standby.replica.records.busy)
		heir := take(t, standby)
		if taken := len(heir.records.busy); followed%(parts*partRecords) != 0 || taken%(parts*partRecords) != 0 || (taken > 0) != (steps > parts) {
			t.Errorf("after %d steps the standby had %d of the records, and took over with %d", steps, followed, taken)
		}
		must(t, heir.Close())
	}
}

func TestAPartThatRedisLosesIsNoticed(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, "")
	n, standby := process(t, server.Config()), process(t, server.Config())
	var armed atomic.Bool
	n.keys.client.AddHook(afterCommand(func(name string) {
		if name == "queue" && armed.Swap(false) {
			n.keys.client.Del(t.Context(), n.keys.key("queue"))
		}
	}))
	owner := take(t, n)
	must(t, owner.Write(users(0, 2000, true)))
	agrees(t, standby, owner)
	armed.Store(true)
	must(t, owner.Write(users(0, 2000, false))) // the number of records stays the same
	agrees(t, standby, owner)
}

func TestADownloadOutlastsTheLog(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, "")
	owner, standby := largeNode(t, server), process(t, server.Config())
	scans := 0
	standby.keys.client.AddHook(afterCommand(func(name string) {
		if name == "hscan" {
			scans++
			must(t, owner.Write(store.Changes{userKey(scans): nil, userKey(-scans): {1}}))
			must(t, owner.keys.client.XTrimMaxLen(t.Context(), owner.keys.key("log"), scansPerFollow+1).Err())
		}
	}))
	agrees(t, standby, owner)
	if most := *nodeRecords / partRecords * 3 / 2; scans <= scansPerFollow+1 || scans > most {
		t.Errorf("%d scans, want one download that is longer than the log", scans)
	}
}

func TestWritesGoOnWhileAllIsRewritten(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, "")
	old, n := largeNode(t, server), process(t, server.Config())
	agrees(t, n, old)
	must(t, old.Close())
	must(t, n.keys.client.FlushAllAsync(t.Context()).Err())
	staged, resume := make(chan struct{}), make(chan struct{})
	stages := 0
	n.keys.client.AddHook(afterCommand(func(name string) {
		if name == "stage" {
			if stages++; stages == 10 {
				close(staged)
				<-resume
			}
		}
	}))
	owner := take(t, n)
	<-staged
	changes := users(0, 1500, false)
	for i := range 1500 {
		changes[userKey(1500+i)], changes[userKey(-1-i)] = nil, []byte{store.IdleMark}
	}
	must(t, owner.Write(changes))
	owner.mu.Lock()
	waits := owner.syncUntil.After(time.Now())
	owner.mu.Unlock()
	if close(resume); waits {
		t.Error("writes wait for the rewrite")
	}
	agrees(t, process(t, server.Config()), owner)
	if owner.rewrites() != 1 {
		t.Errorf("%d rewrites", owner.rewrites())
	}
}

// It is not parallel, since it counts all that the process allocates.
func TestATakeOverCopiesNoIdleRecord(t *testing.T) {
	server := redistest.Start(t, "")
	old, standby := largeNode(t, server), process(t, server.Config())
	write(t, old, "ann")
	agrees(t, standby, old)
	must(t, old.Close())
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	owner, visits := take(t, standby), 0
	must(t, owner.Load(func(store.Key, []byte) error {
		visits++
		return nil
	}))
	runtime.ReadMemStats(&after)
	if allocated := after.TotalAlloc - before.TotalAlloc; visits != 1 || allocated > 200<<10 {
		t.Errorf("%d records were loaded, and %d bytes allocated", visits, allocated)
	}
	value := []byte{store.IdleMark}
	must(t, owner.Write(store.Changes{"shared": value}))
	if kept, _ := owner.Idle("shared"); &kept[0] != &value[0] {
		t.Error("the replica has a copy of its own")
	}
}
