package bench

import (
	"fmt"
	"io"
	"time"
)

// CallsReport is the outcome of Calls.
type CallsReport struct {
	Results []CallsResult `json:"results"`
	Findings
}

// CallsResult is the medians for one server.
type CallsResult struct {
	Name      Server `json:"name"`
	Completed int    `json:"completed"`
	Failed    int    `json:"failed"`

	CPUPerCall float64   `json:"cpu_us_per_call"` // with Deferred
	Rounds     []float64 `json:"cpu_us_per_call_rounds"`
	Deferred   float64   `json:"deferred_cpu_us_per_call"`

	SetupsPerSecond  float64 `json:"setups_per_second"`
	GeneratorLimited bool    `json:"generator_limited"`

	Answer          Delay `json:"answer"`
	FloorRelay      Delay `json:"floor_relay"`
	ConnectIncoming Delay `json:"connect_incoming,omitzero"`
	ConnectOutgoing Delay `json:"connect_outgoing,omitzero"`
}

func (r *CallsReport) conclude(exchanges []*serverUnderTest, settle time.Duration) {
	var peer float64
	for _, x := range exchanges {
		r.Results = append(r.Results, x.CallsResult)
		if x.Name == Kamailio {
			peer = x.CPUPerCall
		}
		if x.fellBehind {
			r.note("Calls through %s did not keep to the rate, so the servers met different loads. Lower --rate.", x.Name)
		}
		if x.GeneratorLimited {
			r.note("+ The generator was the limit: the server had time to spare, or waited for its disk.")
		}
	}
	for _, result := range r.Results {
		if limit, ours := map[Server]float64{Edge: 1, EdgeWithStore: 0.7}[result.Name]; ours {
			r.judgeRatio(fmt.Sprintf("%s CPU per call over %s", result.Name, Kamailio), result.CPUPerCall, peer, AtMost, limit)
		}
	}
	if settle < Settled {
		r.note("CPU per call leaves out work that falls due later, as the run did not wait for transactions to end.")
	}
}

// WriteTable writes the report for a person.
func (r *CallsReport) WriteTable(w io.Writer) {
	table := newTable(w, "SERVER\tCALLS\tFAILED\tCPU µs/CALL\tSET-UPS/S\tANSWER\tFLOOR RELAY\tCONNECT IN\tCONNECT OUT")
	for _, result := range r.Results {
		fmt.Fprintf(table, "%s\t%d\t%d\t%s\t%s\t%s\t%s\t%s\t%s\n", result.Name, result.Completed, result.Failed, figure(result.CPUPerCall),
			figure(result.SetupsPerSecond)+mark(result.GeneratorLimited, "+"), result.Answer, result.FloorRelay, result.ConnectIncoming, result.ConnectOutgoing)
	}
	table.Flush()
	fmt.Fprintln(w, "\nDelays are p50 / p99 in µs: INVITE to 200, a floor message across, and a server's INVITE or a handset's REFER to Connect.")
	r.write(w)
}
