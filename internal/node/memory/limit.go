package memory

import (
	"errors"
	"math"
	"os"
	"path/filepath"

	"github.com/prometheus/procfs"
)

// allowance is one limit, in bytes, which other processes may share.
type allowance struct {
	source  string
	limit   int64
	charged int64 // what the kernel cannot reclaim
}

// bound is what all the allowances come to.
type bound struct {
	source string
	limit  int64 // the lowest
	room   int64 // the least that any leaves for the Go runtime
}

var unbounded = bound{limit: math.MaxInt64, room: math.MaxInt64}

// limits reads the allowances of the machine and of the process's cgroups.
type limits struct {
	root    string // of /proc and /sys
	cgroups cgroups
}

// read is given what the Go runtime has mapped. With an error, it returns the bound of what it could read.
func (l *limits) read(mapped int64) (bound, error) {
	proc, err := procfs.NewFS(filepath.Join(l.root, "proc"))
	if err != nil {
		return unbounded, err
	}
	self, err := proc.Self()
	if err != nil {
		return unbounded, err
	}
	pages, err := self.Statm()
	if err != nil {
		return unbounded, err
	}
	// Pages that Go has mapped and never touched are charged to nobody.
	own := min(mapped, int64(pages.Resident-pages.Shared)*int64(os.Getpagesize()))

	machine, machineErr := readMachine(proc)
	all, err := l.cgroups.read(l.root, proc, self, machine.limit)
	b := unbounded
	for _, a := range append(all, machine) {
		if a.limit < b.limit {
			b.source, b.limit = a.source, a.limit
		}
		others := max(0, a.charged-own)
		b.room = min(b.room, max(0, a.limit-others))
	}
	return b, errors.Join(machineErr, err)
}

func readMachine(proc procfs.FS) (allowance, error) {
	info, err := proc.Meminfo()
	if err != nil {
		return allowance{limit: math.MaxInt64}, err
	} else if info.MemTotalBytes == nil || info.MemAvailableBytes == nil {
		return allowance{limit: math.MaxInt64}, errors.New("/proc/meminfo lacks MemTotal or MemAvailable")
	}
	total := int64(*info.MemTotalBytes)
	return allowance{source: "machine", limit: total, charged: total - int64(*info.MemAvailableBytes)}, nil
}
