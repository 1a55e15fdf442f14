package journal

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/node/store"
)

func TestARecordGoesThroughTheStoreToTheFile(t *testing.T) {
	run(t, func(r *rig) {
		r.sink = r.Carry(r.file)
		r.event(r.set("ann", "idle"), r.charge("3", "1", "2"))
		r.expect("write charge/1=line charge/2=line charge/3=line user/ann=idle", "append 1 2 3")
		r.event(r.file.flush)
		r.expect("write -charge/1 -charge/2 -charge/3")
		r.event(r.charge("4"))
		r.expect("write charge/4=line", "append 4")
	})
}

func TestTheFileGetsNoRecordThatTheStoreLacks(t *testing.T) {
	run(t, func(r *rig) {
		r.sink, r.disk.results = r.Carry(r.file), []error{errDiskFull}
		r.event(r.charge("1"))
		r.event(r.charge("2"))
		r.expect("write charge/1=line", cannotStore)
		r.advance(time.Second)
		r.expect("write charge/1=line charge/2=line", storedAgain, "append 1 2")
	})
}

func (r *rig) loadCharges(ids ...int) {
	r.disk.records = map[store.Key]string{}
	for _, id := range ids {
		r.disk.records[store.Key(fmt.Sprint("charge/", id))] = fmt.Sprintf(`{"id": "%d", "ended": "2030-01-01T00:00:0%[1]dZ"}`, id)
	}
	equal(r, "error", r.Load(all, nil), nil)
}

func TestAStartReplaysWhatTheLastRunLeft(t *testing.T) {
	run(t, func(r *rig) {
		r.loadCharges(4, 2, 1, 3)
		r.Carry(r.file)
		r.event(r.Replay, r.Replay, r.file.flush)
		r.expect("replay 1 2 3 4", "replay", "write -charge/1 -charge/2 -charge/3 -charge/4")
	})
}

func TestWithoutAFileRecordsStayInTheStore(t *testing.T) {
	run(t, func(r *rig) {
		equal(r, "sink", r.Carry(nil), nil)
		r.expect()
		r.loadCharges(1)
		equal(r, "sink", r.Carry(nil), nil)
		r.event(r.Replay)
		r.expect(`WARN "charging records stay in the store until charging.file is set" records=1`)
	})
}

func TestFinishLeavesInTheStoreWhatTheFileDoesNotTake(t *testing.T) {
	errFile := errors.New("no file")
	for _, c := range []struct {
		store      []error
		file, want error
		then       []string
	}{
		{then: []string{"append 2", "close", "write -charge/1 -charge/2"}},
		{store: []error{errDiskFull}, want: errDiskFull},
		{file: errFile, want: errFile, then: []string{"append 2", "close"}},
		{store: []error{nil, errDiskFull}, want: errDiskFull, then: []string{"append 2", "close", "write -charge/1 -charge/2"}},
	} {
		run(t, func(r *rig) {
			r.sink = r.Carry(r.file)
			r.event(r.charge("1"))
			r.expect("write charge/1=line", "append 1")
			r.loop.Close()
			r.charge("2")()
			r.disk.results, r.file.failure = c.store, c.file
			if err := r.Finish(); !errors.Is(err, c.want) {
				r.Errorf("got %v, want %v", err, c.want)
			}
			r.expect(append([]string{"write charge/2=line"}, c.then...)...)
		})
	}
}

func TestFinishTakesALoneRecordOutOfTheStore(t *testing.T) {
	run(t, func(r *rig) {
		r.sink = r.Carry(r.file)
		r.event(r.charge("1"))
		r.loop.Close()
		equal(r, "error", r.Finish(), nil)
		r.expect("write charge/1=line", "append 1", "write", "close", "write -charge/1")
	})
}
