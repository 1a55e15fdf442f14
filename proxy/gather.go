package proxy

import "time"

const (
	// gatherFor is how long a busy poller lets RTP gather. Waking for a packet costs more than relaying it.
	gatherFor = time.Millisecond
	// gatherAbove is how many reads in that time make a poller busy.
	gatherAbove = 8
)

// gatherer tells a poller when to pause.
type gatherer struct {
	since instant
	reads int
	last  int32 // descriptor
}

// note does not count a run of reads from one socket: that is a burst, which a pause might make overflow.
func (g *gatherer) note(fd int32) {
	if fd != g.last {
		g.reads, g.last = g.reads+1, fd
	}
}

// shouldPause is asked whenever the poller has caught up.
func (g *gatherer) shouldPause(at instant) bool {
	if g.reads < gatherAbove {
		return false
	}
	busy := time.Duration(at-g.since)*gatherAbove <= time.Duration(g.reads)*gatherFor
	g.since, g.reads = at, 0
	return busy
}
