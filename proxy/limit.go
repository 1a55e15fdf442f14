package proxy

import (
	"sync/atomic"
	"time"
)

const (
	burst = time.Second
	// moveInterval bounds how often a leg's latches move, since each move costs system calls and a write to the store.
	moveInterval = time.Second / 20
)

// Limits are rates a second, with a second's worth of burst. Zero means none.
type Limits struct {
	PacketsPerSecond int // of each flow's RTP, and again of whatever else travels with it
	FloorPerSecond   int // floor messages from each access leg
}

// SetLimits holds from the next packet on, in the kernel too.
func (r *Relay) SetLimits(limits Limits) {
	r.packetInterval.Store(int64(intervalOf(limits.PacketsPerSecond)))
	r.floorInterval.Store(int64(intervalOf(limits.FloorPerSecond)))
	r.kernel.SetInterval(intervalOf(limits.PacketsPerSecond))
}

func intervalOf(rate int) time.Duration {
	if rate <= 0 {
		return 0
	}
	return time.Second / time.Duration(rate)
}

// book takes one interval more for a packet, unless the time taken is then over a burst ahead.
// It is the reference for the cap in bpf/forward.c, which books in the same memory.
func book(booked *atomic.Int64, at instant, interval time.Duration) bool {
	for interval != 0 {
		before := booked.Load()
		after := max(before, int64(at)) + int64(interval)
		if after-int64(at) > int64(burst) {
			return false
		}
		if booked.CompareAndSwap(before, after) {
			break
		}
	}
	return true
}

func (r *Relay) withinPacketRate(booked *atomic.Int64, p *packet) bool {
	ok := book(booked, p.at, time.Duration(r.packetInterval.Load()))
	if !ok {
		r.counts.drop(dropRateLimit)
	}
	return ok
}

func (r *Relay) withinFloorRate(p *packet) bool {
	leg := p.line.leg
	ok := leg.side() == Core || book(&leg.floorBooked, p.at, time.Duration(r.floorInterval.Load()))
	if !ok {
		r.counts.drop(dropFloorLimit)
	}
	return ok
}
