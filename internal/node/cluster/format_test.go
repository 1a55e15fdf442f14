package cluster

import (
	"bytes"
	_ "embed"
	"errors"
	"maps"
	"os"
	"strings"
	"testing"

	"github.com/pocedge/pocedge/internal/node/store"
	"github.com/pocedge/pocedge/internal/testkit/redistest"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

// firstScript is the script that wrote format 1, as it was released. It is never changed.
//
//go:embed testdata/format1/node.lua
var firstScript string

// firstRelease runs an operation as a process of that release does.
func firstRelease(t *testing.T, k keyspace, operation string, args ...any) ([]string, error) {
	keys := []string{k.key("lease"), k.key("records"), k.key("log"), k.key("draft"), "pocedge:nodes"}
	return k.client.Eval(t.Context(), firstScript, keys, append([]any{operation, k.node, 1, "user/", "pocedge:"}, args...)...).StringSlice()
}

// sample returns the folder of a copy of a format's sample store, and its records.
func sample(t *testing.T, format string) (string, store.Changes) {
	dir, records := t.TempDir(), newRecords()
	must(t, os.CopyFS(dir, os.DirFS("../../edge/testdata/format"+format)))
	file, err := store.OpenFile(dir)
	must(t, err)
	keep := func(key store.Key, value []byte) error {
		records.apply(store.Changes{key: bytes.Clone(value)})
		return nil
	}
	must(t, errors.Join(file.Load(keep), file.LoadIdle(keep), file.Close()))
	return dir, records.all()
}

func TestANodeOfFormatOneIsUpgradedByATakeOver(t *testing.T) {
	t.Parallel()
	standby := process(t, redistest.Start(t, "").Config())
	k := standby.keys
	_, want := sample(t, "1")
	var reply []string
	testenv.Eventually(t, "the old release's claim", func() bool {
		_, _ = k.readLease() // sets the clock
		reply, _ = firstRelease(t, k, "claim", 0, int64(k.clock.now()))
		return len(reply) > 1
	})
	fence, count := int64(parseSerial(reply[1])), int64(0)
	for key, value := range want {
		count++
		_, err := firstRelease(t, k, "write", fence, 0, fence+count, count, int64(k.clock.now()), 1, string(key), "="+string(value))
		must(t, err) // so the new standby has left the format as it was
		_, err = standby.follow()
		must(t, err)
	}

	owner := take(t, standby)
	if !maps.EqualFunc(owner.records.busy, want, bytes.Equal) || len(want) == 0 {
		t.Errorf("the new owner has %d of %d records", len(owner.records.busy), len(want))
	}
	for _, operation := range []string{"look", "changes", "claim", "write"} {
		if _, err := firstRelease(t, k, operation, fence, int64(k.clock.now())); !isNewer(err) || !strings.Contains(err.Error(), "format 2") {
			t.Errorf("the old release's %s: %v", operation, err)
		}
	}
}

func TestAStandbyThatHasMetANewerFormatNeverServesItsCopy(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, "")
	owner, standby := take(t, process(t, server.Config())), process(t, server.Config())
	write(t, owner, "ann")
	follows(t, standby, "ann")
	must(t, owner.Close())
	must(t, standby.keys.client.HSet(t.Context(), standby.keys.key("lease"), "format", store.Format+1).Err())
	if _, err := standby.follow(); !isNewer(err) || !strings.Contains(standby.Detail(), "newer release") {
		t.Errorf("got %v, and %s", err, standby.Detail())
	}
	server.Kill()
	if term, err := standby.Take(); err == nil {
		term.Close()
		t.Error("it took over while Redis was away")
	}
}

func TestMigrateMovesBothKindsAndWhatIsInTheLog(t *testing.T) {
	t.Parallel()
	dir, want := sample(t, "1")
	file, err := store.OpenFile(dir)
	must(t, err)
	defer file.Close()
	idle := users(0, 1200, true)
	must(t, file.Write(idle))
	maps.Copy(want, idle)
	crashed := t.TempDir()
	must(t, os.CopyFS(crashed, os.DirFS(dir)))

	c := redistest.Start(t, "").Config()
	count, err := Migrate(c, crashed)
	must(t, err)
	if got := take(t, process(t, c)).records; count != len(want) || len(got.idle) != len(idle) || !maps.EqualFunc(got.all(), want, bytes.Equal) {
		t.Errorf("it counted %d and moved %d records of %d", count, got.count(), len(want))
	}
	if left, _ := os.ReadDir(crashed); len(left) != 1 || left[0].Name() != "state.db.migrated" {
		t.Errorf("it left %v", left)
	}
}

func TestTheSampleOfFormatTwoComesBackFromRedis(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, "")
	_, want := sample(t, "2")
	owner := take(t, process(t, server.Config()))
	must(t, errors.Join(owner.Write(want), owner.Close()))

	next, got, idle := take(t, process(t, server.Config())), store.Changes{}, 0
	keep := func(key store.Key, value []byte) error {
		if got[key] = bytes.Clone(value); store.IsIdle(value) {
			idle++
		}
		return nil
	}
	must(t, errors.Join(next.Load(keep), next.LoadIdle(keep)))
	if !maps.EqualFunc(got, want, bytes.Equal) || idle != 1 {
		t.Errorf("got %d of %d records, %d of them idle", len(got), len(want), idle)
	}
}
