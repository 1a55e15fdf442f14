// Package ktime reads the clock that BPF programs read. That is the host's CLOCK_MONOTONIC,
// whereas a process in a time namespace sees it shifted.
package ktime

import (
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

var shift = readShift()

// readShift gives zero on a kernel that has no time namespaces.
func readShift() time.Duration {
	var seconds, nanoseconds time.Duration
	offsets, _ := os.ReadFile("/proc/self/timens_offsets")
	_, _ = fmt.Sscanf(string(offsets), "monotonic %d %d", &seconds, &nanoseconds)
	return seconds*time.Second + nanoseconds
}

// Now is bpf_ktime_get_ns.
func Now() time.Duration { return read(unix.CLOCK_MONOTONIC) }

// Coarse is bpf_ktime_get_coarse_ns, which lags by up to a tick.
func Coarse() time.Duration { return read(unix.CLOCK_MONOTONIC_COARSE) }

func read(clock int32) time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(clock, &now) // Linux always has these clocks
	return time.Duration(now.Nano()) - shift
}
