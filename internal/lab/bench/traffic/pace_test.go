package traffic

import (
	"math"
	"testing"
	"time"
)

// simulate offers a rate for one second to a forwarder behind a veth's ring. The generator and the
// forwarder each take a fixed time for a packet, and the forwarder frees the ring in batches.
func simulate(rate float64, making, forwarding time.Duration) (taken, overflowed float64) {
	p, ring := pacer{rate: rate}, 0
	var passed, credit time.Duration
	for now := time.Duration(0); now < time.Second; now += passed {
		due := p.due(passed)
		fits := min(due, 256-ring)
		if due > 0 {
			p.sent(fits, due)
		}
		ring, taken = ring+fits, taken+float64(fits)
		passed = time.Microsecond + time.Duration(fits)*making
		credit += passed
		for batch := min(ring, batchSize); batch > 0 && credit >= time.Duration(batch)*forwarding; batch = min(ring, batchSize) {
			ring, credit = ring-batch, credit-time.Duration(batch)*forwarding
		}
		if ring == 0 {
			credit = 0
		}
	}
	return taken, p.overflowed
}

func TestLossIsBlamedOnWhoeverIsSlow(t *testing.T) {
	const µs = time.Microsecond
	for name, c := range map[string]struct {
		rate               float64
		making, forwarding time.Duration
		taken, overflowed  float64
	}{
		"both keep up":            {100_000, 2 * µs, 4 * µs, 100_000, 0},
		"a slow generator":        {900_000, 2 * µs, 1 * µs, 496_000, 0},
		"a slow forwarder":        {400_000, 2 * µs, 4 * µs, 250_000, 150_000 - ringSize},
		"a barely slow forwarder": {265_000, 3 * µs, 4 * µs, 250_000, 15_000 - ringSize},
	} {
		taken, overflowed := simulate(c.rate, c.making, c.forwarding)
		if math.Abs(taken-c.taken) > 0.01*c.taken || math.Abs(overflowed-c.overflowed) > 0.1*c.overflowed {
			t.Errorf("%s: %.0f taken and %.0f lost, want %.0f and %.0f", name, taken, overflowed, c.taken, c.overflowed)
		}
	}
}

func TestQuantilesAreWithinABucket(t *testing.T) {
	var h Histogram
	for i := range 1000 {
		h.Add(time.Duration(i+1)*time.Microsecond, 1)
	}
	for share, want := range map[float64]time.Duration{0.001: time.Microsecond, 0.5: 500 * time.Microsecond, 0.99: 990 * time.Microsecond} {
		if got := h.Quantile(share); (got - want).Abs() > want/50 {
			t.Errorf("quantile %g: got %s, want %s", share, got, want)
		}
	}
	if h.Add(time.Hour, 20); h.Quantile(0.99) < 4*time.Second {
		t.Errorf("with 2%% beyond the last bucket, p99 is %s", h.Quantile(0.99))
	}
}
