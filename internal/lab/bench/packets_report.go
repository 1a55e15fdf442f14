package bench

import (
	"fmt"
	"io"
	"slices"
)

// PacketsReport is the outcome of Packets.
type PacketsReport struct {
	Results []PacketsResult `json:"results"`
	Findings
}

// PacketsResult is the medians for one forwarder. A figure that was not measured is left out.
type PacketsResult struct {
	Name        Forwarder `json:"name"`
	Flows       int       `json:"flows"`
	NsPerPacket float64   `json:"ns_per_packet,omitzero"`
	Codec       string    `json:"codec"`

	Costs           []float64 `json:"ns_per_packet_rounds,omitzero"`
	CoreNsPerPacket float64   `json:"core_ns_per_packet,omitzero"` // from the core's idle time, so whatever ran there
	CostRate        float64   `json:"cost_at_pps,omitzero"`
	Delivered       uint64    `json:"delivered,omitzero"` // while the cost was measured
	Disordered      uint64    `json:"disordered"`

	HighestRate      float64 `json:"highest_pps"`
	GeneratorLimited bool    `json:"generator_limited"`

	DelayLow      Delay `json:"delay_low,omitzero"`
	DelayLoaded   Delay `json:"delay_loaded,omitzero"`
	FloorUnloaded Delay `json:"floor_unloaded,omitzero"`
	FloorLoaded   Delay `json:"floor_loaded,omitzero"`

	KernelShare          *float64 `json:"kernel_share,omitzero"`
	AllocationsPerPacket *float64 `json:"allocations_per_packet,omitzero"`
}

func (r *PacketsReport) add(result PacketsResult) {
	r.Results = append(r.Results, result)
	if result.GeneratorLimited {
		r.note("+ The generator was the limit: the forwarder carried all that it could send.")
	}
	if result.HighestRate == 0 {
		r.note("Where no highest rate is given, every rate tried lost 0.1%% or more. Is the machine busy?")
	}
	if result.disturbed() {
		r.note("? The forwarder's core was busy for a quarter more than the time charged to it: other work disturbed the figure.")
	}
	if result.Disordered > 0 {
		r.note("%s repeated or reordered packets, which count as lost.", result.Name)
	}
}

func (r PacketsResult) disturbed() bool { return r.CoreNsPerPacket > 1.25*r.NsPerPacket }

func mark(condition bool, sign string) string {
	if condition {
		return sign
	}
	return ""
}

// WriteTable writes the report for a person.
func (r *PacketsReport) WriteTable(w io.Writer) {
	for _, group := range r.groups() {
		fmt.Fprintln(w, group[0].title())
		table := newTable(w, "FORWARDER\tNS/PACKET\tRANGE\tAT PPS\tHIGHEST PPS\tDELAY LOW\tDELAY 80%\tFLOOR IDLE\tFLOOR 80%")
		for _, result := range group {
			spread := "-"
			if len(result.Costs) > 0 {
				spread = figure(slices.Min(result.Costs)) + "-" + figure(slices.Max(result.Costs))
			}
			fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%s\t%s\t%s\t%s\n", result.Name,
				figure(result.NsPerPacket)+mark(result.disturbed(), "?"), spread, figure(result.CostRate),
				figure(result.HighestRate)+mark(result.GeneratorLimited, "+"),
				result.DelayLow, result.DelayLoaded, result.FloorUnloaded, result.FloorLoaded)
		}
		table.Flush()
		fmt.Fprintln(w)
	}
	fmt.Fprintf(w, "Delays are p50 / p99 in µs: of RTP at %s a second, of floor messages alone, and of each at 80%% of the highest rate.\n", counted(lowRate, "packet"))
	r.write(w)
}

// groups splits the results into those measured side by side.
func (r *PacketsReport) groups() (groups [][]PacketsResult) {
	for i, result := range r.Results {
		if i == 0 || result.title() != r.Results[i-1].title() {
			groups = append(groups, nil)
		}
		groups[len(groups)-1] = append(groups[len(groups)-1], result)
	}
	return groups
}

func (r PacketsResult) title() string { return counted(r.Flows, "flow") + ", " + r.Codec }
