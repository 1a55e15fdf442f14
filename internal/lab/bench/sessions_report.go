package bench

import (
	"fmt"
	"io"
	"slices"
	"time"
)

// SessionsReport is the outcome of Sessions.
type SessionsReport struct {
	Results []SessionsResult `json:"results"`
	Findings
}

// SessionsResult is what a number of sessions cost.
type SessionsResult struct {
	Name     Server `json:"name"`
	Sessions int    `json:"sessions"`

	HeapPerSession float64 `json:"heap_bytes_per_session"` // live, with goroutine stacks
	Resident       float64 `json:"resident_bytes"`
	Descriptors    int     `json:"descriptors"`
	IdleCPU        float64 `json:"idle_cpu_percent"` // of one core

	SetupCPU        float64   `json:"setup_cpu_us"`
	Rounds          []float64 `json:"setup_cpu_us_rounds"`
	SetupsPerSecond float64   `json:"setups_per_second"`
}

func (r *SessionsReport) conclude(settle time.Duration) {
	const few, many = 10_000, 100_000
	if settle < Settled {
		r.note("Heap and idle CPU include the set-up's transactions, as the run did not wait for them to end.")
	}
	for _, result := range r.Results {
		if result.Sessions != many {
			continue
		}
		if settle >= Settled {
			r.judge(fmt.Sprintf("%s live heap per session at 100,000", result.Name), result.HeapPerSession, AtMost, 4000, " B")
		}
		r.judge(fmt.Sprintf("%s descriptors at 100,000", result.Name), float64(result.Descriptors), AtMost, descriptorLimit, "")
		if i := slices.IndexFunc(r.Results, func(o SessionsResult) bool { return o.Name == result.Name && o.Sessions == few }); i >= 0 {
			r.judgeRatio(fmt.Sprintf("%s set-up cost at 100,000 over 10,000", result.Name), result.SetupCPU, r.Results[i].SetupCPU, AtMost, 1.25)
		}
	}
}

// WriteTable writes the report for a person.
func (r *SessionsReport) WriteTable(w io.Writer) {
	table := newTable(w, "SERVER\tSESSIONS\tHEAP B/SESSION\tRESIDENT MB\tDESCRIPTORS\tIDLE CPU %\tSET-UP CPU µs\tSET-UPS/S")
	for _, result := range r.Results {
		english.Fprintf(table, "%s\t%d\t%s\t%s\t%d\t%.3f\t%s\t%s\n", result.Name, result.Sessions, figure(result.HeapPerSession),
			figure(result.Resident/1e6), result.Descriptors, result.IdleCPU, figure(result.SetupCPU), figure(result.SetupsPerSecond))
	}
	table.Flush()
	r.write(w)
}
