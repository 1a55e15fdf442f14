package traffic

import (
	"math"
	"math/bits"
	"time"
)

// Each doubling of the delay has 32 buckets, so a bucket is at most 3% wide. sink.c agrees.
const (
	fineBits = 5
	buckets  = (32 - fineBits + 1) << fineBits
)

// Histogram counts delays of up to about four seconds; longer ones count as that.
type Histogram [buckets]uint64

// Add counts a delay some number of times.
func (h *Histogram) Add(delay time.Duration, times uint64) {
	ns := uint32(min(max(delay, 0), math.MaxUint32))
	shift := max(bits.Len32(ns)-fineBits-1, 0)
	h[shift<<fineBits+int(ns>>shift)] += times
}

// Count is the number of delays.
func (h *Histogram) Count() (count uint64) {
	for _, n := range h {
		count += n
	}
	return count
}

// Quantile returns the delay that this share of them does not exceed, or 0 if there are none.
func (h *Histogram) Quantile(share float64) time.Duration {
	rank := uint64(math.Ceil(share * float64(h.Count())))
	for i, n := range h {
		if n > 0 && n >= rank {
			shift := max(i>>fineBits-1, 0)
			return time.Duration(i-shift<<fineBits)<<shift + 1<<shift>>1
		}
		rank -= n
	}
	return 0
}

func (h *Histogram) subtract(earlier *Histogram) {
	for i, n := range earlier {
		h[i] -= n
	}
}
