// Package bench measures the edge beside its peers. docs/contributing/benchmarks.md gives the method.
package bench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"math"
	"runtime"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
	"golang.org/x/text/language"
	"golang.org/x/text/message"

	"github.com/pocedge/pocedge/internal/lab/bench/cpu"
	"github.com/pocedge/pocedge/internal/lab/bench/rig"
	"github.com/pocedge/pocedge/internal/lab/bench/traffic"
)

// Common is what every benchmark takes.
type Common struct {
	Program   string // pocedge
	Rounds    int
	Profiles  string   // a directory for profiles of the edge, or ""
	Rtpengine []string // options after the usual ones
	Progress  func(done float64, doing string)
}

// Findings is what every report has beside its results.
type Findings struct {
	Machine string    `json:"machine"`
	Stolen  float64   `json:"stolen_share"` // of the run's CPU time, by a hypervisor
	Missing []Missing `json:"missing"`
	Targets []Target  `json:"targets"`
	Notes   []string  `json:"notes"`
}

// Missing is a contender that could not be measured here.
type Missing struct {
	Name   string `json:"name"`
	Reason string `json:"reason"`
}

func newFindings() Findings {
	model := runtime.GOARCH
	if proc, err := procfs.NewDefaultFS(); err == nil {
		if cores, err := proc.CPUInfo(); err == nil && len(cores) > 0 && cores[0].ModelName != "" {
			model = cores[0].ModelName
		}
	}
	var system unix.Utsname
	_ = unix.Uname(&system) // it fails only on a bad pointer
	return Findings{
		Machine: fmt.Sprintf("%s, %d CPUs, Linux %s, %s", model, runtime.NumCPU(), unix.ByteSliceToString(system.Release[:]), runtime.Version()),
		Missing: []Missing{}, Targets: []Target{}, Notes: []string{},
	}
}

// begin reserves a core for what is measured. end gives it back, and notes how much of the time was the machine's own.
func (f *Findings) begin() (core int, end func(), err error) {
	*f = newFindings()
	start := time.Now()
	before, err := cpu.Stolen()
	if err != nil {
		return 0, nil, err
	}
	core, release, err := cpu.Reserve()
	return core, func() {
		release()
		if after, err := cpu.Stolen(); err == nil {
			f.noteStolen(float64(after-before) / float64(time.Since(start)))
		}
	}, err
}

func (f *Findings) noteStolen(share float64) {
	// A stall of the whole machine is then in every p99.
	if f.Stolen = math.Round(share*1e4) / 1e4; share >= 0.01 {
		f.note("The hypervisor took %.0f%% of the CPU time, so delays are too long and rates too low.", 100*share)
	}
}

// noteMissing records a contender as missing if err says so, and reports whether it did.
func (f *Findings) noteMissing(name string, err error) bool {
	var reason rig.MissingError
	if !errors.As(err, &reason) {
		return false
	}
	if missing := (Missing{name, string(reason)}); !slices.Contains(f.Missing, missing) {
		f.Missing = append(f.Missing, missing)
	}
	return true
}

func (f *Findings) note(format string, args ...any) {
	if note := fmt.Sprintf(format, args...); !slices.Contains(f.Notes, note) {
		f.Notes = append(f.Notes, note)
	}
}

func (f *Findings) write(w io.Writer) {
	for _, missing := range f.Missing {
		fmt.Fprintf(w, "%s is missing: %s\n", missing.Name, missing.Reason)
	}
	if len(f.Targets) > 0 {
		table := newTable(w, "\nTARGET\tWANTED\tMEASURED\t")
		for _, t := range f.Targets {
			fmt.Fprintln(table, t.row())
		}
		table.Flush()
	}
	fmt.Fprintln(w)
	for _, note := range f.Notes {
		fmt.Fprintln(w, note)
	}
	fmt.Fprintln(w, f.Machine)
}

func newTable(w io.Writer, heading string) *tabwriter.Writer {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	rest := strings.TrimLeft(heading, "\n")
	fmt.Fprint(w, heading[:len(heading)-len(rest)])
	fmt.Fprintln(table, rest)
	return table
}

// Delay is a distribution of delays, in microseconds.
type Delay struct {
	P50 float64 `json:"p50_us"`
	P99 float64 `json:"p99_us"`
}

func delayOf(h *traffic.Histogram) Delay {
	return Delay{micros(h.Quantile(0.5)), micros(h.Quantile(0.99))}
}

func (d Delay) String() string {
	if d == (Delay{}) {
		return "-"
	}
	return figure(d.P50) + " / " + figure(d.P99)
}

func medianDelay(rounds []Delay) Delay {
	return Delay{medianOf(rounds, func(d Delay) float64 { return d.P50 }), medianOf(rounds, func(d Delay) float64 { return d.P99 })}
}

func millis(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }

func micros(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }

// median is 0 for no values.
func median(values []float64) float64 {
	if len(values) == 0 {
		return 0
	}
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

func medianOf[T any](items []T, value func(T) float64) float64 {
	values := make([]float64, len(items))
	for i, item := range items {
		values[i] = value(item)
	}
	return median(values)
}

var english = message.NewPrinter(language.English)

// figure writes a measured number with commas and at least three digits, and "-" for none.
func figure(value float64) string {
	if value == 0 {
		return "-"
	}
	decimals := min(max(2-int(math.Floor(math.Log10(math.Abs(value)))), 0), 4)
	return english.Sprintf("%.*f", decimals, value)
}

func counted(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return english.Sprintf("%d %s", n, noun)
}

// turns yields each contender once a round. The order rotates, so none always follows the same one.
func turns[T any](rounds int, contenders []T) iter.Seq[T] {
	return func(yield func(T) bool) {
		for round := range rounds {
			for i := range contenders {
				if !yield(contenders[(i+round)%len(contenders)]) {
					return
				}
			}
		}
	}
}

// steps turns work begun into a share of the whole.
type steps struct {
	report      func(done float64, doing string)
	done, total float64
}

func (s *steps) begin(weight float64, format string, args ...any) {
	s.report(min(s.done/s.total, 1), fmt.Sprintf(format, args...))
	s.done += weight
}

// wait counts each second as one step.
func (s *steps) wait(ctx context.Context, d time.Duration, why string) error {
	for end := time.Now().Add(d); time.Now().Before(end); {
		s.begin(1, "%s", why)
		if err := sleep(ctx, min(time.Until(end), time.Second)); err != nil {
			return err
		}
	}
	return nil
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
