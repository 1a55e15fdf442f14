package bench

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/pocedge/pocedge/internal/lab/bench/crowd"
	"github.com/pocedge/pocedge/internal/lab/bench/rig"
)

// descriptorLimit is what the edge must hold all its sessions under.
const descriptorLimit = 20_000

// What Sessions can measure. Memory comes with set-up cost and idle CPU, and is always taken.
const (
	MeasureMemory   Measure = "memory"
	MeasureScraping Measure = "scraping"
	MeasureRestart  Measure = "restart"
	MeasureTakeOver Measure = "take-over"
)

// SessionsMeasures lists them all.
var SessionsMeasures = []Measure{MeasureMemory, MeasureScraping, MeasureRestart, MeasureTakeOver}

// SessionsOptions is what Sessions measures.
type SessionsOptions struct {
	Common
	Servers      []Server
	Sessions     []int
	Measures     []Measure
	BehindNAT    bool
	Settle, Idle time.Duration
	Window       time.Duration // of calls, with scraping or without
}

// Sessions fills fresh edges with pre-established sessions, each from an address of its own. It leaves
// them idle, and then scrapes them, restarts them, and has standbys take over.
func Sessions(ctx context.Context, options SessionsOptions) (*SessionsReport, error) {
	report := &SessionsReport{Results: []SessionsResult{}, BehindNAT: options.BehindNAT}
	core, end, err := report.begin()
	if err != nil {
		return nil, err
	}
	defer end()
	run := sessionsRun{SessionsOptions: options, core: core, steps: steps{report: options.Progress, total: (options.Settle + options.Idle).Seconds()}}
	for _, name := range options.Servers {
		for _, count := range options.Sessions {
			n := &nodeUnderTest{SessionsResult: SessionsResult{Name: name, Sessions: count}}
			defer func() { n.rig.Close() }()
			run.nodes = append(run.nodes, n)
			run.steps.total += run.stepsOf(n)
		}
	}
	for n := range turns(options.Rounds, run.nodes) {
		if err := run.measureSetup(ctx, n); err != nil {
			return nil, fmt.Errorf("%s: %w", n.Name, err)
		}
	}
	if err := run.measureIdle(ctx); err != nil {
		return nil, err
	}
	for _, stage := range []func(context.Context, *nodeUnderTest) error{run.measureMemory, run.disturb} {
		for _, n := range run.nodes {
			if err := stage(ctx, n); err != nil {
				return nil, fmt.Errorf("%s: %w", n.Name, err)
			}
		}
	}
	// These fill nodes of their own, once the others have given their memory back.
	for _, n := range run.nodes {
		if run.takes(MeasureTakeOver, n) {
			if n.TakeOver, err = run.measureTakeOver(ctx, n.Sessions); err != nil && !report.noteMissing("take-over", err) {
				return nil, err
			}
		}
		report.Results = append(report.Results, n.SessionsResult)
	}
	report.conclude(options.Settle)
	return report, nil
}

type sessionsRun struct {
	SessionsOptions
	core  int
	steps steps
	nodes []*nodeUnderTest
}

// nodeUnderTest is one edge with one number of sessions. Each round builds it anew, and the last is kept.
type nodeUnderTest struct {
	SessionsResult
	population
	empty rig.Metrics
	rates []float64
}

// takes reports whether a measure was asked for and applies: an edge without a store has nothing to come back with.
func (r *sessionsRun) takes(measure Measure, n *nodeUnderTest) bool {
	return slices.Contains(r.Measures, measure) && (measure == MeasureScraping || n.Name == EdgeWithStore)
}

// fills is how often a node is filled. A fill that takes minutes is its own average.
func (r *sessionsRun) fills(n *nodeUnderTest) int {
	if n.Sessions > manySessions {
		return 1
	}
	return r.Rounds
}

func (r *sessionsRun) stepsOf(n *nodeUnderTest) float64 {
	fill, recoveries := float64(n.Sessions)/sessionsPerStep, float64(r.Rounds)*(recoverySteps(n.Sessions)+recoverySteps(emptyNode))
	total := float64(r.fills(n)) * fill
	for measure, steps := range map[Measure]float64{
		MeasureScraping: float64(2*scrapingWindows(r.Rounds)) * r.Window.Seconds(), MeasureRestart: recoveries, MeasureTakeOver: fill + recoveries,
	} {
		if r.takes(measure, n) {
			total += steps
		}
	}
	return total
}

func (r *sessionsRun) measureSetup(ctx context.Context, n *nodeUnderTest) error {
	if len(n.Rounds) == r.fills(n) {
		return nil
	}
	network, err := rig.New(r.core)
	if err != nil {
		return err
	}
	if err := n.start(ctx, network, n.Name.edgeOptions(r.Program, descriptorLimit), r.BehindNAT); err != nil {
		return err
	}
	if n.empty, _, err = n.collect(ctx); err != nil {
		return err
	}
	start := time.Now()
	used, err := usedDuring(n.rig, func() error {
		return n.fill(ctx, n.Sessions, r.Rounds, func(steps float64) { r.steps.begin(steps, "%s: opening %s", n.Name, counted(n.Sessions, "session")) })
	})
	n.Rounds = append(n.Rounds, micros(used)/float64(n.Sessions))
	n.rates = append(n.rates, float64(n.Sessions)/time.Since(start).Seconds())
	n.SetupCPU, n.SetupsPerSecond, n.Refused = median(n.Rounds), math.Round(median(n.rates)), n.Refused+int(n.refused.Load())
	return errors.Join(err, n.freeze(ctx))
}

// measureIdle lets the set-up's transactions end, and then measures idle CPU.
func (r *sessionsRun) measureIdle(ctx context.Context) error {
	var rigs []*rig.Rig
	for _, n := range r.nodes {
		n.rig.Freeze(false)
		rigs = append(rigs, n.rig)
	}
	if err := r.steps.wait(ctx, r.Settle, "waiting for transactions to end"); err != nil {
		return err
	}
	used, elapsed, err := usedByEach(rigs, func() error { return r.steps.wait(ctx, r.Idle, "measuring idle CPU") })
	for i, n := range r.nodes {
		n.IdleCPU = 100 * used[i].Seconds() / elapsed.Seconds()
	}
	return err
}

// collect collects twice, since what a sync.Pool holds outlives one collection.
func (p *population) collect(ctx context.Context) (m rig.Metrics, profile []byte, err error) {
	for range 2 {
		if profile, err = p.edge.HeapProfile(ctx); err != nil {
			return m, nil, err
		}
	}
	m, err = p.edge.Metrics(ctx)
	return m, profile, err
}

func (r *sessionsRun) measureMemory(ctx context.Context, n *nodeUnderTest) (err error) {
	defer func() { err = errors.Join(err, n.freeze(ctx)) }()
	full, profile, err := n.collect(ctx)
	if err != nil {
		return err
	}
	if int(full.IdleSessions) != n.Sessions {
		return fmt.Errorf("the edge holds %.0f of %d sessions", full.IdleSessions, n.Sessions)
	}
	n.HeapPerSession = math.Round((full.Heap + full.Stacks - n.empty.Heap - n.empty.Stacks) / float64(n.Sessions))
	n.Resident, n.ResidentPerSession, n.Descriptors = full.Resident, math.Round(full.Resident/float64(n.Sessions)), int(full.Descriptors)
	if n.PeakResident, err = n.edge.PeakResident(); err != nil || r.Profiles == "" {
		return err
	}
	name := filepath.Join(r.Profiles, fmt.Sprintf("sessions-%s-%d", n.Name, n.Sessions))
	if err := os.WriteFile(name+".heap.pprof", profile, 0o644); err != nil {
		return err
	}
	return n.edge.CPUProfile(ctx, name+".cpu.pprof", func() error { return n.grow(ctx, 500, func(int, *crowd.Dialog) {}) })
}

// disturb takes the measures after which a node is no longer idle, and ends it.
func (r *sessionsRun) disturb(ctx context.Context, n *nodeUnderTest) (err error) {
	defer n.rig.Close()
	if r.takes(MeasureScraping, n) {
		n.Scraping, err = r.measureScraping(ctx, &n.population)
	}
	if err == nil && r.takes(MeasureRestart, n) {
		n.Restart, err = r.measureRestart(ctx, &n.population)
	}
	return err
}
