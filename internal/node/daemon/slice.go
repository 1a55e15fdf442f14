package daemon

import (
	"os"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// shortSlice is the shortest time slice that Linux grants.
const shortSlice = 100 * time.Microsecond

// askForShortSlices lets a floor message wake the process at once, and not when the kernel thread that
// forwards RTP has had its milliseconds. It gains no larger share of the CPU and needs no privilege.
// Linux before 6.12 ignores it. It only saves time, so a failure does not matter.
func askForShortSlices() {
	for range 2 { // new threads inherit it, but one that was not yet reached may start another
		threads, _ := procfs.AllThreads(os.Getpid())
		for _, thread := range threads {
			// A policy that the operator has chosen stays.
			if attr, err := unix.SchedGetAttr(thread.PID, 0); err == nil && attr.Policy == unix.SCHED_NORMAL {
				attr.Runtime = uint64(shortSlice)
				_ = unix.SchedSetAttr(thread.PID, attr, 0)
			}
		}
	}
}
