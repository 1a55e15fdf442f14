package journal

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pocedge/pocedge/internal/node/store"
	"github.com/pocedge/pocedge/internal/observe/charging"
	"github.com/pocedge/pocedge/internal/testkit/testclock"
	"github.com/pocedge/pocedge/sip"
)

var errDiskFull = errors.New("disk full")

const (
	cannotStore = `ERROR "cannot store the state; new work is refused and standing calls go on" error="disk full"`
	storedAgain = `INFO "the state is stored again"`
)

// rig is a journal whose store, charging file, log and messages write one transcript.
type rig struct {
	*testing.T
	*Journal
	loop   *sip.Loop
	clock  *testclock.Clock
	closed chan struct{}
	users  map[sip.URI][]byte
	disk   *disk
	file   *file
	sink   charging.Sink

	mu    sync.Mutex
	lines []string
}

// run gives a test a bubble, in which waiting for all goroutines to rest takes no time.
func run(t *testing.T, test func(*rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{T: t, clock: testclock.New(), closed: make(chan struct{}), users: map[sip.URI][]byte{}}
		r.disk, r.file = &disk{rig: r}, &file{rig: r}
		log := slog.New(slog.NewTextHandler(logLines{r}, nil))
		r.loop = sip.NewLoop(r.clock, log)
		defer r.loop.Close()
		r.Journal = New(Config{Store: r.disk, Loop: r.loop, Log: log, Closed: r.closed, Record: func(id sip.URI) []byte { return r.users[id] }})
		test(r)
		r.expect()
	})
}

func (r *rig) say(words ...string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.lines = append(r.lines, strings.Join(words, " "))
}

// expect compares all that has happened since it was last called.
func (r *rig) expect(want ...string) {
	r.Helper()
	synctest.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	if !slices.Equal(r.lines, want) {
		r.Errorf("got  %q\nwant %q", r.lines, want)
	}
	r.lines = nil
}

// expectInAnyOrder is for what different goroutines do.
func (r *rig) expectInAnyOrder(want ...string) {
	r.Helper()
	synctest.Wait()
	slices.Sort(r.lines)
	slices.Sort(want)
	r.expect(want...)
}

// event runs steps as one event of the loop, and waits for all that follows.
func (r *rig) event(steps ...func()) {
	r.loop.Do(func() {
		for _, step := range steps {
			step()
		}
	})
	synctest.Wait()
}

func (r *rig) advance(d time.Duration) { r.clock.Advance(d, synctest.Wait) }

func (r *rig) set(id sip.URI, record string) func() {
	return func() { r.users[id] = []byte(record); r.Touch(id) }
}

func (r *rig) remove(id sip.URI) func() { return func() { delete(r.users, id); r.Touch(id) } }

func (r *rig) send(message string) func() {
	return func() { r.Commit(func(stored bool) { r.say(message, fmt.Sprint(stored)) }) }
}

// charge ends calls whose ids are digits, which are also the order of their ends.
func (r *rig) charge(ids ...string) func() {
	return func() {
		for _, id := range ids {
			r.sink.Append(charging.Record{ID: id, Ended: time.Unix(int64(id[0]), 0), Line: []byte("line")})
		}
	}
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

type logLines struct{ *rig }

func (l logLines) Write(line []byte) (int, error) {
	_, text, _ := strings.Cut(string(line), "level=")
	l.say(strings.Replace(strings.TrimSpace(text), "msg=", "", 1))
	return len(line), nil
}

type disk struct {
	rig     *rig
	records map[store.Key]string // for Load
	slow    chan struct{}        // unless nil, each write waits for it
	results []error              // of the next writes
}

func (d *disk) Load(visit func(store.Key, []byte) error) error {
	for key, record := range d.records {
		value := []byte(record)
		if err := visit(key, value); err != nil {
			return err
		}
		clear(value)
	}
	return nil
}

func (d *disk) Idle(store.Key) ([]byte, error) { return nil, nil }

func (d *disk) LoadIdle(func(store.Key, []byte) error) error { return nil }

func (d *disk) Write(changes store.Changes) (err error) {
	words := []string{"write"}
	for _, key := range slices.Sorted(maps.Keys(changes)) {
		if value := changes[key]; value == nil {
			words = append(words, "-"+string(key))
		} else {
			words = append(words, string(key)+"="+string(value))
		}
	}
	if d.rig.say(words...); d.slow != nil {
		<-d.slow
	}
	if len(d.results) > 0 {
		err, d.results = d.results[0], d.results[1:]
	}
	return err
}

func (d *disk) Close() error { return nil }

// step lets a slow write return.
func (d *disk) step() {
	d.slow <- struct{}{}
	synctest.Wait()
}

type file struct {
	rig             *rig
	queued, written []string
	notify          func()
	failure         error
}

func (f *file) Append(records ...charging.Record) { f.queue("append", records) }
func (f *file) Replay(records ...charging.Record) { f.queue("replay", records) }
func (f *file) Notify(notify func())              { f.notify = notify }

func (f *file) queue(how string, records []charging.Record) {
	words := []string{how}
	for _, r := range records {
		if words, f.queued = append(words, r.ID), append(f.queued, r.ID); r.Line[0] == 0 {
			f.rig.Error("a record refers to the store's buffer")
		}
	}
	f.rig.say(words...)
}

func (f *file) flush() {
	f.written, f.queued = append(f.written, f.queued...), nil
	f.notify()
}

func (f *file) Written() (ids []string) {
	ids, f.written = f.written, nil
	return ids
}

func (f *file) Close() error {
	if f.rig.say("close"); f.failure == nil {
		f.flush()
	}
	return f.failure
}
