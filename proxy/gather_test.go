package proxy

import (
	"testing"
	"time"
)

func TestOnlyABusyPollerPauses(t *testing.T) {
	const rounds = 80
	for name, c := range map[string]struct {
		sockets, readsInRound int
		every                 time.Duration
		pauses                int
	}{
		"one call":                {2, 1, 10 * time.Millisecond, 0},
		"5,000 packets a second":  {100, 1, 200 * time.Microsecond, 0},
		"10,000 packets a second": {100, 1, 100 * time.Microsecond, rounds / gatherAbove},
		"gathered packets":        {100, 20, 2 * gatherFor, rounds},
		"the load has fallen":     {100, 9, 2 * gatherFor, 0},
		"a burst at one socket":   {1, 1, 10 * time.Microsecond, 0},
	} {
		var g gatherer
		reads, pauses := 0, 0
		for i := range instant(rounds) {
			for range c.readsInRound {
				g.note(int32(3 + reads%c.sockets))
				reads++
			}
			if g.shouldPause((i + 1) * instant(c.every)) {
				pauses++
			}
		}
		if pauses != c.pauses {
			t.Errorf("%s: %d pauses, want %d", name, pauses, c.pauses)
		}
	}
}
