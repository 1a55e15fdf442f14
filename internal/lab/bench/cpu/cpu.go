// Package cpu keeps a benchmark's parts on separate cores and reads what they used.
package cpu

import (
	"errors"
	"fmt"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// Reserve moves this process off one core, and returns that core and a function that undoes the move.
func Reserve() (core int, release func(), err error) {
	var allowed unix.CPUSet
	if err := unix.SchedGetaffinity(0, &allowed); err != nil {
		return 0, nil, err
	}
	if allowed.Count() < 2 {
		return 0, nil, errors.New("two CPUs are needed: one for the load and one for what is measured")
	}
	// The last core, since the first takes most of a machine's interrupts.
	for i, left := 0, allowed.Count(); left > 0; i++ {
		if allowed.IsSet(i) {
			core, left = i, left-1
		}
	}
	rest := allowed
	rest.Clear(core)
	return core, func() { _ = confineSelf(allowed) }, confineSelf(rest)
}

// confineSelf goes over the threads twice, since a thread not yet moved may start another.
func confineSelf(set unix.CPUSet) error {
	for range 2 {
		threads, err := procfs.AllThreads(unix.Getpid())
		if err != nil {
			return err
		}
		for _, thread := range threads {
			if err := unix.SchedSetaffinity(thread.PID, &set); err != nil && !errors.Is(err, unix.ESRCH) {
				return err
			}
		}
	}
	return nil
}

// Pin keeps one thread on one core.
func Pin(thread, core int) error {
	var set unix.CPUSet
	set.Set(core)
	return unix.SchedSetaffinity(thread, &set)
}

// Used returns the scheduler's count of how long processes have run, in user and kernel mode,
// with their ended threads. A kernel thread is a process too.
func Used(pids ...int) (sum time.Duration, _ error) {
	const schedulerClock = 2 // CPUCLOCK_SCHED, as clock_getcpuclockid(3) uses it
	for _, pid := range pids {
		var used unix.Timespec
		if err := unix.ClockGettime(int32(^pid<<3|schedulerClock), &used); err != nil {
			return 0, fmt.Errorf("read the CPU time of process %d: %w", pid, err)
		}
		sum += time.Duration(used.Nano())
	}
	return sum, nil
}

// Idle returns how long a core has had nothing to run, in steps of 10 ms.
func Idle(core int) (time.Duration, error) {
	stat, err := readStat()
	times := stat.CPU[int64(core)]
	return seconds(times.Idle + times.Iowait), err
}

// Stolen returns how long a hypervisor has kept the average core waiting.
func Stolen() (time.Duration, error) {
	stat, err := readStat()
	return seconds(stat.CPUTotal.Steal / float64(max(len(stat.CPU), 1))), err
}

func readStat() (procfs.Stat, error) {
	proc, err := procfs.NewDefaultFS()
	if err != nil {
		return procfs.Stat{}, err
	}
	return proc.Stat()
}

func seconds(s float64) time.Duration { return time.Duration(s * float64(time.Second)) }

// Find returns the processes that match.
func Find(match func(procfs.ProcStat) bool) (pids []int, _ error) {
	all, err := procfs.AllProcs()
	for _, process := range all {
		if stat, err := process.Stat(); err == nil && match(stat) {
			pids = append(pids, process.PID)
		}
	}
	return pids, err
}
