package bench

import (
	"fmt"
	"slices"
	"strconv"
)

// Target is a figure that the project holds itself to, beside what a run measured.
type Target struct {
	Measure string  `json:"measure"`
	Bound   Bound   `json:"bound"`
	Limit   float64 `json:"limit"`
	Value   float64 `json:"value"`
	Unit    string  `json:"unit"`
	Met     bool    `json:"met"`
}

// Bound is the side of its limit on which a figure must lie.
type Bound string

// The bounds.
const (
	AtMost  Bound = "at most"
	AtLeast Bound = "at least"
)

func (f *Findings) judge(measure string, value float64, bound Bound, limit float64, unit string) {
	met := value <= limit
	if bound == AtLeast {
		met = value >= limit
	}
	f.Targets = append(f.Targets, Target{measure, bound, limit, value, unit, met})
}

// judgeRatio leaves out a target for which either figure was not measured.
func (f *Findings) judgeRatio(measure string, of, to float64, bound Bound, limit float64) {
	if of > 0 && to > 0 {
		f.judge(measure, of/to, bound, limit, "x")
	}
}

func (t Target) row() string {
	verdict := "MISSED"
	if t.Met {
		verdict = "met"
	}
	return fmt.Sprintf("%s\t%s %g%s\t%s%s\t%s", t.Measure, t.Bound, t.Limit, t.Unit, strconv.FormatFloat(t.Value, 'g', 5, 64), t.Unit, verdict)
}

// find returns the zero result for what was not measured.
func (r *PacketsReport) find(name Forwarder, flows int, codec string) PacketsResult {
	for _, result := range r.Results {
		if result.Name == name && result.Flows == flows && result.Codec == codec {
			return result
		}
	}
	return PacketsResult{}
}

// The targets hold at usualFlows, and growth is judged from there to manyFlows.
const usualFlows, manyFlows = 1000, 10000

func (r *PacketsReport) judgeCosts(codec string) {
	cost := func(name Forwarder) float64 { return r.find(name, usualFlows, codec).NsPerPacket }
	r.judgeRatio("xdp cost over the floor, "+codec, cost(XDP), cost(Redirect), AtMost, 1.15)
	for _, pair := range []struct {
		ours, theirs Forwarder
		times        float64
	}{{XDP, Nftables, 2}, {XDP, Rtpengine, 10}, {TCX, Nftables, 1.5}, {User, Rtpengine, 2}} {
		r.judgeRatio(fmt.Sprintf("%s cheaper than %s, %s", pair.ours, pair.theirs, codec), cost(pair.theirs), cost(pair.ours), AtLeast, pair.times)
	}
	for _, name := range edgeForwarders {
		r.judgeRatio(fmt.Sprintf("%s cost at 10,000 flows over 1,000, %s", name, codec), r.find(name, manyFlows, codec).NsPerPacket, cost(name), AtMost, 1.25)
	}
}

// judgePaths takes the worst of a forwarder's results.
func (r *PacketsReport) judgePaths(name Forwarder) {
	var allocations, shares []float64
	for _, result := range r.Results {
		if result.Name == name && result.AllocationsPerPacket != nil {
			allocations = append(allocations, *result.AllocationsPerPacket)
		}
		if result.Name == name && result.KernelShare != nil {
			shares = append(shares, *result.KernelShare)
		}
	}
	if name == User && allocations != nil {
		// Not 0, because the process's timers and the reading of its counter allocate meanwhile.
		r.judge("user allocations per packet", slices.Max(allocations), AtMost, 0.01, "")
	}
	if name != User && shares != nil {
		r.judge(fmt.Sprintf("%s share of RTP on the kernel path", name), 100*slices.Min(shares), AtLeast, 99.9, "%")
	}
	for _, result := range r.Results {
		if result.Name == name && result.Flows == usualFlows {
			r.judgeFloor(result)
		}
	}
}

// judgeFloor does not let a stall in the unloaded trials flatter the ratio.
func (r *PacketsReport) judgeFloor(result PacketsResult) {
	if unloaded := result.FloorUnloaded; unloaded.P99 > 10*unloaded.P50 {
		r.note("The machine stalled while %s relayed floor messages alone, so that target is left out.", result.Name)
		return
	}
	r.judgeRatio(fmt.Sprintf("%s floor relay p99, loaded over unloaded", result.Name), result.FloorLoaded.P99, result.FloorUnloaded.P99, AtMost, 2)
}
