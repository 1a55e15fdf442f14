package bench

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"github.com/pocedge/pocedge/internal/lab/bench/traffic"
)

// Measure is a group of figures that a run may leave out.
type Measure string

// What Packets can measure. The highest rate is always found, since the others are taken at rates that follow from it.
const (
	MeasureRate  Measure = "rate"
	MeasureCost  Measure = "cost"
	MeasureDelay Measure = "delay"
	MeasureFloor Measure = "floor"
)

// Measures lists them all.
var Measures = []Measure{MeasureRate, MeasureCost, MeasureDelay, MeasureFloor}

// PacketsOptions is what Packets measures.
type PacketsOptions struct {
	Common
	Forwarders []Forwarder
	Flows      []int
	Codecs     []traffic.Codec
	Measures   []Measure
	Trial      time.Duration
}

// Packets measures forwarders in turn, each in a network of its own.
func Packets(ctx context.Context, options PacketsOptions) (*PacketsReport, error) {
	report := &PacketsReport{Results: []PacketsResult{}}
	core, end, err := report.begin()
	if err != nil {
		return nil, err
	}
	defer end()
	run := packetsRun{PacketsOptions: options, core: core, report: report}
	run.steps = steps{report: options.Progress, total: run.weight()}
	defer run.close()
	// All forwarders take turns, so that the machine's drift is in no ratio, not even between numbers of flows.
	for _, flows := range options.Flows {
		if err := run.openForwarders(ctx, flows); err != nil {
			return nil, err
		}
	}
	for _, codec := range options.Codecs {
		if err := run.measureCodec(ctx, codec); err != nil {
			return nil, err
		}
		report.judgeCosts(codec.Name)
	}
	for _, name := range edgeForwarders {
		report.judgePaths(name)
	}
	return report, nil
}

type packetsRun struct {
	PacketsOptions
	core       int
	forwarders []*forwarderUnderTest
	steps      steps
	report     *PacketsReport
}

// stage is one measure: so many turns for each forwarder, of so many trials.
type stage struct {
	measure       Measure
	turns, trials int
	take          func(*series, context.Context) error
	only          []Forwarder // nil for all
}

func (r *packetsRun) stages(codec traffic.Codec) []stage {
	all := []stage{
		{MeasureRate, r.Rounds, usualTrials, (*series).findRate, nil},
		{MeasureCost, 6*r.Rounds + 1, 1, (*series).takeCost, nil},
		{MeasureCost, r.Rounds, 1, (*series).takeAllocations, []Forwarder{User}},
		{MeasureDelay, r.Rounds, 2, (*series).takeDelay, nil},
		{MeasureFloor, 2*r.Rounds + 1, 2, (*series).takeFloor, edgeForwarders},
	}
	return slices.DeleteFunc(all, func(s stage) bool {
		return s.measure != MeasureRate && !slices.Contains(r.Measures, s.measure) || s.measure == MeasureFloor && codec != r.Codecs[0]
	})
}

// weight counts the run's trials, and a set-up as one.
func (r *packetsRun) weight() float64 {
	trials := 1
	for _, codec := range r.Codecs {
		for _, s := range r.stages(codec) {
			trials += s.turns * s.trials
		}
	}
	return float64(trials * len(r.Forwarders) * len(r.Flows))
}

func (r *packetsRun) openForwarders(ctx context.Context, flows int) error {
	for _, name := range r.Forwarders {
		r.steps.begin(1, "%s, %s: setting up", name, counted(flows, "flow"))
		fw := &forwarderUnderTest{name: name, flows: flows, core: r.core, common: r.Common}
		if err := fw.open(ctx); err != nil {
			if fw.rig.Close(); !r.report.noteMissing(string(name), err) {
				return fmt.Errorf("%s: %w", name, err)
			}
			r.steps.total -= r.weight()/float64(len(r.Forwarders)*len(r.Flows)) - 1
			continue
		}
		fw.rig.Freeze(true)
		r.forwarders = append(r.forwarders, fw)
	}
	return nil
}

func (r *packetsRun) close() {
	for _, fw := range r.forwarders {
		fw.rig.Close()
	}
}

func (r *packetsRun) measureCodec(ctx context.Context, codec traffic.Codec) error {
	var all []*series
	for _, fw := range r.forwarders {
		all = append(all, &series{forwarderUnderTest: fw, codec: codec, length: r.Trial})
	}
	for _, stage := range r.stages(codec) {
		for s := range turns(stage.turns, all) {
			r.steps.begin(float64(stage.trials), "%s, %s, %s: %s", s.name, counted(s.flows, "flow"), codec.Name, stage.measure)
			if stage.only != nil && !slices.Contains(stage.only, s.name) {
				continue
			}
			if err := s.turn(ctx, s.warmUp(), func() error { return stage.take(s, ctx) }); err != nil {
				return fmt.Errorf("%s: %w", s.name, err)
			}
		}
	}
	for _, s := range all {
		if err := s.turn(ctx, s.warmUp(), func() error { return r.conclude(ctx, s) }); err != nil {
			return fmt.Errorf("%s: %w", s.name, err)
		}
	}
	return nil
}

func (r *packetsRun) conclude(ctx context.Context, s *series) error {
	result, err := s.result(ctx)
	if err != nil {
		return err
	}
	r.report.add(result)
	if s.restarted {
		r.report.note("%s stopped forwarding after an overload with %s, and was restarted.", s.name, counted(s.flows, "flow"))
	}
	if r.Profiles == "" || s.edge == nil {
		return nil
	}
	r.steps.begin(0, "%s: profiling", s.name)
	path := filepath.Join(r.Profiles, fmt.Sprintf("packets-%s-%d-%s.cpu.pprof", s.name, s.flows, s.codec.Name))
	return s.edge.CPUProfile(ctx, path, func() error {
		_, err := s.try(ctx, s.load(s.bestRate()))
		return err
	})
}
