package store

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"
	"go.etcd.io/bbolt"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func contents(t *testing.T, s Store) Changes {
	t.Helper()
	all := Changes{}
	must(t, errors.Join(s.Load(keepIn(all)), s.LoadIdle(keepIn(all))))
	return all
}

func keepIn(all Changes) func(Key, []byte) error {
	return func(key Key, value []byte) error {
		all[key] = bytes.Clone(value)
		return nil
	}
}

// filled makes a closed store of many pages.
func filled(t *testing.T) (dir string, records Changes) {
	dir, records = t.TempDir(), Changes{}
	for i := range 100 {
		records[Key(fmt.Sprint("user/", i))] = append([]byte{IdleMark * byte(i%2)}, strings.Repeat(fmt.Sprint("value ", i), 50)...)
	}
	s, err := OpenFile(dir)
	must(t, err)
	must(t, s.Write(records))
	must(t, s.Close())
	return dir, records
}

func TestAStoreThatCannotBeTrustedIsLeftAlone(t *testing.T) {
	for cause, spoil := range map[string]func(path string, data []byte) error{
		"the file is empty": func(path string, _ []byte) error { return os.Truncate(path, 0) },
		"cut short":         func(path string, _ []byte) error { return os.Truncate(path, 5*4096) },
		"invalid database":  func(path string, _ []byte) error { return os.WriteFile(path, bytes.Repeat([]byte("text"), 9000), 0) },
		"fails its checksum": func(path string, data []byte) error {
			return os.WriteFile(path, bytes.ReplaceAll(data, []byte("value 42"), []byte("value 43")), 0)
		},
		"newer release, in format 3": func(path string, _ []byte) error {
			db, err := bbolt.Open(path, 0, nil)
			must(t, err)
			return errors.Join(db.Update(func(tx *bbolt.Tx) error { return tx.Bucket(metaBucket).Put(formatKey, []byte("3")) }), db.Close())
		},
		"locked": func(path string, _ []byte) error {
			holder, err := OpenFile(filepath.Dir(path))
			t.Cleanup(func() { holder.Close() })
			return err
		},
	} {
		dir, _ := filled(t)
		path := filepath.Join(dir, FileName)
		data, _ := os.ReadFile(path)
		must(t, spoil(path, data))
		before, _ := os.ReadFile(path)
		_, err := OpenFile(dir)
		if after, _ := os.ReadFile(path); err == nil || !strings.Contains(err.Error(), cause) || !strings.Contains(err.Error(), path) || !bytes.Equal(before, after) {
			t.Errorf("want %q and an untouched file, got %v", cause, err)
		}
	}
}

func TestASpoiltPageIsAnErrorOrDoesNoHarm(t *testing.T) {
	dir, want := filled(t)
	path := filepath.Join(dir, FileName)
	whole, _ := os.ReadFile(path)
	random, refused := rand.NewChaCha8([32]byte{}), 0
	for page := range 30 {
		for _, skip := range []int{0, 16} { // with its header, and without
			spoilt := bytes.Clone(whole)
			_, _ = random.Read(spoilt[page*4096+skip : (page+1)*4096])
			must(t, os.WriteFile(path, spoilt, 0))
			for _, l := range []limits{defaultLimits, tight} { // verified at once, and later
				got := Changes{}
				s, err := openFile(dir, l)
				if err == nil {
					err = errors.Join(s.Load(keepIn(got)), s.LoadIdle(keepIn(got)), s.Close())
				}
				if err != nil {
					refused++
				}
				if now, _ := os.ReadFile(path); !bytes.Equal(now, spoilt) || err == nil && !cmp.Equal(want, got) || err != nil && !errors.Is(err, errDamaged) {
					t.Errorf("page %d was spoilt unnoticed, or the file was changed: %v", page, err)
				}
			}
		}
	}
	if refused < 40 {
		t.Errorf("only %d spoilt stores were refused", refused)
	}
}

func TestAFullDiskFailsAWriteAndKeepsTheRest(t *testing.T) {
	testenv.NeedRoot(t)
	dir := t.TempDir()
	must(t, syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=256k"))
	defer func() { must(t, syscall.Unmount(dir, syscall.MNT_DETACH)) }()
	s, err := OpenFile(dir)
	must(t, err)
	must(t, s.Write(Changes{"kept": []byte("1")}))
	if err := s.Write(Changes{"kept": nil, "large": make([]byte, 1<<20)}); err == nil || !strings.Contains(err.Error(), "no space left") {
		t.Errorf("got %v", err)
	}
	must(t, s.Write(Changes{"later": []byte("2")}))
	must(t, s.Close())
	s, err = OpenFile(dir)
	must(t, err)
	defer s.Close()
	if diff := cmp.Diff(Changes{"kept": []byte("1"), "later": []byte("2")}, contents(t, s)); diff != "" {
		t.Error(diff)
	}
}

// settle waits until no checkpoint is due.
func settle(t testing.TB, f *file) {
	t.Helper()
	<-f.verified
	testenv.Eventually(t, "the checkpoints", func() bool {
		f.writing.Lock()
		defer f.writing.Unlock()
		f.mu.Lock()
		defer f.mu.Unlock()
		return f.frozen == nil && f.log.end < f.checkpoint
	})
}

func TestACheckpointWaitsForABurstUntilTheLogIsLong(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := open(t, t.TempDir(), limits{checkpoint: 2 * block, respite: 5 * block, pace: 1 << 30, refuse: 1 << 30})
		<-f.verified
		movedAfter := func(writes int) (moved int) {
			for range writes {
				burst := Changes{}
				for i := range burstRecords {
					burst[Key(fmt.Sprint(i))] = []byte("1")
				}
				must(t, f.Write(burst))
				synctest.Wait()
			}
			f.report(func() { moved = f.moved / burstRecords })
			return moved
		}
		got := []int{movedAfter(4), movedAfter(1), movedAfter(2)}
		time.Sleep(burstGap) // of the bubble
		synctest.Wait()
		if got = append(got, movedAfter(0)); !slices.Equal(got, []int{0, 1, 1, 2}) {
			t.Errorf("checkpoints: %v", got)
		}
	})
}
