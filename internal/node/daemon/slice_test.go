package daemon

import (
	"os"
	"testing"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

func TestEveryThreadGetsShortSlicesAndKeepsItsNiceness(t *testing.T) {
	before, err := unix.SchedGetAttr(0, 0)
	if err != nil || before.Runtime == 0 || before.Policy != unix.SCHED_NORMAL {
		t.Skip("threads cannot choose their slice here")
	}
	askForShortSlices()
	threads, err := procfs.AllThreads(os.Getpid())
	if err != nil || len(threads) < 2 {
		t.Fatalf("%d threads, %v", len(threads), err)
	}
	for _, thread := range threads {
		if after, err := unix.SchedGetAttr(thread.PID, 0); err != nil || after.Runtime != uint64(shortSlice) || after.Nice != before.Nice {
			t.Errorf("thread %d has %+v, %v", thread.PID, after, err)
		}
	}
}
