package bench

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/pocedge/pocedge/internal/bench/cpu"
	"github.com/pocedge/pocedge/internal/bench/rig"
	"github.com/pocedge/pocedge/internal/bench/traffic"
)

// Forwarder is a way to relay packets.
type Forwarder string

// The forwarders. XDP, TCX and User are the edge's.
const (
	Redirect  Forwarder = "redirect"
	XDP       Forwarder = "xdp"
	TCX       Forwarder = "tcx"
	User      Forwarder = "user"
	Nftables  Forwarder = "nftables"
	Rtpengine Forwarder = "rtpengine"
)

// Forwarders lists them all.
var Forwarders = []Forwarder{Redirect, XDP, TCX, User, Nftables, Rtpengine}

var edgeForwarders = []Forwarder{XDP, TCX, User}

// lane is one forwarder with its calls, between a generator and a sink.
type lane struct {
	name      Forwarder
	flows     int
	core      int
	rig       *rig.Rig
	edge      *rig.Edge // nil for a peer
	generator *traffic.Generator
	sink      *traffic.Sink
}

// openLane returns a frozen lane in which every flow has delivered.
func openLane(ctx context.Context, common Common, core int, name Forwarder, flows int) (_ *lane, err error) {
	l := &lane{name: name, flows: flows, core: core}
	if l.rig, err = rig.New(core); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			l.rig.Close()
		}
	}()
	if err := l.rig.PrepareForPackets(); err != nil {
		return nil, err
	}
	media, floor, err := l.start(ctx, common)
	if err != nil {
		return nil, err
	}
	if l.generator, l.sink, err = l.rig.Connect(media, floor); err != nil {
		return nil, err
	}
	defer l.rig.Freeze(true)
	return l, l.proveFlows(ctx)
}

func (l *lane) start(ctx context.Context, common Common) (media, floor []traffic.Flow, err error) {
	switch l.name {
	case Redirect:
		media, err = l.rig.StartRedirect(l.flows)
	case Nftables:
		media, err = l.rig.StartNftables(ctx, l.flows)
	case Rtpengine:
		media, err = l.rig.StartRtpengine(ctx, l.flows, common.Rtpengine)
	default:
		mode := map[Forwarder]string{XDP: "xdp", TCX: "tcx", User: "off"}[l.name]
		if l.edge, err = l.rig.StartEdge(ctx, rig.EdgeOptions{Program: common.Program, Mode: mode}); err == nil {
			media, floor, err = l.rig.CallThroughEdge(ctx, l.flows)
		}
	}
	return media, floor, err
}

// proveFlows also gets each flow's first packet, which costs more than the rest, out of the way.
func (l *lane) proveFlows(ctx context.Context) error {
	for deadline := time.Now().Add(time.Minute); ; {
		t, err := l.try(ctx, traffic.Load{Codec: traffic.AMR, Rate: 20_000, Duration: 50 * time.Millisecond})
		if err != nil || t.tally.Flows == uint64(l.flows) {
			return err
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("only %d of %d flows deliver", t.tally.Flows, l.flows)
		}
	}
}

// turn gives the lane the core for as long as f runs. First its overdue timers run and its caches fill.
func (l *lane) turn(ctx context.Context, warmUp traffic.Load, f func() error) error {
	l.rig.Freeze(false)
	defer l.rig.Freeze(true)
	if _, err := l.try(ctx, warmUp); err != nil {
		return err
	}
	return f()
}

// trial is one load, and what came of it.
type trial struct {
	load  traffic.Load
	sent  traffic.Sent
	tally *traffic.Tally
	used  time.Duration // by the forwarder
	busy  time.Duration // of its core, whoever used it
}

func (l *lane) try(ctx context.Context, load traffic.Load) (t trial, err error) {
	before, sinkErr := l.sink.Tally()
	idleBefore, idleErr := cpu.Idle(l.core)
	start := time.Now()
	usedBefore, usedErr := l.rig.Used()
	if err := errors.Join(sinkErr, idleErr, usedErr); err != nil {
		return t, err
	}
	t.load = load
	if t.sent, err = l.generator.Run(ctx, load); err != nil {
		return t, err
	}
	t.tally, sinkErr = l.drain(before, t.sent)
	used, usedErr := l.rig.Used()
	idle, idleErr := cpu.Idle(l.core)
	t.used, t.busy = used-usedBefore, time.Since(start)-(idle-idleBefore)
	if err = errors.Join(sinkErr, idleErr, usedErr); err == nil && t.tally.Invalid > 0 {
		err = fmt.Errorf("%d packets arrived damaged or at the wrong address", t.tally.Invalid)
	}
	return t, err
}

// drain waits until all has arrived, or nothing has for longer than a packet may take.
func (l *lane) drain(before *traffic.Tally, sent traffic.Sent) (*traffic.Tally, error) {
	var arrived uint64
	for progress := time.Now(); ; time.Sleep(time.Millisecond) {
		tally, err := l.sink.Tally()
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
