package bpf

import (
	"sync/atomic"
	"time"

	"github.com/pocedge/pocedge/internal/host/ktime"
)

const (
	defaultLease = 5 * time.Minute
	renewal      = time.Second
	// guardLease bounds how long a dead edge's guards can harm a program that takes one of its ports.
	guardLease = 3 * renewal
)

func monotonic() uint64 { return uint64(ktime.Now()) }

// keepLease renews the one lease that all flows share, and tidies up at the same pace.
func (f *Forwarder) keepLease() {
	ticker := time.NewTicker(max(time.Millisecond, min(renewal, f.config.Lease/4)))
	defer ticker.Stop()
	for {
		select {
		case <-f.done:
			return
		case <-ticker.C:
			f.whileOpen(f.renew)
			f.whileOpen(f.forgetUnusedRoutes)
		}
	}
}

// renew leaves inherited flows their old lease, so that an edge that fails at every start cannot keep them for ever.
func (f *Forwarder) renew() {
	control, now := &f.control.all[0], monotonic()
	atomic.StoreUint64(&control.Attended, now+uint64(guardLease))
	if !f.orphans.unconfirmed {
		atomic.StoreUint64(&control.Lease, now+uint64(f.config.Lease))
	}
}

// confirmInherited notes that the caller has got as far as using the forwarder.
func (f *Forwarder) confirmInherited() {
	if f.orphans.unconfirmed {
		f.orphans.unconfirmed = false
		f.renew()
	}
}

// endGuardLease tells the program that its ports may now be anybody's.
func (f *Forwarder) endGuardLease() {
	if f.control.all != nil {
		atomic.StoreUint64(&f.control.all[0].Attended, 0)
	}
}

// SetInterval caps every flow at one packet in each interval, with a second's worth of burst.
// Zero lifts the cap. It does nothing on a nil Forwarder.
func (f *Forwarder) SetInterval(interval time.Duration) {
	f.whileOpen(func() { atomic.StoreUint64(&f.control.all[0].Interval, uint64(max(0, interval))) })
}

func (f *Forwarder) whileOpen(do func()) {
	if f == nil {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.closed {
		do()
	}
}
