package bench

import (
	"context"
	"fmt"
	"time"

	"github.com/pocedge/pocedge/internal/lab/bench/rig"
	"github.com/pocedge/pocedge/internal/lab/bench/traffic"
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

const patience = 30 * time.Second

// lane is one forwarder with its calls, between a generator and a sink.
type lane struct {
	name      Forwarder
	flows     int
	core      int
	common    Common
	restarted bool

	rig       *rig.Rig
	edge      *rig.Edge // nil for a peer
	generator *traffic.Generator
	sink      *traffic.Sink
}

// open builds the lane, or builds it anew, and returns once every flow has delivered.
func (l *lane) open(ctx context.Context) (err error) {
	l.rig.Close()
	if l.rig, err = rig.New(l.core); err != nil {
		return err
	}
	if err := l.rig.PrepareForPackets(); err != nil {
		return err
	}
	media, floor, err := l.start(ctx)
	if err != nil {
		return err
	}
	if l.generator, l.sink, err = l.rig.Connect(media, floor); err != nil {
		return err
	}
	return l.proveFlows(ctx)
}

func (l *lane) start(ctx context.Context) (media, floor []traffic.Flow, err error) {
	switch l.name {
	case Redirect:
		media, err = l.rig.StartRedirect(l.flows)
	case Nftables:
		media, err = l.rig.StartNftables(ctx, l.flows)
	case Rtpengine:
		media, err = l.rig.StartRtpengine(ctx, l.flows, l.common.Rtpengine)
	default:
		mode := map[Forwarder]string{XDP: "xdp", TCX: "tcx", User: "off"}[l.name]
		if l.edge, err = l.rig.StartEdge(ctx, rig.EdgeOptions{Program: l.common.Program, Mode: mode}); err == nil {
			media, floor, err = l.rig.CallThroughEdge(ctx, l.flows)
		}
	}
	return media, floor, err
}

// proveFlows also gets each flow's first packet, which costs more than the rest, out of the way.
func (l *lane) proveFlows(ctx context.Context) error {
	for deadline := time.Now().Add(patience); ; {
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
	defer func() { l.rig.Freeze(true) }()
	if err := l.recover(ctx); err != nil {
		return err
	}
	if _, err := l.tryAndRecover(ctx, warmUp); err != nil {
		return err
	}
	return f()
}

// tryAndRecover keeps an overload from counting against the trial after it.
func (l *lane) tryAndRecover(ctx context.Context, load traffic.Load) (trial, error) {
	t, err := l.try(ctx, load)
	if err == nil && t.sent.Offered > 0 && !t.passed() {
		err = l.recover(ctx)
	}
	return t, err
}

// recover waits for the forwarder to be prompt again. rtpengine pauses after the signal that thaws
// it, and version 10 never again reads a socket that has once filled up.
func (l *lane) recover(ctx context.Context) (err error) {
	var t trial
	for deadline := time.Now().Add(250 * time.Millisecond); t.sent.Taken == 0 || time.Now().Before(deadline); {
		t, err = l.try(ctx, traffic.Load{Codec: traffic.AMR, Rate: lowRate, Duration: 5 * time.Millisecond})
		if err != nil || t.sent.Taken > 0 && t.passed() {
			return err
		}
	}
	if l.name != Rtpengine || t.tally.Delivered >= t.sent.Taken {
		return nil
	}
	l.restarted = true
	return l.open(ctx)
}
