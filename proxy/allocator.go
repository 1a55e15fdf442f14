package proxy

import (
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	warnEvery = time.Minute
	// maxDescriptorTable bounds the room that is made in advance, which takes the kernel 8 bytes for each descriptor.
	maxDescriptorTable = 1 << 16
)

// ErrNoPorts means that the port range or the process's descriptors are used up.
var ErrNoPorts = errors.New("proxy: no media port is free")

var errNoDescriptors = fmt.Errorf("%w: the descriptors for media are used up", ErrNoPorts)

// allocator is what the pools of all addresses have in common: the process's descriptors.
type allocator struct {
	maxSockets int
	logger     *slog.Logger
	inUse      atomic.Int64 // sockets that have a line; written with mu held

	// mu guards every pool. Their methods expect the caller to hold it.
	mu         sync.Mutex
	pools      []*pool
	open       int // sockets, idle ones included
	closed     bool
	nextWarned instant
}

// isScarce reports whether more than three quarters of something would be in use.
func isScarce(used, total int) bool { return used > total-total/4 }

func (a *allocator) socketsScarce(more int) bool {
	return isScarce(int(a.inUse.Load())+more, a.maxSockets)
}

// mayUse keeps an eighth of the sockets from handsets, whose sessions would be of no use without calls.
func (a *allocator) mayUse(on Side, more int) bool {
	return on == Core || int(a.inUse.Load())+more <= a.maxSockets-a.maxSockets/8
}

// warnOfRefusal says why a line got no ports, and what would help.
func (a *allocator) warnOfRefusal(l *line, err error) {
	p := l.leg.pool
	if at := p.side.relay.clock(); at >= a.nextWarned {
		a.nextWarned = at + instant(warnEvery)
		cure := fmt.Sprintf("widen %[1]v.media.ports or add to %[1]v.media.addresses", p.side.name)
		if errors.Is(err, errNoDescriptors) {
			cure = "raise the limit on open files"
		}
		a.logger.Warn("no media port is free, and none can be shared", "address", p.address.String(), "reason", l.whyUnshared(), "cure", cure)
	}
}

// close closes every socket, at a cost that does not depend on the lines. The guards of those in use may stay.
func (a *allocator) close(keepGuards bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.closed = true
	a.inUse.Store(0)
	for _, p := range a.pools {
		for _, set := range p.sets {
			if !keepGuards || set.lines == 0 {
				set.guard.Close()
			}
			set.closeSockets()
		}
		p.sets, p.idle = nil, [2][]*portSet{}
	}
}

// growDescriptorTable spares the first large call its stalls: each time that the table doubles, a process with
// threads waits for an RCU grace period, which takes milliseconds.
func growDescriptorTable(size int) {
	fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
	if err != nil {
		return
	}
	if high, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, min(size, maxDescriptorTable)-1); err == nil {
		_ = unix.Close(high) // it only saves time
	}
	_ = unix.Close(fd)
}
