package bench

import (
	"testing"

	"github.com/google/go-cmp/cmp"
)

func TestARoundThatWasNeverServedHasNoTime(t *testing.T) {
	full := []comeback{{served: 30 * ms, allBack: 900 * ms}, {allBack: 700 * ms}, {served: 50 * ms, allBack: 800 * ms}}
	empty := []comeback{{served: 25 * ms, allBack: 26 * ms}}
	want := &Recovery{Served: 40, EmptyServed: 25, AllBack: 800, Unserved: 1, Rounds: []float64{30, 50}, EmptyRounds: []float64{25}}
	if diff := cmp.Diff(want, newRecovery(full, empty)); diff != "" {
		t.Error(diff)
	}
	if r := newRecovery(append(full, comeback{served: ms, missing: 3}), empty); r.Missing != 3 || r.AllBack != 0 {
		t.Errorf("with sessions missing: got %+v", r)
	}
}

func TestARareStallIsNotTheUsualWorst(t *testing.T) {
	got := newSetupDelay([]window{{delays: []float64{1, 2, 3}}, {delays: []float64{1, 400}}, {delays: []float64{4, 1}, failed: 1}, {failed: 2}})
	if diff := cmp.Diff(SetupDelay{Calls: 10, Failed: 3, P50: 2, P99: 400, Worst: 400, UsualWorst: 4}, got); diff != "" {
		t.Error(diff)
	}
}

func TestTargetsOfRecoveryAndScraping(t *testing.T) {
	scraping := func(alone, scraped float64) *Scraping {
		return &Scraping{Alone: SetupDelay{UsualWorst: alone}, Scraped: SetupDelay{UsualWorst: scraped}}
	}
	report := SessionsReport{Results: []SessionsResult{
		{Name: Edge, Sessions: 10, Scraping: scraping(1, 8), Restart: &Recovery{Served: 150, EmptyServed: 100}},
		{Name: Edge, Sessions: 20, Scraping: scraping(2, 30), TakeOver: &Recovery{EmptyServed: 100, Unserved: 3}},
		{Name: Edge, Sessions: 30, Scraping: &Scraping{Scraped: SetupDelay{Failed: 5}}},
	}}
	report.conclude(Settled)
	if diff := cmp.Diff([]string{
		"pocedge restart at 10 over an empty node's\tat most 2x\t1.5x\tmet",
		"pocedge sessions missing or unserved after a restart at 10\tat most 0\t0\tmet",
		"pocedge usual worst set-up at 10, scraped over alone\tat most 2x\t1x\tmet",
		"pocedge calls and fetches failed at 10\tat most 0\t0\tmet",
		"pocedge sessions missing or unserved after a take-over at 20\tat most 0\t3\tMISSED",
		"pocedge usual worst set-up at 20, scraped over alone\tat most 2x\t3x\tMISSED",
		"pocedge calls and fetches failed at 20\tat most 0\t0\tmet",
		"pocedge calls and fetches failed at 30\tat most 0\t5\tMISSED",
	}, rows(report.Targets)); diff != "" {
		t.Error(diff)
	}
}
