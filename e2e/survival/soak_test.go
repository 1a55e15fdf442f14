package survival

import (
	"flag"
	"fmt"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/pocedge/pocedge/e2e/internal/testbed"
)

var soakCalls = flag.Int("calls", 1000, "how many calls the soak makes")

// usage is what a process holds.
type usage struct{ Goroutines, Descriptors, HeapObjects, HeapBytes int }

func (l *lab) usage() usage {
	l.Helper()
	for range 2 { // a sync.Pool takes two collections to empty
		if _, ok := testbed.Get(l.edgeHost, "/debug/pprof/heap?gc=1"); !ok {
			l.Fatal("the edge does not collect its garbage")
		}
	}
	page := l.metrics()
	open, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", l.edge.Pid()))
	must(l, err)
	return usage{
		Goroutines: testbed.Sum(l, page, "go_goroutines "), Descriptors: len(open),
		HeapObjects: testbed.Sum(l, page, "go_memstats_heap_objects "), HeapBytes: testbed.Sum(l, page, "go_memstats_heap_alloc_bytes "),
	}
}

func exceeds(what string, got, limit int) (complaint string) {
	if got > limit {
		return fmt.Sprintf("%s: %d, want at most %d. ", what, got, limit)
	}
	return ""
}

// transactionLife is how long SIP remembers a request that was answered.
const transactionLife = 32 * time.Second

// soak makes calls and ends all their sessions.
func (l *lab) soak(calls int) (sessions int) {
	l.Helper()
	crowd := l.crowd(100, calls, false)
	crowd.finish(0)
	l.awaitEmpty()
	return len(crowd.standing) + len(crowd.ended)
}

func TestASoakWithLossLeavesNothingBehind(t *testing.T) {
	t.Parallel()
	// The scrape that takes the figures has a few of its own, and not always as many.
	const spareGoroutines, spareDescriptors = 4, 1
	l := newLab(t, nil).start()
	cold := l.usage()
	l.handsets.lose(0.05)
	l.servers.lose(0.05)
	l.soak(1000) // fills the caches, and the history of ended calls
	time.Sleep(transactionLife + time.Second)
	warm := l.usage()

	began := time.Now()
	sessions := l.soak(*soakCalls)
	took, busy := time.Since(began), l.usage()
	// Go's maps, timer heaps and pool of goroutines keep their greatest size. That is
	// many bytes in few objects, so it is the objects that would show a small leak.
	spareObjects, spareBytes := max(5000, *soakCalls/4), 4<<20+(busy.HeapBytes-warm.HeapBytes)/5
	var after usage
	l.awaitLonger(2*transactionLife, func() string {
		after = l.usage()
		return exceeds("goroutines", after.Goroutines, cold.Goroutines+spareGoroutines) +
			exceeds("descriptors", after.Descriptors, cold.Descriptors+spareDescriptors) +
			exceeds("objects on the heap", after.HeapObjects, warm.HeapObjects+spareObjects) +
			exceeds("bytes on the heap", after.HeapBytes, warm.HeapBytes+spareBytes)
	})
	l.awaitEmpty()
	l.stop(syscall.SIGTERM)
	t.Logf("%d calls and %d sessions in %s, %d messages lost\ncold %+v\nwarm %+v\nat the last call %+v\nafter %+v",
		*soakCalls, sessions, took.Round(time.Second), l.handsets.losses()+l.servers.losses(), cold, warm, busy, after)
}
