package bench

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/pocedge/pocedge/internal/lab/bench/cpu"
	"github.com/pocedge/pocedge/internal/lab/bench/traffic"
)

// trial is one load, and what came of it.
type trial struct {
	load  traffic.Load
	sent  traffic.Sent
	tally *traffic.Tally
	used  time.Duration // by the forwarder
	busy  time.Duration // of its core, whoever used it
}

func (fw *forwarderUnderTest) try(ctx context.Context, load traffic.Load) (t trial, err error) {
	before, sinkErr := fw.sink.Tally()
	idleBefore, idleErr := cpu.Idle(fw.core)
	start := time.Now()
	usedBefore, usedErr := fw.rig.Used()
	if err := errors.Join(sinkErr, idleErr, usedErr); err != nil {
		return t, err
	}
	t.load = load
	if t.sent, err = fw.generator.Run(ctx, load); err != nil {
		return t, err
	}
	t.tally, sinkErr = fw.drain(before, t.sent)
	used, usedErr := fw.rig.Used()
	idle, idleErr := cpu.Idle(fw.core)
	t.used, t.busy = used-usedBefore, time.Since(start)-(idle-idleBefore)
	if err = errors.Join(sinkErr, idleErr, usedErr); err == nil && t.tally.Invalid > 0 {
		err = fmt.Errorf("%d packets arrived damaged or at the wrong address", t.tally.Invalid)
	}
	return t, err
}

// tryUntilHeard repeats a trial in which nothing arrived, as happens when a busy machine stalls either end.
func (fw *forwarderUnderTest) tryUntilHeard(ctx context.Context, load traffic.Load) (trial, error) {
	for deadline := time.Now().Add(waitTimeout); time.Now().Before(deadline); {
		t, err := fw.tryAndRecover(ctx, load)
		if err != nil || (t.tally.Delivered > 0 || load.Rate == 0) && t.tally.Delivered+t.tally.FloorDelays.Count() > 0 {
			return t, err
		}
	}
	return trial{}, errors.New("nothing arrives any more")
}

// drain waits until all has arrived, or nothing has for longer than a packet may take.
func (fw *forwarderUnderTest) drain(before *traffic.Tally, sent traffic.Sent) (*traffic.Tally, error) {
	var arrived uint64
	for progress := time.Now(); ; time.Sleep(time.Millisecond) {
		tally, err := fw.sink.Tally()
		if err != nil {
			return nil, err
		}
		tally.Since(before)
		if now := tally.Delivered + tally.Disordered + tally.FloorDelays.Count(); now > arrived {
			arrived, progress = now, time.Now()
		}
		if arrived >= sent.Taken+sent.Floor || time.Since(progress) > traffic.Deadline {
			return tally, nil
		}
	}
}

const (
	allowedLoss = 0.001
	// A generator that offers less than this share of a rate could not make it.
	generatorShare = 0.95
)

// passed counts a late packet as lost, since buffers would otherwise hide an overload as short as a trial.
func (t trial) passed() bool {
	return float64(t.tally.Delivered-t.tally.Late) > (1-allowedLoss)*float64(t.sent.Offered)
}

func (t trial) offeredRate() float64 { return float64(t.sent.Offered) / t.load.Duration.Seconds() }

// deliveredRate includes the time that a backlog took to clear.
func (t trial) deliveredRate() float64 {
	return float64(t.tally.Delivered) / max(t.load.Duration, time.Duration(t.tally.Last-t.sent.Start)).Seconds()
}

func (t trial) generatorFellShort() bool { return t.offeredRate() < generatorShare*t.load.Rate }

// cost is the forwarder's CPU time per delivered packet, in nanoseconds.
func (t trial) cost() float64 { return float64(t.used) / float64(max(t.tally.Delivered, 1)) }
