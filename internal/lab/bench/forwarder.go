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

const waitTimeout = 30 * time.Second

// forwarderUnderTest is one forwarder with its calls, between a generator and a sink.
type forwarderUnderTest struct {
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

// open builds the forwarder, or builds it anew, and returns once every flow has delivered.
func (fw *forwarderUnderTest) open(ctx context.Context) (err error) {
	fw.rig.Close()
	if fw.rig, err = rig.New(fw.core); err != nil {
		return err
	}
	if err := fw.rig.PrepareForPackets(); err != nil {
		return err
	}
	media, floor, err := fw.start(ctx)
	if err != nil {
		return err
	}
	if fw.generator, fw.sink, err = fw.rig.Connect(media, floor); err != nil {
		return err
	}
	return fw.verifyFlows(ctx)
}

func (fw *forwarderUnderTest) start(ctx context.Context) (media, floor []traffic.Flow, err error) {
	switch fw.name {
	case Redirect:
		media, err = fw.rig.StartRedirect(fw.flows)
	case Nftables:
		media, err = fw.rig.StartNftables(ctx, fw.flows)
	case Rtpengine:
		media, err = fw.rig.StartRtpengine(ctx, fw.flows, fw.common.Rtpengine)
	default:
		mode := map[Forwarder]string{XDP: "xdp", TCX: "tcx", User: "off"}[fw.name]
		if fw.edge, err = fw.rig.StartEdge(ctx, rig.EdgeOptions{Program: fw.common.Program, Mode: mode}); err == nil {
			media, floor, err = fw.rig.CallThroughEdge(ctx, fw.flows)
		}
	}
	return media, floor, err
}

// verifyFlows also gets each flow's first packet, which costs more than the rest, out of the way.
func (fw *forwarderUnderTest) verifyFlows(ctx context.Context) error {
	for deadline := time.Now().Add(waitTimeout); ; {
		t, err := fw.try(ctx, traffic.Load{Codec: traffic.AMR, Rate: 20_000, Duration: 50 * time.Millisecond})
		if err != nil || t.tally.Flows == uint64(fw.flows) {
			return err
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("only %d of %d flows deliver", t.tally.Flows, fw.flows)
		}
	}
}

// turn gives the forwarder the core for as long as f runs. First its overdue timers run and its caches fill.
func (fw *forwarderUnderTest) turn(ctx context.Context, warmUp traffic.Load, f func() error) error {
	fw.rig.Freeze(false)
	defer func() { fw.rig.Freeze(true) }()
	if err := fw.recover(ctx); err != nil {
		return err
	}
	if _, err := fw.tryAndRecover(ctx, warmUp); err != nil {
		return err
	}
	return f()
}

// tryAndRecover keeps an overload from counting against the trial after it.
func (fw *forwarderUnderTest) tryAndRecover(ctx context.Context, load traffic.Load) (trial, error) {
	t, err := fw.try(ctx, load)
	if err == nil && t.sent.Offered > 0 && !t.passed() {
		err = fw.recover(ctx)
	}
	return t, err
}

// recover waits for the forwarder to be prompt again. rtpengine pauses after the signal that thaws
// it, and version 10 never again reads a socket that has once filled up.
func (fw *forwarderUnderTest) recover(ctx context.Context) (err error) {
	var t trial
	for deadline := time.Now().Add(250 * time.Millisecond); t.sent.Taken == 0 || time.Now().Before(deadline); {
		t, err = fw.try(ctx, traffic.Load{Codec: traffic.AMR, Rate: lowRate, Duration: 5 * time.Millisecond})
		if err != nil || t.sent.Taken > 0 && t.passed() {
			return err
		}
	}
	if fw.name != Rtpengine || t.tally.Delivered >= t.sent.Taken {
		return nil
	}
	fw.restarted = true
	return fw.open(ctx)
}
