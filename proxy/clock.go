package proxy

import (
	"time"

	"github.com/pocedge/pocedge/internal/host/ktime"
)

// instant is a reading of the clock that the kernel program stamps packets with.
type instant time.Duration

// second is an instant in whole seconds, for what every idle leg has to keep.
type second uint32

var originTime, originInstant = readClocks()

// readClocks takes the closest of a few pairs, since the thread can be interrupted between the two clocks.
func readClocks() (at time.Time, same instant) {
	closest := time.Hour
	for range 8 {
		before := time.Now()
		monotonic := ktime.Now()
		after := time.Now()
		if gap := after.Sub(before); gap < closest {
			closest, at, same = gap, after, instant(monotonic)
		}
	}
	return at, same
}

func now() instant { return originInstant + instant(time.Since(originTime)) }

func (i instant) second() second { return second(time.Duration(i) / time.Second) }

// unixMilli always gives the same for one instant, as a stored state needs.
func (i instant) unixMilli() int64 {
	if i == 0 {
		return 0
	}
	return originTime.Add(time.Duration(i - originInstant)).UnixMilli()
}

// fromUnixMilli keeps a stored time between the start of this machine and the present.
func fromUnixMilli(milliseconds int64) instant {
	if milliseconds <= 0 {
		return 0
	}
	since := instant(time.UnixMilli(milliseconds).Sub(originTime))
	return originInstant + min(max(since, 1-originInstant), now()-originInstant)
}

// time goes back from the present, so that its wall clock reading is right after the clock was set.
func (i instant) time() time.Time {
	if i == 0 {
		return time.Time{}
	}
	present := time.Now()
	return present.Add(time.Duration(i-originInstant) - present.Sub(originTime))
}
