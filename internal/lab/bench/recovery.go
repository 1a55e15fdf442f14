package bench

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/pocedge/pocedge/internal/lab/bench/crowd"
	"github.com/pocedge/pocedge/internal/lab/bench/rig"
)

// Recovery is how a node came back from restarts or take-overs. Its times are medians.
type Recovery struct {
	Served      float64 `json:"served_ms"`
	EmptyServed float64 `json:"empty_node_served_ms"`
	AllBack     float64 `json:"all_back_ms"`
	Unserved    int     `json:"unserved"`         // rounds in which a request never got its 2xx
	Missing     int     `json:"missing_sessions"` // in the worst round

	Rounds      []float64 `json:"served_ms_rounds"`
	EmptyRounds []float64 `json:"empty_node_served_ms_rounds"`
}

// comeback is one restart or take-over. A time is 0 for never.
type comeback struct {
	served, allBack time.Duration
	missing         int
}

func newRecovery(full, empty []comeback) *Recovery {
	r := &Recovery{}
	servedTimes := func(rounds []comeback) (times []float64) {
		for _, c := range rounds {
			if r.Missing = max(r.Missing, c.missing); c.served == 0 {
				r.Unserved++
			} else {
				times = append(times, millis(c.served))
			}
		}
		return times
	}
	r.Rounds, r.EmptyRounds = servedTimes(full), servedTimes(empty)
	r.Served, r.EmptyServed = median(r.Rounds), median(r.EmptyRounds)
	if r.Missing == 0 {
		r.AllBack = medianOf(full, func(c comeback) float64 { return millis(c.allBack) })
	}
	return r
}

// emptyNode is the sessions of a node that counts as empty. With none, there would be nothing to ask it.
const emptyNode = 1

// recoveries has a full node and an empty one fail in turns.
func (r *sessionsRun) recoveries(what string, full, empty *population, fail func(p *population) (comeback, error)) (*Recovery, error) {
	rounds := map[*population][]comeback{}
	for p := range turns(r.Rounds, []*population{full, empty}) {
		r.steps.begin(recoverySteps(p.size), "%s with %s", what, counted(p.size, "session"))
		p.rig.Freeze(false)
		c, err := fail(p)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", what, err)
		}
		p.rig.Freeze(true)
		rounds[p] = append(rounds[p], c)
	}
	return newRecovery(rounds[full], rounds[empty]), nil
}

func recoverySteps(sessions int) float64 { return 0.5 + float64(sessions)/(10*sessionsPerStep) }

func (r *sessionsRun) measureRestart(ctx context.Context, full *population) (*Recovery, error) {
	network, err := rig.New(r.core)
	if err != nil {
		return nil, err
	}
	defer network.Close()
	empty := &population{}
	if err := r.settle(ctx, empty, network, EdgeWithStore.edgeOptions(r.Program, descriptorLimit), emptyNode); err != nil {
		return nil, err
	}
	return r.recoveries("restart", full, empty, func(p *population) (comeback, error) {
		if err := awaitQuiet(ctx, p.rig); err != nil {
			return comeback{}, err
		}
		p.edge.Kill()
		return p.timeComeback(ctx, p.edge.Start)
	})
}

// settle starts an edge, fills it, and leaves it frozen.
func (r *sessionsRun) settle(ctx context.Context, p *population, network *rig.Rig, edge rig.EdgeOptions, count int) error {
	if err := p.start(ctx, network, edge, r.BehindNAT); err != nil {
		return err
	}
	err := p.fill(ctx, count, r.Rounds, func(steps float64) { r.steps.begin(steps, "opening %s", counted(count, "session")) })
	return errors.Join(err, p.freeze(ctx))
}

func (r *sessionsRun) measureTakeOver(ctx context.Context, count int) (*Recovery, error) {
	options := Edge.edgeOptions(r.Program, descriptorLimit)
	options.Redis = true
	full, empty, pairs := &population{}, &population{}, map[*population]*rig.Pair{}
	for p, count := range map[*population]int{full: count, empty: emptyNode} {
		pair, err := rig.NewPair(ctx, r.core)
		if err != nil {
			return nil, err
		}
		defer pair.Close()
		if err := r.settle(ctx, p, pair.Rig, options, count); err != nil {
			return nil, err
		}
		pairs[p] = pair
	}
	return r.recoveries("take-over", full, empty, func(p *population) (comeback, error) {
		standby, err := pairs[p].AddStandby(options)
		if err != nil {
			return comeback{}, err
		}
		if err := p.awaitCopy(ctx, standby); err != nil {
			return comeback{}, err
		}
		// A failed host falls silent. Killing the owner now would spend the standby's core on freeing its memory.
		owner := p.edge
		owner.Freeze()
		defer owner.Kill()
		p.edge = standby
		if err := pairs[p].Withdraw(); err != nil {
			return comeback{}, err
		}
		return p.timeComeback(ctx, pairs[p].Promote)
	})
}

// patience is how long a node may take to read its sessions.
func (p *population) patience() time.Duration {
	return waitTimeout + time.Duration(p.size)*300*time.Microsecond
}

func (p *population) awaitCopy(ctx context.Context, standby *rig.Edge) error {
	for deadline := time.Now().Add(p.patience()); time.Now().Before(deadline); time.Sleep(50 * time.Millisecond) {
		if records, _ := standby.Records(ctx); records >= p.size { // it does not answer at first
			return awaitQuiet(ctx, p.rig)
		}
		if err := p.check(ctx); err != nil {
			return err
		}
	}
	return errors.New("the standby did not copy every record")
}

// check returns an error if the run or one of the rig's edges has ended.
func (p *population) check(ctx context.Context) error {
	_, err := p.rig.Used()
	return errors.Join(err, context.Cause(ctx))
}

// timeComeback times from the call of begin until both a request in a stored session and a server's
// INVITE have their 2xx, and until all sessions are counted again. Each round asks about other users.
func (p *population) timeComeback(ctx context.Context, begin func() error) (c comeback, _ error) {
	session, callee := p.sample[0], rand.IntN(p.size)
	p.sample = append(p.sample[1:], session)
	start := time.Now()
	if err := begin(); err != nil {
		return c, err
	}
	asking, stop := context.WithTimeout(ctx, p.patience())
	defer stop()
	asking = crowd.Insisting(asking)
	var call *crowd.Dialog
	var updateErr, inviteErr error
	var both sync.WaitGroup
	both.Go(func() { updateErr = session.Update(asking, rig.SessionTimer) })
	both.Go(func() {
		call, inviteErr = p.servers.Invite(asking, rig.CoreHost, rig.EdgeCore, rig.Group, rig.User(callee), "")
	})
	if both.Wait(); updateErr == nil && inviteErr == nil {
		c.served = time.Since(start)
	}

	for c.missing = p.size; ; time.Sleep(max(time.Since(start)/50, 5*time.Millisecond)) {
		if loaded, err := p.edge.Sessions(ctx); err == nil {
			c.missing = max(p.size-loaded, 0)
		}
		if c.missing == 0 {
			c.allBack = time.Since(start)
			break
		}
		if err := p.check(ctx); err != nil || asking.Err() != nil {
			return c, err
		}
	}
	if call != nil {
		_ = call.Bye(ctx) // the edge may have ended it first
	}
	return c, p.check(ctx)
}
