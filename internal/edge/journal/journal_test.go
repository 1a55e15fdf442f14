package journal

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/node/store"
	"github.com/pocedge/pocedge/internal/observe/charging"
	"github.com/pocedge/pocedge/sip"
)

func all(store.Key, []byte) bool { return true }

func TestAMessageWaitsForItsEventAndLaterChangesAreGrouped(t *testing.T) {
	run(t, func(r *rig) {
		r.disk.slow = make(chan struct{})
		r.event(r.send("200"), r.set("ann", "1"), r.send("NOTIFY"))
		r.event(r.set("bob", "1"), r.send("BYE"))
		r.event(r.set("bob", "2"), r.set("ann", "2"))
		r.expect("write user/ann=1")
		r.disk.step()
		r.expectInAnyOrder("write user/ann=2 user/bob=2", "200 true", "NOTIFY true")
		r.disk.step()
		r.expect("BYE true")
		equal(r, "writes", r.Writes(), 2)
	})
}

func TestOnlyWhatChangedIsWritten(t *testing.T) {
	run(t, func(r *rig) {
		r.event(r.set("ann", "1"))
		r.event(r.set("ann", "1"), r.remove("bob"), r.send("200"))
		r.event(r.send("ACK"))
		r.expect("write user/ann=1", "200 true", "ACK true")
		r.event(r.remove("ann"))
		r.event(r.remove("ann"))
		r.event(r.set("ann", "1"))
		r.expect("write -user/ann", "write user/ann=1")
		equal(r, "writes", r.Writes(), 3)
	})
}

func TestAFailedWriteHoldsNothingBackAndIsTriedAgain(t *testing.T) {
	run(t, func(r *rig) {
		r.event(r.set("bob", "1"))
		r.disk.slow, r.disk.results = make(chan struct{}), []error{errDiskFull, errDiskFull}
		r.event(r.set("ann", "1"), r.remove("bob"), r.send("200"))
		r.event(r.send("BYE"))
		r.disk.step()
		r.disk.slow = nil
		r.expect("write user/bob=1", "write user/ann=1 -user/bob", cannotStore, "200 false", "BYE false")
		equal(r, "failure", r.Failure(), errDiskFull)

		r.event(r.set("cy", "1"), r.send("ACK"), func() { r.say("the event ends") })
		r.advance(time.Second - 1)
		r.expect("the event ends", "ACK false")
		r.advance(1)
		r.expect("write user/ann=1 -user/bob user/cy=1")
		r.advance(time.Second)
		r.expect("write user/ann=1 -user/bob user/cy=1", storedAgain)
		equal(r, "failure", r.Failure(), nil)
		r.event(r.send("INFO"))
		r.expect("INFO true")
	})
}

func TestTooManyWaitingMessagesShowASlowStore(t *testing.T) {
	run(t, func(r *rig) {
		r.event(func() {
			for range maxWaiting + 1 {
				equal(r, "behind", r.Behind(), false)
				r.Commit(func(bool) {})
			}
			equal(r, "behind", r.Behind(), true)
		})
		equal(r, "behind", r.Behind(), false)
	})
}

func TestLoadHandsOverTheWantedUsersAndRemembersThem(t *testing.T) {
	run(t, func(r *rig) {
		r.disk.records = map[store.Key]string{"user/ann": "a", "user/bob": "b", "user/cy": "c", "other": "?"}
		err := r.Load(func(key store.Key, _ []byte) bool { return key != "user/cy" }, func(record []byte) error {
			r.say(string(record))
			return nil
		})
		equal(r, "error", err, nil)
		r.expectInAnyOrder("a", "b")
		r.event(r.set("ann", "a"), r.remove("bob"), r.set("cy", "c"))
		r.expect("write -user/bob user/cy=c")
	})
}

func TestDamageIsReportedWithItsKey(t *testing.T) {
	for key, want := range map[store.Key]string{
		"user/ann": `the store is damaged: record "user/ann": no user`,
		"charge/1": `the store is damaged: record "charge/1": a charging record needs an id`,
	} {
		run(t, func(r *rig) {
			r.disk.records = map[store.Key]string{key: "{}"}
			equal(r, "error", fmt.Sprint(r.Load(all, func([]byte) error { return errors.New("no user") })), want)
		})
	}
}

func TestSettleWaitsForTheStoreUnlessTheEdgeHasStopped(t *testing.T) {
	run(t, func(r *rig) {
		settle := func() { r.Settle(); r.say("settled") }
		r.disk.slow = make(chan struct{})
		r.event(r.set("ann", "1"))
		go settle()
		r.expect("write user/ann=1")
		r.disk.step()
		r.expect("settled")

		r.loop.Close()
		close(r.closed)
		r.Settle()
		r.set("ann", "2")()
		equal(r, "error", r.Finish(), nil) // and no write, since the users may be another node's by now
	})
}

func TestFinishRepeatsAWriteThatTheLoopDidNotHearOf(t *testing.T) {
	run(t, func(r *rig) {
		r.event(r.set("ann", "1"))
		r.disk.slow, r.disk.results = make(chan struct{}), []error{nil, errDiskFull}
		r.event(r.set("bob", "1"))
		r.loop.Close()
		r.set("cy", "1")()
		go func() { r.say(fmt.Sprint(r.Finish())) }()
		r.expect("write user/ann=1", "write user/bob=1")
		close(r.disk.slow)
		r.expect("write user/bob=1 user/cy=1", "disk full")
	})
}

func TestFinishWithoutAChargingFile(t *testing.T) {
	run(t, func(r *rig) {
		r.event(r.set("ann", "1"))
		r.loop.Close()
		r.remove("ann")()
		r.set("bob", "1")()
		equal(r, "error", r.Finish(), nil)
		r.expect("write user/ann=1", "write -user/ann user/bob=1")
	})
}

func TestWithoutAStoreNothingWaits(t *testing.T) {
	j, file, sent := New(Config{}), &file{}, false
	equal(t, "journal", j, nil)
	equal(t, "load", j.Load(all, nil), nil)
	equal(t, "sink", j.Carry(file), charging.Sink(file))
	equal(t, "sink without a file", j.Carry(nil), nil)
	j.Replay()
	j.Touch("ann")
	j.Commit(func(stored bool) { sent = stored })
	j.Settle()
	j.Wait()
	equal(t, "sent, behind, failure, writes, finish", fmt.Sprint(sent, j.Behind(), j.Failure(), j.Writes(), j.Finish()), "true false <nil> 0 <nil>")
}

func TestAChangeThatNoMessageWaitsForSharesALaterWrite(t *testing.T) {
	run(t, func(r *rig) {
		r.config.Delay = time.Second
		r.event(r.set("ann", "1"))
		r.event(r.set("bob", "1"), r.send("200"))
		r.event(r.set("cy", "1"))
		r.advance(time.Second - 1)
		r.expect("write user/ann=1 user/bob=1", "200 true")
		r.advance(1)
		r.expect("write user/cy=1")
	})
}

func TestThePortsAreWrittenWhenTheirSetChangesAndAfterAFailure(t *testing.T) {
	run(t, func(r *rig) {
		move := func(before, after []uint16) { r.event(func() { r.MovePorts(before, after) }, r.set("ann", "1")) }
		move(nil, []uint16{0, 1})
		move(nil, []uint16{1})
		move([]uint16{0, 1}, []uint16{0})
		r.expect("write ports=\x04\x00\x00\x03 user/ann=1")
		r.disk.results = []error{errDiskFull}
		move([]uint16{0, 1}, nil)
		r.advance(time.Second)
		r.expect("write -ports", cannotStore, "write -ports user/ann=1", storedAgain)
	})
}

func TestOnlySoManyRequestsWaitForTheIdleUsers(t *testing.T) {
	run(t, func(r *rig) {
		resumed := 0
		r.event(func() {
			for i := range maxParked + 1 {
				equal(r, "parked", r.Park(func() { resumed++ }), i < maxParked)
			}
		})
		r.LoadIdle(nil, func() { r.say(fmt.Sprint("done ", resumed)) })
		r.expect("done 0")
		equal(r, "resumed", resumed, maxParked)
	})
}

func TestAnAliasThatFailsToBeWrittenDoesNotUndoALaterOne(t *testing.T) {
	run(t, func(r *rig) {
		kept, gone := sip.DialogID{CallID: "kept"}, sip.DialogID{CallID: "gone"}
		r.disk.results = []error{errDiskFull}
		r.event(func() { r.SetAlias(kept, "ann"); r.SetAlias(gone, "ann") }, r.set("ann", "1"))
		r.event(func() { r.SetAlias(gone, "") })
		r.lines = nil
		r.advance(time.Second)
		changes := []string{string(aliasKey(kept)) + "=\x02ann", "-" + string(aliasKey(gone))}
		if aliasKey(gone) < aliasKey(kept) {
			slices.Reverse(changes)
		}
		r.expect("write user/ann=1 "+strings.Join(changes, " "), storedAgain)
	})
}

func TestWhatNothingReliesOnWaitsForABusyEdgeButNotForEver(t *testing.T) {
	run(t, func(r *rig) {
		busy := true
		r.config.Pace = Pace{Delay: time.Second, Busy: func() bool { return busy }}
		later := func(id sip.URI) func() { return func() { r.users[id] = []byte("1"); r.TouchLater(id) } }
		r.event(later("ann"), later("bob"))
		r.event(r.set("bob", "2"), r.send("200"))
		r.advance(longestRespite)
		r.expect("write user/bob=2", "200 true")
		r.advance(time.Second)
		r.expect("write user/ann=1")
		r.event(later("cy"), func() { busy = false })
		r.advance(time.Second)
		r.expect("write user/cy=1")
		r.event(later("di"))
		r.Settle()
		r.event(later("ed"))
		r.loop.Close()
		equal(r, "error", r.Finish(), nil)
		r.expect("write user/di=1", "write user/ed=1")
	})
}

func TestWritesKeepTheirSpacing(t *testing.T) {
	run(t, func(r *rig) {
		r.config.Spacing = time.Second
		r.event(r.set("ann", "1"), r.send("200"))
		r.event(r.set("bob", "1"), r.send("BYE"))
		r.event(r.set("cy", "1"))
		time.Sleep(time.Second - 1) // of the bubble
		r.expect("write user/ann=1", "200 true")
		time.Sleep(time.Nanosecond)
		r.expect("write user/bob=1 user/cy=1", "BYE true")
	})
}
