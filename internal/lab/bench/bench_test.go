package bench

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/pocedge/pocedge/internal/lab/bench/traffic"
)

// model is a forwarder that carries so many packets a second, and only a share of that when it is flooded.
func model(capacity, flooded, generator float64) func(float64) (trial, error) {
	return func(rate float64) (trial, error) {
		offered := min(rate, generator)
		delivered := offered
		if offered > capacity {
			delivered = max(2*capacity-offered, flooded*capacity)
		}
		return trial{
			load: traffic.Load{Rate: rate, Duration: time.Second}, sent: traffic.Sent{Offered: uint64(offered)},
			tally: &traffic.Tally{Delivered: uint64(delivered)}, used: time.Second,
		}, nil
	}
}

func TestSearchFindsTheHighestRate(t *testing.T) {
	const generator = 800_000
	for capacity, flooded := range map[float64]float64{9000: 1, 30_000: 0.6, 90_000: 0.01, 400_000: 1, 700_000: 0.6, 2_000_000: 1} {
		found, err := searchRate(model(capacity, flooded, generator))
		want := min(capacity, generator)
		if err != nil || found.rate > want || found.rate < 0.93*want || found.generatorLimited != (capacity > generator) {
			t.Errorf("capacity %.0f: found %.0f, generator limited %t, error %v", capacity, found.rate, found.generatorLimited, err)
		}
		if found.cheapest.deliveredRate() != found.rate {
			t.Errorf("capacity %.0f: cheapest at %.0f, want %.0f", capacity, found.cheapest.deliveredRate(), found.rate)
		}
	}
}

func TestAPauseOfTheGeneratorDoesNotEndTheSearch(t *testing.T) {
	steady, trials := model(90_000, 0.01, 800_000), 0
	found, err := searchRate(func(rate float64) (trial, error) {
		if trials++; trials == 2 {
			return model(90_000, 0.01, 0.9*rate)(rate)
		}
		return steady(rate)
	})
	if err != nil || found.rate < 0.93*90_000 || found.generatorLimited {
		t.Errorf("found %.0f, generator limited %t, error %v", found.rate, found.generatorLimited, err)
	}
}

func TestLossOfOneInAThousandFails(t *testing.T) {
	for tally, want := range map[*traffic.Tally]bool{
		{Delivered: 9991}: true, {Delivered: 9990}: false, {Delivered: 10_000, Late: 10}: false, {}: false,
	} {
		if got := (trial{sent: traffic.Sent{Offered: 10_000}, tally: tally}).passed(); got != want {
			t.Errorf("%d of 10,000 with %d late: passed is %t", tally.Delivered, tally.Late, got)
		}
	}
}

func TestStolenTimeIsMentionedFromOnePercent(t *testing.T) {
	var quiet, busy Findings
	quiet.noteStolen(0.009)
	busy.noteStolen(0.148)
	if len(quiet.Notes) != 0 || quiet.Stolen != 0.009 || len(busy.Notes) != 1 || !strings.Contains(busy.Notes[0], "took 15% of") {
		t.Errorf("got %+v and %+v", quiet, busy)
	}
}

func rows(targets []Target) (rows []string) {
	for _, target := range targets {
		rows = append(rows, target.row())
	}
	return rows
}

func TestTargetsFollowFromResults(t *testing.T) {
	packets := PacketsReport{Results: []PacketsResult{
		{Name: Redirect, Flows: 1000, Codec: "amr", NsPerPacket: 1000},
		{Name: XDP, Flows: 1000, Codec: "amr", NsPerPacket: 1200, KernelShare: new(1.0), FloorUnloaded: Delay{50, 100}, FloorLoaded: Delay{90, 150}},
		{Name: XDP, Flows: 10000, Codec: "amr", NsPerPacket: 1500, KernelShare: new(0.998)},
		{Name: User, Flows: 1000, Codec: "amr", NsPerPacket: 6000, AllocationsPerPacket: new(1.0), FloorUnloaded: Delay{50, 3000}, FloorLoaded: Delay{90, 3000}},
		{Name: Nftables, Flows: 1000, Codec: "amr", NsPerPacket: 3000},
	}}
	packets.judgeCosts("amr")
	packets.judgePaths(XDP)
	packets.judgePaths(User)
	var calls CallsReport
	calls.conclude([]*serverUnderTest{
		{CallsResult: CallsResult{Name: Edge, CPUPerCall: 300}}, {CallsResult: CallsResult{Name: EdgeWithStore, CPUPerCall: 320}},
		{CallsResult: CallsResult{Name: Kamailio, CPUPerCall: 400}},
	}, Settled)
	sessions := SessionsReport{Results: []SessionsResult{
		{Name: Edge, Sessions: 10_000, SetupCPU: 100}, {Name: Edge, Sessions: 1_000_000, SetupCPU: 130, HeapPerSession: 3000, ResidentPerSession: 3900, Descriptors: 800},
	}}
	sessions.conclude(Settled)

	// rtpengine and tcx were not measured, so nothing is said of them, nor of the floor delay that a stall disturbed.
	if diff := cmp.Diff([]string{
		"xdp cost over the floor, amr\tat most 1.15x\t1.2x\tMISSED",
		"xdp cheaper than nftables, amr\tat least 2x\t2.5x\tmet",
		"xdp cost at 10,000 flows over 1,000, amr\tat most 1.25x\t1.25x\tmet",
		"xdp share of RTP on the kernel path\tat least 99.9%\t99.8%\tMISSED",
		"xdp floor relay p99, loaded over unloaded\tat most 2x\t1.5x\tmet",
		"user allocations per packet\tat most 0.01\t1\tMISSED",
		"pocedge CPU per call over kamailio+rtpengine\tat most 1x\t0.75x\tmet",
		"pocedge+store CPU per call over kamailio+rtpengine\tat most 0.7x\t0.8x\tMISSED",
		"pocedge live heap per session at 1,000,000\tat most 2000 B\t3000 B\tMISSED",
		"pocedge resident memory per session at 1,000,000\tat most 4000 B\t3900 B\tmet",
		"pocedge descriptors at 1,000,000\tat most 20000\t800\tmet",
		"pocedge set-up cost at 1,000,000 over 10,000\tat most 1.25x\t1.3x\tMISSED",
	}, rows(slices.Concat(packets.Targets, calls.Targets, sessions.Targets))); diff != "" {
		t.Error(diff)
	}
}
