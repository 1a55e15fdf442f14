package store_test

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/pocedge/pocedge/internal/node/cluster"
	"github.com/pocedge/pocedge/internal/node/store"
	"github.com/pocedge/pocedge/internal/testkit/redistest"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

// opener opens one store, each time as a new process would.
type opener func() (store.Store, error)

var kinds = map[string]func(*testing.T) opener{
	"file": func(t *testing.T) opener {
		dir := t.TempDir()
		return func() (store.Store, error) { return store.OpenFile(dir) }
	},
	"redis": func(t *testing.T) opener {
		c := redistest.Start(t, "").Config()
		return func() (store.Store, error) {
			node, err := cluster.Open(c, slog.New(slog.DiscardHandler))
			if err != nil {
				return nil, err
			}
			t.Cleanup(func() { node.Close() })
			var term *cluster.Term
			testenv.Eventually(t, "the lease", func() bool { // as a node does while Redis seems away
				term, _ = node.Take()
				return term != nil
			})
			return patient{term, t}, nil
		}
	},
}

// patient waits for a Redis that a loaded machine has made seem away.
type patient struct {
	*cluster.Term
	t *testing.T
}

func (p patient) Close() error {
	testenv.Eventually(p.t, "Redis to catch up", p.CaughtUp)
	return p.Term.Close()
}

func TestEveryStore(t *testing.T) {
	many, none := store.Changes{}, store.Changes{}
	for i := range 3000 {
		key := store.Key(fmt.Sprint(store.UserPrefix, i))
		many[key], none[key] = []byte(key), nil
	}
	odd := store.Changes{"user/sip:é *{}\r\n\x00": {0, 0xff, '\r', '\n'}, "empty": {}, "=": []byte("="), "large": bytes.Repeat([]byte("x"), 1<<20)}
	for name, c := range map[string]struct {
		writes []store.Changes
		want   store.Changes
	}{
		"starts empty":           {nil, store.Changes{}},
		"takes an empty write":   {[]store.Changes{{}}, store.Changes{}},
		"keeps the latest value": {[]store.Changes{{"a": {1}, "b": {2}}, {"a": {3}}}, store.Changes{"a": {3}, "b": {2}}},
		"deletes":                {[]store.Changes{{"a": {1}, "b": {2}}, {"a": nil, "absent": nil}}, store.Changes{"b": {2}}},
		"takes any bytes":        {[]store.Changes{odd}, odd},
		"takes a large group":    {[]store.Changes{many}, many},
		"ends empty":             {[]store.Changes{many, none}, store.Changes{}},
	} {
		eachKind(t, name, func(t *testing.T, open opener) {
			for _, writes := range [][]store.Changes{c.writes, nil} { // and again after a restart
				s, err := open()
				check(t, err)
				for _, changes := range writes {
					check(t, s.Write(changes))
				}
				got := store.Changes{}
				check(t, s.Load(func(key store.Key, value []byte) error {
					got[key] = append([]byte{}, value...)
					return nil
				}))
				check(t, s.LoadIdle(func(key store.Key, value []byte) error {
					got[key] = value
					return nil
				}))
				if !cmp.Equal(c.want, got, cmp.Comparer(bytes.Equal)) {
					t.Errorf("got %d records, want %d: %.200q", len(got), len(c.want), got["a"])
				}
				check(t, s.Close())
			}
		})
	}
	eachKind(t, "tells idle records from the others", testKinds)
	eachKind(t, "takes writes while it loads the idle records", testLoadIdleDuringWrites)
	eachKind(t, "stops a load at an error", func(t *testing.T, open opener) {
		s, err := open()
		check(t, err)
		buffer, enough, visits := []byte("kept"), errors.New("enough"), 0
		check(t, s.Write(store.Changes{"a": buffer, "b": buffer}))
		err = s.Load(func(_ store.Key, value []byte) error {
			if visits++; string(value) != "kept" {
				t.Errorf("got %q", value)
			}
			return enough
		})
		if !errors.Is(err, enough) || visits != 1 {
			t.Errorf("got %v after %d visits", err, visits)
		}
		check(t, s.Close())
		if s.Write(store.Changes{"late": {1}}) == nil {
			t.Error("a closed store took a write")
		}
	})
}

func idle(text string) []byte { return append([]byte{store.IdleMark}, text...) }

func testKinds(t *testing.T, open opener) {
	for _, step := range []struct{ write, busy, idle store.Changes }{
		{store.Changes{"a": idle("1"), "b": {1}, "c": idle("3")}, store.Changes{"b": {1}}, store.Changes{"a": idle("1"), "c": idle("3")}},
		{store.Changes{"a": {1}, "b": idle("2"), "c": nil}, store.Changes{"a": {1}}, store.Changes{"b": idle("2")}},
	} {
		for _, changes := range []store.Changes{step.write, {}} { // and again after a restart
			s, err := open()
			check(t, err)
			check(t, s.Write(changes))
			busy, loaded, asked := store.Changes{}, store.Changes{}, store.Changes{}
			check(t, s.Load(func(key store.Key, value []byte) error {
				busy[key] = bytes.Clone(value)
				return nil
			}))
			check(t, s.LoadIdle(func(key store.Key, value []byte) error {
				loaded[key] = value
				return nil
			}))
			for key := range step.write {
				value, err := s.Idle(key)
				if check(t, err); value != nil {
					asked[key] = value
				}
			}
			check(t, s.Close())
			if diff := cmp.Diff([]store.Changes{step.busy, step.idle, step.idle}, []store.Changes{busy, loaded, asked}); diff != "" {
				t.Error(diff)
			}
		}
	}
}

func testLoadIdleDuringWrites(t *testing.T, open opener) {
	const count = 2000
	group := func(name string) store.Changes {
		changes := store.Changes{}
		for i := range count {
			changes[store.Key(fmt.Sprint(i, name))] = idle(strings.Repeat(name, 100))
		}
		return changes
	}
	s, err := open()
	check(t, err)
	check(t, s.Write(group("old")))
	check(t, s.Close())
	s, err = open()
	check(t, err)
	check(t, s.Write(group("recent")))
	visits, turn := map[store.Key]int{}, 0
	check(t, s.LoadIdle(func(key store.Key, _ []byte) error {
		if visits[key]++; len(visits)%1000 == 1 && turn < 4 { // enough for checkpoints, and for maps to grow
			turn++
			return s.Write(group(fmt.Sprint("/new", turn)))
		}
		return nil
	}))
	for _, name := range []string{"old", "recent"} {
		for key := range group(name) {
			if visits[key] != 1 {
				t.Fatalf("%s was visited %d times", key, visits[key])
			}
		}
	}
	check(t, s.Close())
}

func eachKind(t *testing.T, name string, test func(*testing.T, opener)) {
	for kind, prepare := range kinds {
		t.Run(kind+" "+name, func(t *testing.T) {
			t.Parallel()
			test(t, prepare(t))
		})
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
