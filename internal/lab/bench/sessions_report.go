package bench

import (
	"fmt"
	"io"
	"iter"
	"slices"
	"time"
)

// SessionsReport is the outcome of Sessions.
type SessionsReport struct {
	Results   []SessionsResult `json:"results"`
	BehindNAT bool             `json:"behind_nat"`
	Findings
}

// SessionsResult is what a number of sessions cost.
type SessionsResult struct {
	Name     Server `json:"name"`
	Sessions int    `json:"sessions"`

	HeapPerSession     float64 `json:"heap_bytes_per_session"` // live, with goroutine stacks
	Resident           float64 `json:"resident_bytes"`
	ResidentPerSession float64 `json:"resident_bytes_per_session"` // with the empty edge's
	PeakResident       float64 `json:"peak_resident_bytes"`
	Descriptors        int     `json:"descriptors"`
	IdleCPU            float64 `json:"idle_cpu_percent"` // of one core

	SetupCPU        float64   `json:"setup_cpu_us"`
	Rounds          []float64 `json:"setup_cpu_us_rounds"`
	SetupsPerSecond float64   `json:"setups_per_second"`
	Refused         int       `json:"setups_refused"` // with 503, and made again

	Scraping *Scraping `json:"scraping,omitempty"`
	Restart  *Recovery `json:"restart,omitempty"`
	TakeOver *Recovery `json:"take_over,omitempty"`
}

// The targets for memory hold from manySessions on, and set-up is judged against fewSessions.
const fewSessions, manySessions = 10_000, 100_000

// unnoticedDelay is half a frame of speech, in ms. A shorter delay counts as this long, so that
// the ratio is not one between two figures of scheduling noise.
const unnoticedDelay = 10

func (r *SessionsReport) conclude(settle time.Duration) {
	if settle < Settled {
		r.note("Memory and idle CPU include the set-up's transactions, as the run did not wait for them to end.")
	}
	for _, result := range r.Results {
		at := english.Sprintf("at %d", result.Sessions)
		measure := func(what string) string { return fmt.Sprintf("%s %s %s", result.Name, what, at) }
		if result.Refused > 0 {
			r.note("%s %s answered %s with 503, and they were made again.", result.Name, at, counted(result.Refused, "set-up"))
		}
		if result.Sessions >= manySessions {
			if settle >= Settled {
				r.judge(measure("live heap per session"), result.HeapPerSession, AtMost, 2000, " B")
				r.judge(measure("resident memory per session"), result.ResidentPerSession, AtMost, 4000, " B")
			}
			r.judge(measure("descriptors"), float64(result.Descriptors), AtMost, descriptorLimit, "")
			if i := slices.IndexFunc(r.Results, func(o SessionsResult) bool { return o.Name == result.Name && o.Sessions == fewSessions }); i >= 0 {
				r.judgeRatio(measure("set-up cost")+" over 10,000", result.SetupCPU, r.Results[i].SetupCPU, AtMost, 1.25)
			}
		}
		for what, recovery := range result.recoveries() {
			r.judgeRatio(measure(what)+" over an empty node's", recovery.Served, recovery.EmptyServed, AtMost, 2)
			r.judge(measure("sessions missing or unserved after a "+what), float64(recovery.Missing+recovery.Unserved), AtMost, 0, "")
		}
		if s := result.Scraping; s != nil {
			r.judgeScraping(measure, s)
		}
	}
}

func (r *SessionsReport) judgeScraping(measure func(what string) string, s *Scraping) {
	failed := s.Alone.Failed + s.Scraped.Failed + s.FailedFetches
	if failed == 0 { // otherwise the slowest calls are not among those timed
		r.judgeRatio(measure("usual worst set-up")+", scraped over alone", max(s.Scraped.UsualWorst, unnoticedDelay), max(s.Alone.UsualWorst, unnoticedDelay), AtMost, 2)
	}
	r.judge(measure("calls and fetches failed"), float64(failed), AtMost, 0, "")
}

// recoveries yields those that were measured, by name.
func (r SessionsResult) recoveries() iter.Seq2[string, *Recovery] {
	return func(yield func(string, *Recovery) bool) {
		if r.Restart != nil && !yield("restart", r.Restart) {
			return
		}
		if r.TakeOver != nil {
			yield("take-over", r.TakeOver)
		}
	}
}

// WriteTable writes the report for a person.
func (r *SessionsReport) WriteTable(w io.Writer) {
	table := newTable(w, "SERVER\tSESSIONS\tHEAP B/SESSION\tRESIDENT B/SESSION\tRESIDENT MB\tPEAK MB\tDESCRIPTORS\tIDLE CPU %\tSET-UP CPU µs\tSET-UPS/S")
	for _, result := range r.Results {
		english.Fprintf(table, "%s\t%d\t%s\t%s\t%s\t%s\t%d\t%.3f\t%s\t%s\n", result.Name, result.Sessions, figure(result.HeapPerSession), figure(result.ResidentPerSession),
			figure(result.Resident/1e6), figure(result.PeakResident/1e6), result.Descriptors, result.IdleCPU, figure(result.SetupCPU), figure(result.SetupsPerSecond))
	}
	table.Flush()
	r.writeRecoveries(w)
	r.writeScraping(w)
	r.write(w)
}

func (r *SessionsReport) writeRecoveries(w io.Writer) {
	if !slices.ContainsFunc(r.Results, func(result SessionsResult) bool { return result.Restart != nil || result.TakeOver != nil }) {
		return
	}
	table := newTable(w, "\nAFTER A\tSESSIONS\tSIP SERVED ms\tEMPTY NODE ms\tALL BACK ms\tMISSING\tUNSERVED")
	for _, result := range r.Results {
		for what, recovery := range result.recoveries() {
			english.Fprintf(table, "%s\t%d\t%s\t%s\t%s\t%d\t%d\n", what, result.Sessions,
				figure(recovery.Served), figure(recovery.EmptyServed), figure(recovery.AllBack), recovery.Missing, recovery.Unserved)
		}
	}
	table.Flush()
}

func (r *SessionsReport) writeScraping(w io.Writer) {
	if !slices.ContainsFunc(r.Results, func(result SessionsResult) bool { return result.Scraping != nil }) {
		return
	}
	table := newTable(w, "\nSERVER\tSESSIONS\tSET-UP ALONE\tSET-UP SCRAPED\t/metrics\tPAGE\tSEARCH")
	for _, result := range r.Results {
		s := result.Scraping
		english.Fprintf(table, "%s\t%d\t%s\t%s\t%s\t%s\t%s\n", result.Name, result.Sessions, s.Alone, s.Scraped, s.Metrics, s.Page, s.Search)
	}
	table.Flush()
	fmt.Fprintln(w, "\nTimes are in ms: p50 / p99 / usual worst / worst for a call's set-up, and median / worst for a fetch.")
}

func (d SetupDelay) String() string {
	return figure(d.P50) + " / " + figure(d.P99) + " / " + figure(d.UsualWorst) + " / " + figure(d.Worst)
}

func (t FetchTime) String() string { return figure(t.Median) + " / " + figure(t.Worst) }
