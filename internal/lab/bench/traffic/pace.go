package traffic

import "time"

const (
	batchSize = 64
	// ringSize is how many packets may wait for a forwarder that is behind, as they would in a network
	// card. A veth has room for only 256, so the rest wait here.
	ringSize = 4096
	// A longer pause between two sends is the generator's own, and no packets fall due in it.
	longestPause = time.Millisecond
)

// pacer decides how many packets are due. It blames a backlog on the forwarder only while the
// forwarder refuses packets; what the generator is too slow to make is never offered.
type pacer struct {
	rate       float64 // per second
	waiting    float64
	taken      float64 // by the last send
	refused    bool
	overflowed float64 // offered, and lost to a full ring
}

// due returns how many packets to send, now that some time has passed.
func (p *pacer) due(passed time.Duration) int {
	arrived := p.rate * min(passed, longestPause).Seconds()
	if !p.refused {
		p.waiting = min(p.waiting+arrived, max(p.waiting+p.taken, 2*batchSize))
	} else if p.waiting += arrived; p.waiting > ringSize {
		p.overflowed += p.waiting - ringSize
		p.waiting = ringSize
	}
	return min(int(p.waiting), batchSize)
}

// waited is how long the next packet has been in the ring.
func (p *pacer) waited() time.Duration {
	if p.waiting <= 2*batchSize {
		return 0
	}
	return time.Duration(p.waiting / p.rate * float64(time.Second))
}

func (p *pacer) sent(taken, tried int) {
	p.taken, p.refused = float64(taken), taken < tried
	p.waiting -= p.taken
}
