package bench

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/pocedge/pocedge/internal/lab/bench/crowd"
	"github.com/pocedge/pocedge/internal/lab/bench/rig"
	"github.com/pocedge/pocedge/sip"
)

// sessionsPerStep are opened in about a second.
const sessionsPerStep = 5000

// population is an edge and the handsets that hold its sessions. Of those it remembers only a random few.
type population struct {
	rig               *rig.Rig
	edge              *rig.Edge
	handsets, servers *crowd.Party
	behindNAT         bool

	size    int
	refused atomic.Int64 // set-ups that got 503, and were made again
	sample  []*crowd.Dialog
}

// start runs a fresh edge in a rig, which the population then owns.
func (p *population) start(ctx context.Context, r *rig.Rig, edge rig.EdgeOptions, behindNAT bool) (err error) {
	p.rig.Close()
	*p = population{rig: r, behindNAT: behindNAT}
	if p.edge, err = r.StartEdge(ctx, edge); err != nil {
		return err
	}
	if p.handsets, p.servers, err = r.Parties(); err == nil && behindNAT {
		p.handsets.HideBehindNAT()
	}
	return err
}

// fill opens count sessions, and keeps so many of them as the sample.
func (p *population) fill(ctx context.Context, count, kept int, stepping func(steps float64)) error {
	places := map[int]int{}
	for len(places) < min(kept, count) {
		if i := rand.IntN(count); places[i] == 0 {
			places[i] = len(places) + 1
		}
	}
	p.sample = make([]*crowd.Dialog, len(places))
	for p.size < count {
		batch := min(sessionsPerStep, count-p.size)
		stepping(float64(batch) / sessionsPerStep)
		if err := p.grow(ctx, batch, func(i int, session *crowd.Dialog) {
			if place := places[i]; place > 0 {
				p.sample[place-1] = session
			}
		}); err != nil {
			return err
		}
	}
	return nil
}

func (p *population) grow(ctx context.Context, count int, opened func(i int, session *crowd.Dialog)) error {
	first := p.size
	p.size += count
	return crowd.Each(ctx, count, func(ctx context.Context, i int) error {
		session, err := p.open(ctx, first+i)
		opened(first+i, session)
		return err
	})
}

// open tries again after 503, as a handset does.
func (p *population) open(ctx context.Context, i int) (*crowd.Dialog, error) {
	for deadline := time.Now().Add(2 * Settled); ; time.Sleep(100 * time.Millisecond) {
		session, err := rig.OpenSession(ctx, p.handsets, i)
		if err == nil && p.behindNAT {
			err = session.KeepAlive()
		}
		if refusal, ok := errors.AsType[*crowd.RefusedError](err); !ok || refusal.Status != sip.StatusServiceUnavailable || time.Now().After(deadline) {
			return session, err
		}
		p.refused.Add(1)
	}
}

// freeze lets the edge read its last ACKs first. After a long freeze it would give up on them before it looked.
func (p *population) freeze(ctx context.Context) error {
	defer p.rig.Freeze(true)
	return awaitQuiet(ctx, p.rig)
}
