package routing

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"math"
	"slices"
)

// zeroWeight is the very small chance that RFC 2782 gives an SRV weight of 0.
const zeroWeight = 0.01

// ranked returns targets best first: those that are up, then by the configured
// priority and weight, then by those of SRV. One affinity gets one order.
func ranked(targets []*Target, affinity string) []*Target {
	if len(targets) < 2 {
		return targets
	}
	ranks := make(map[*Target][]float64, len(targets))
	for _, t := range targets {
		s, srv, state := t.server, t.resolved, 0.0
		if t.down {
			state = 1
		}
		key := affinity + " " + string(s.URI)
		ranks[t] = []float64{
			state, float64(s.Priority), draw(key, float64(s.Weight)),
			float64(srv.Priority), draw(fmt.Sprint(key, " ", srv.Host, " ", srv.Flow.Remote.Port()), float64(srv.Weight)),
			draw(key+" "+srv.Flow.Remote.String(), 1),
		}
	}
	return slices.SortedStableFunc(slices.Values(targets), func(a, b *Target) int { return slices.Compare(ranks[a], ranks[b]) })
}

// draw is weighted rendezvous hashing: the lowest draw wins, in proportion to
// weight, and every edge draws the same.
func draw(key string, weight float64) float64 {
	sum := sha256.Sum256([]byte(key))
	uniform := (float64(binary.BigEndian.Uint32(sum[:])) + 1) / (1 << 32)
	return -math.Log(uniform) / cmp.Or(weight, zeroWeight)
}
