package bench

import (
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/pocedge/pocedge/internal/lab/bench/traffic"
)

const (
	lowRate     = 2000 // packets a second; floor messages are sent at it too
	loadedShare = 0.8  // of the highest rate
)

// series is the rounds of one forwarder with one codec.
type series struct {
	*forwarderUnderTest
	codec  traffic.Codec
	length time.Duration // of a trial

	ceilings                   []ceiling
	costs                      []trial
	allocations                []float64
	low, loaded                []Delay
	floorUnloaded, floorLoaded []Delay
}

func (s *series) load(rate float64) traffic.Load {
	return traffic.Load{Codec: s.codec, Rate: rate, Duration: s.length}
}

func (s *series) warmUp() traffic.Load {
	return traffic.Load{Codec: s.codec, Rate: s.loadedRate(), Duration: s.length / 5}
}

func (s *series) highestRate() float64 {
	return medianOf(s.ceilings, func(c ceiling) float64 { return c.rate })
}

func (s *series) loadedRate() float64 { return max(loadedShare*s.highestRate(), lowRate) }

// bestRate is the loss-free one at which the forwarder is cheapest. In the kernel that is the highest ever
// found, which fills its batches. A relay with sockets can waste time near its limit.
func (s *series) bestRate() float64 {
	rate := medianOf(s.ceilings, func(c ceiling) float64 { return c.cheapest.deliveredRate() })
	if s.name != User && s.name != Rtpengine {
		for _, c := range s.ceilings {
			rate = max(rate, c.rate)
		}
	}
	return max(rate, lowRate)
}

func (s *series) findRate(ctx context.Context) error {
	found, err := searchRate(func(rate float64) (trial, error) { return s.tryAndRecover(ctx, s.load(rate)) })
	s.ceilings = append(s.ceilings, found)
	return err
}

func (s *series) takeCost(ctx context.Context) error {
	load := s.load(s.bestRate())
	load.Duration /= 2 // many short turns share a noisy host more evenly than a few long ones
	t, err := s.tryUntilHeard(ctx, load)
	s.costs = append(s.costs, t)
	return err
}

// takeAllocations has trials of its own, since reading the counter makes garbage, whose collection is no packet's cost.
func (s *series) takeAllocations(ctx context.Context) error {
	// Two readings with nothing between them show how much one allocates.
	first, firstErr := s.edge.Allocations(ctx)
	before, beforeErr := s.edge.Allocations(ctx)
	t, err := s.tryUntilHeard(ctx, s.load(s.bestRate()))
	after, afterErr := s.edge.Allocations(ctx)
	if err := errors.Join(firstErr, beforeErr, err, afterErr); err != nil {
		return err
	}
	s.allocations = append(s.allocations, max(after-before-(before-first), 0)/float64(t.tally.Delivered))
	return nil
}

func (s *series) takeDelay(ctx context.Context) error {
	return s.tryBoth(ctx, s.load(lowRate), s.load(s.loadedRate()), &s.low, &s.loaded, func(t trial) *traffic.Histogram {
		return &t.tally.Delays
	})
}

func (s *series) takeFloor(ctx context.Context) error {
	unloaded, loaded := s.load(0), s.load(s.loadedRate())
	unloaded.FloorRate, loaded.FloorRate = lowRate, lowRate
	return s.tryBoth(ctx, unloaded, loaded, &s.floorUnloaded, &s.floorLoaded, func(t trial) *traffic.Histogram {
		// A message that never came is slower than any that did.
		delays := &t.tally.FloorDelays
		delays.Add(math.MaxInt64, t.sent.Floor-min(delays.Count(), t.sent.Floor))
		return delays
	})
}

func (s *series) tryBoth(ctx context.Context, light, heavy traffic.Load, ofLight, ofHeavy *[]Delay, delays func(trial) *traffic.Histogram) error {
	for i, rounds := range []*[]Delay{ofLight, ofHeavy} {
		t, err := s.tryUntilHeard(ctx, []traffic.Load{light, heavy}[i])
		if err != nil {
			return err
		}
		*rounds = append(*rounds, delayOf(delays(t)))
	}
	return nil
}

func (s *series) result(ctx context.Context) (PacketsResult, error) {
	limited := 0
	for _, c := range s.ceilings {
		if c.generatorLimited {
			limited++
		}
	}
	r := PacketsResult{
		Name: s.name, Flows: s.flows, Codec: s.codec.Name,
		HighestRate: math.Round(s.highestRate()), GeneratorLimited: 2*limited > len(s.ceilings),
		DelayLow: medianDelay(s.low), DelayLoaded: medianDelay(s.loaded),
		FloorUnloaded: medianDelay(s.floorUnloaded), FloorLoaded: medianDelay(s.floorLoaded),
	}
	var busy time.Duration
	for _, t := range s.costs {
		r.Costs = append(r.Costs, math.Round(t.cost()))
		r.Delivered, busy = r.Delivered+t.tally.Delivered, busy+t.busy
	}
	if r.Delivered > 0 {
		r.NsPerPacket, r.CoreNsPerPacket = median(r.Costs), math.Round(float64(busy)/float64(r.Delivered))
		r.CostRate = math.Round(medianOf(s.costs, trial.deliveredRate))
		if s.name == User {
			r.AllocationsPerPacket = new(median(s.allocations))
		}
	}
	tally, err := s.sink.Tally()
	r.Disordered = tally.Disordered
	if err != nil || !slices.Contains(edgeForwarders, s.name) {
		return r, err
	}
	// Since the calls began, so first packets count. The edge counts floor messages as user-space packets too.
	metrics, err := s.edge.Metrics(ctx)
	userRTP := max(metrics.UserPackets-float64(tally.FloorDelays.Count()), 0)
	r.KernelShare = new(metrics.KernelPackets / max(metrics.KernelPackets+userRTP, 1))
	return r, err
}
