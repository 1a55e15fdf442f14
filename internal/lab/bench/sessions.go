package bench

import (
	"context"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"time"

	"github.com/pocedge/pocedge/internal/lab/bench/crowd"
	"github.com/pocedge/pocedge/internal/lab/bench/rig"
)

// descriptorLimit is what the edge must hold all its sessions under.
const descriptorLimit = 20_000

// SessionsOptions is what Sessions measures.
type SessionsOptions struct {
	Common
	Servers      []Server
	Sessions     []int
	Settle, Idle time.Duration
}

// Sessions fills fresh edges with pre-established sessions, each from an address of its own, and leaves them idle.
func Sessions(ctx context.Context, options SessionsOptions) (*SessionsReport, error) {
	report := &SessionsReport{Results: []SessionsResult{}}
	core, end, err := report.begin()
	if err != nil {
		return nil, err
	}
	defer end()
	progress := steps{report: options.Progress, total: (options.Settle + options.Idle).Seconds()}
	var all []*population
	for _, name := range options.Servers {
		for _, count := range options.Sessions {
			p := &population{SessionsResult: SessionsResult{Name: name, Sessions: count}}
			defer func() { p.rig.Close() }()
			all = append(all, p)
			progress.total += float64(options.Rounds*count) / sessionsPerStep
		}
	}
	for p := range turns(options.Rounds, all) {
		if err := p.fill(ctx, options.Program, core, &progress); err != nil {
			return nil, fmt.Errorf("%s: %w", p.Name, err)
		}
	}
	if err := measureIdle(ctx, all, options, &progress); err != nil {
		return nil, err
	}
	for _, p := range all {
		if err := p.measureMemory(ctx, options.Profiles); err != nil {
			return nil, fmt.Errorf("%s: %w", p.Name, err)
		}
		report.Results = append(report.Results, p.SessionsResult)
		p.rig.Close()
	}
	report.conclude(options.Settle)
	return report, nil
}

// sessionsPerStep are opened in about a second.
const sessionsPerStep = 5000

// population is one edge's sessions. Each round builds it anew, and the last is kept.
type population struct {
	SessionsResult
	rig      *rig.Rig
	edge     *rig.Edge
	handsets *crowd.Party
	empty    rig.Metrics
	rates    []float64
}

func (p *population) fill(ctx context.Context, program string, core int, progress *steps) (err error) {
	p.rig.Close()
	if p.rig, err = rig.New(core); err != nil {
		return err
	}
	if p.edge, err = p.rig.StartEdge(ctx, p.Name.edgeOptions(program, descriptorLimit)); err != nil {
		return err
	}
	if p.handsets, _, err = p.rig.Parties(); err != nil {
		return err
	}
	if p.empty, _, err = p.collect(ctx); err != nil {
		return err
	}
	start := time.Now()
	used, err := usedDuring(p.rig, func() (err error) {
		for first := 0; first < p.Sessions && err == nil; first += sessionsPerStep {
			count := min(sessionsPerStep, p.Sessions-first)
			progress.begin(float64(count)/sessionsPerStep, "%s: opening %s", p.Name, counted(p.Sessions, "session"))
			err = p.open(ctx, first, count)
		}
		return err
	})
	p.Rounds = append(p.Rounds, micros(used)/float64(p.Sessions))
	p.rates = append(p.rates, float64(p.Sessions)/time.Since(start).Seconds())
	p.SetupCPU, p.SetupsPerSecond = median(p.Rounds), math.Round(median(p.rates))
	p.rig.Freeze(true)
	return err
}

func (p *population) open(ctx context.Context, first, count int) error {
	return crowd.Each(ctx, count, func(ctx context.Context, i int) error {
		_, err := rig.OpenSession(ctx, p.handsets, first+i)
		return err
	})
}

// measureIdle lets the set-up's transactions end, and then measures idle CPU.
func measureIdle(ctx context.Context, all []*population, options SessionsOptions, progress *steps) error {
	var rigs []*rig.Rig
	for _, p := range all {
		p.rig.Freeze(false)
		rigs = append(rigs, p.rig)
	}
	if err := progress.wait(ctx, options.Settle, "waiting for transactions to end"); err != nil {
		return err
	}
	used, elapsed, err := usedByEach(rigs, func() error { return progress.wait(ctx, options.Idle, "measuring idle CPU") })
	for i, p := range all {
		p.IdleCPU = 100 * used[i].Seconds() / elapsed.Seconds()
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

func (p *population) measureMemory(ctx context.Context, profiles string) error {
	full, profile, err := p.collect(ctx)
	if err != nil {
		return err
	}
	if int(full.IdleSessions) != p.Sessions {
		return fmt.Errorf("the edge holds %.0f of %d sessions", full.IdleSessions, p.Sessions)
	}
	p.HeapPerSession = math.Round((full.Heap + full.Stacks - p.empty.Heap - p.empty.Stacks) / float64(p.Sessions))
	p.Resident, p.Descriptors = full.Resident, int(full.Descriptors)
	if profiles == "" {
		return nil
	}
	name := filepath.Join(profiles, fmt.Sprintf("sessions-%s-%d", p.Name, p.Sessions))
	if err := os.WriteFile(name+".heap.pprof", profile, 0o644); err != nil {
		return err
	}
	next := p.Sessions
	return p.edge.CPUProfile(ctx, name+".cpu.pprof", func() error {
		const batch = 500
		next += batch
		return p.open(ctx, next-batch, batch)
	})
}
