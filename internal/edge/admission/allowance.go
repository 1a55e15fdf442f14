package admission

import (
	"net/netip"
	"time"

	"golang.org/x/time/rate"
)

const maxSources = 32768 // in each generation

// allowances holds a token bucket for each source that was heard lately. It has
// two generations and forgets the older whole, so its size is bounded however
// many addresses a flood comes from.
type allowances struct {
	current, previous map[netip.Addr]*rate.Limiter
	rotated           time.Time
}

// of returns a source's bucket, which holds count tokens and refills in period. A table keeps to one period.
func (a *allowances) of(source netip.Addr, count int, period time.Duration, now time.Time) *rate.Limiter {
	if a.current == nil || len(a.current) >= maxSources || now.Sub(a.rotated) > period {
		a.current, a.previous, a.rotated = map[netip.Addr]*rate.Limiter{}, a.current, now
	}
	bucket, ok := a.current[source]
	if !ok {
		bucket = a.previous[source]
	}
	if bucket == nil || bucket.Burst() != count { // a reload may have changed it
		bucket = rate.NewLimiter(rate.Limit(float64(count)/period.Seconds()), count)
	}
	a.current[source] = bucket
	return bucket
}
