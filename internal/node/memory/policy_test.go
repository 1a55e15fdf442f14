package memory

import (
	"math"
	"testing"
	"time"
)

func TestTheBudgetLeavesAReserve(t *testing.T) {
	for _, c := range []struct{ room, ceiling, want int64 }{{1000, 5000, 900}, {1000, 300, 300}, {100, 5000, 84}, {20, 5000, 10}, {0, 5000, 0}} {
		if got := newBudget(c.room*mib, c.ceiling*mib).size / mib; got != c.want {
			t.Errorf("%+v: got %d", c, got)
		}
	}
}

func TestAPressureEndsLowerThanItBegins(t *testing.T) {
	b, now := budget{size: 100 * mib, brink: 105 * mib}, ample
	for _, step := range []struct {
		live, occupied int64
		want           pressure
	}{
		{65, 99, ample}, {66, 99, short}, {61, 99, short}, {82, 99, short}, {83, 99, exhausted}, {78, 99, exhausted},
		{76, 99, short}, {59, 99, ample}, {65, 99, ample}, {10, 105, exhausted}, {10, 99, ample},
	} {
		if now = b.pressure(heap{live: step.live * mib, occupied: step.occupied * mib}, now); now != step.want {
			t.Fatalf("%+v: got %d", step, now)
		}
	}
}

func TestTheHeadroomBetweenCollections(t *testing.T) {
	for _, c := range []struct{ budget, live, want int64 }{
		{20_000, 0, 64}, {20_000, 10, 64}, {20_000, 80, 64}, {20_000, 1800, 1440}, {math.MaxInt64 / mib, 10, 64},
		{1000, 300, 240}, {1000, 450, 210}, {1000, 650, 170}, {1000, 900, 170}, {50, 4, 29},
	} {
		percent := budget{size: c.budget * mib}.percent(heap{live: c.live * mib})
		got := max(c.live*mib, runtimeMinimum) * int64(percent) / 100 / mib
		if slack := 1 + c.live/100; got > c.want || got < c.want-slack { // a percentage is whole
			t.Errorf("%+v: got %d", c, got)
		}
	}
}

func TestOnlyABusyProcessNearItsLimitLooksOften(t *testing.T) {
	for _, c := range []struct {
		allocated, occupied int64
		want                time.Duration
	}{{0, 4990, idlePause}, {1, 100, longestPause}, {1, 4900, 100 * time.Millisecond}, {1, 5100, shortestPause}} {
		if got := (budget{size: 5000 * mib}).pause(heap{allocated: c.allocated * mib, occupied: c.occupied * mib}, heap{}, ample); got != c.want {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}
