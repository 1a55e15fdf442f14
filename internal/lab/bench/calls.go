package bench

import (
	"context"
	"fmt"
	"math"
	"path/filepath"
	"time"

	"github.com/pocedge/pocedge/internal/lab/bench/rig"
)

// CallsOptions is what Calls measures.
type CallsOptions struct {
	Common
	Servers []Server
	Calls   int // in a round
	Rate    int // a second, while CPU is measured
	Samples int // of each delay
	Settle  time.Duration
	Workers int // Kamailio's, on each side
}

// serverUnderTest is one server in its rig.
type serverUnderTest struct {
	CallsResult
	rig  *rig.Rig
	edge *rig.Edge // nil for Kamailio

	fellBehind   bool      // the rate at which CPU is measured
	rates, loads []float64 // of the rounds at full speed
}

// Calls has SIPp make the same on-demand calls through each server in turn.
func Calls(ctx context.Context, options CallsOptions) (*CallsReport, error) {
	if _, err := rig.FindSIPp(); err != nil {
		return nil, err
	}
	report := &CallsReport{Results: []CallsResult{}}
	core, end, err := report.begin()
	if err != nil {
		return nil, err
	}
	defer end()
	run := callsRun{CallsOptions: options, steps: steps{report: options.Progress, total: 1}}
	for _, name := range options.Servers {
		run.steps.begin(0, "%s: starting", name)
		x := &serverUnderTest{CallsResult: CallsResult{Name: name}}
		if x.rig, err = rig.New(core); err != nil {
			return nil, err
		}
		defer x.rig.Close()
		if name == Kamailio {
			err = x.rig.StartKamailio(ctx, options.Workers, options.Rtpengine)
		} else {
			x.edge, err = x.rig.StartEdge(ctx, name.edgeOptions(options.Program, 0))
		}
		if err == nil {
			run.exchanges = append(run.exchanges, x)
		} else if x.rig.Close(); !report.noteMissing(string(name), err) {
			return nil, err
		}
	}
	run.steps.total = float64(len(run.exchanges))*(float64(options.Rounds)*(run.roundSeconds()+1)+1) + options.Settle.Seconds()
	for _, stage := range []func(context.Context) error{run.measureCPU, run.measureRate, run.profile, run.measureDelays} {
		if err := stage(ctx); err != nil {
			return nil, err
		}
	}
	report.conclude(run.exchanges, options.Settle)
	return report, nil
}

type callsRun struct {
	CallsOptions
	steps     steps
	exchanges []*serverUnderTest
}

func (r *callsRun) roundSeconds() float64 { return float64(r.Calls) / float64(r.Rate) }

// round returns the calls that SIPp made, and the CPU time that the server used meanwhile.
func (x *serverUnderTest) round(ctx context.Context, count, rate int) (calls rig.Calls, used time.Duration, err error) {
	used, err = usedDuring(x.rig, func() error {
		calls, err = x.rig.Call(ctx, count, rate)
		return err
	})
	if err != nil {
		return calls, 0, fmt.Errorf("%s: %w", x.Name, err)
	}
	x.Completed, x.Failed = x.Completed+calls.Completed, x.Failed+calls.Failed
	return calls, used, nil
}

// measureCPU also charges each server with what it does between and after its rounds, when
// transactions expire. A server's idle ticking is no cost of a call, and is taken off.
func (r *callsRun) measureCPU(ctx context.Context) error {
	rigs := make([]*rig.Rig, len(r.exchanges))
	for i, x := range r.exchanges {
		rigs[i] = x.rig
	}
	inRounds, roundTime := map[*serverUnderTest]time.Duration{}, map[*serverUnderTest]time.Duration{}
	used, elapsed, err := usedByEach(rigs, func() error {
		for x := range turns(r.Rounds, r.exchanges) {
			r.steps.begin(r.roundSeconds(), "%s: %d calls a second", x.Name, r.Rate)
			start := time.Now()
			calls, used, err := x.round(ctx, r.Calls, r.Rate)
			if err != nil {
				return err
			}
			x.fellBehind = x.fellBehind || calls.Elapsed.Seconds() > 1.1*r.roundSeconds()+0.1
			x.Rounds = append(x.Rounds, math.Round(micros(used)/float64(calls.Completed)))
			inRounds[x], roundTime[x] = inRounds[x]+used, roundTime[x]+time.Since(start)
		}
		return r.steps.wait(ctx, r.Settle, "waiting for transactions to end")
	})
	if err != nil {
		return err
	}
	idle, idleTime, err := usedByEach(rigs, func() error { return r.steps.wait(ctx, r.Settle/10, "measuring idle CPU") })
	for i, x := range r.exchanges {
		if r.Settle > 0 {
			ticking := micros(idle[i]) * (elapsed - roundTime[x]).Seconds() / idleTime.Seconds()
			x.Deferred = math.Round(max(micros(used[i]-inRounds[x])-ticking, 0) / float64(x.Completed))
		}
		x.CPUPerCall = median(x.Rounds) + x.Deferred
	}
	return err
}

const fullSpeed = 100_000 // calls a second: more than SIPp can make

func (r *callsRun) measureRate(ctx context.Context) error {
	for x := range turns(r.Rounds, r.exchanges) {
		r.steps.begin(1, "%s: calls at full speed", x.Name)
		calls, used, err := x.round(ctx, r.Calls, fullSpeed)
		if err != nil {
			return err
		}
		x.rates = append(x.rates, float64(calls.Completed)/calls.Elapsed.Seconds())
		x.loads = append(x.loads, used.Seconds()/calls.Elapsed.Seconds())
		x.SetupsPerSecond, x.GeneratorLimited = math.Round(median(x.rates)), median(x.loads) < 0.85
	}
	return nil
}

func (r *callsRun) measureDelays(ctx context.Context) error {
	for _, x := range r.exchanges {
		r.steps.begin(1, "%s: delays", x.Name)
		if err := x.measureDelays(ctx, r.Samples); err != nil {
			return fmt.Errorf("%s: %w", x.Name, err)
		}
	}
	return nil
}

func (r *callsRun) profile(ctx context.Context) error {
	for _, x := range r.exchanges {
		if r.Profiles == "" || x.edge == nil {
			continue
		}
		r.steps.begin(0, "%s: profiling", x.Name)
		if err := x.edge.CPUProfile(ctx, filepath.Join(r.Profiles, fmt.Sprintf("calls-%s.cpu.pprof", x.Name)), func() error {
			_, err := x.rig.Call(ctx, r.Calls, r.Rate)
			return err
		}); err != nil {
			return err
		}
	}
	return nil
}
