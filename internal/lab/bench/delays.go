package bench

import (
	"context"
	"time"

	"github.com/pocedge/pocedge/internal/lab/bench/crowd"
	"github.com/pocedge/pocedge/internal/lab/bench/rig"
	"github.com/pocedge/pocedge/internal/lab/bench/traffic"
	"github.com/pocedge/pocedge/tbcp"
)

// stopwatch times one call at a time, with servers that answer at once.
type stopwatch struct {
	handsets, servers                 *crowd.Party
	answer, floor, incoming, outgoing traffic.Histogram
}

// measureDelays takes the SIP port from SIPp for good.
func (x *serverUnderTest) measureDelays(ctx context.Context, samples int) (err error) {
	var w stopwatch
	if w.handsets, w.servers, err = x.rig.Parties(); err != nil {
		return err
	}
	for i := range samples {
		if err = w.timeOnDemand(ctx, 2*i); err == nil && x.edge != nil {
			err = w.timeConnects(ctx, 2*i+1)
		}
		if err != nil {
			return err
		}
	}
	x.Answer, x.FloorRelay = delayOf(&w.answer), delayOf(&w.floor)
	x.ConnectIncoming, x.ConnectOutgoing = delayOf(&w.incoming), delayOf(&w.outgoing)
	return nil
}

// pause lets the server finish what the last message began.
func pause() { time.Sleep(time.Millisecond) }

func (w *stopwatch) timeOnDemand(ctx context.Context, handset int) error {
	pause()
	start := time.Now()
	call, err := w.handsets.Invite(ctx, rig.Handset(handset), rig.EdgeAccess, rig.User(handset), rig.Group, "")
	if err != nil {
		return err
	}
	w.answer.Add(time.Since(start), 1)

	pause()
	delay, err := w.servers.Time(ctx, rig.CoreHost, tbcp.TypeRequest, func() error { return call.SendFloor(tbcp.Request{}) })
	if err != nil {
		return err
	}
	w.floor.Add(delay, 1)
	return call.Bye(ctx)
}

func (w *stopwatch) timeConnects(ctx context.Context, handset int) error {
	session, err := rig.OpenSession(ctx, w.handsets, handset)
	if err != nil {
		return err
	}
	pause()
	call, delay, err := rig.CallHandset(ctx, w.handsets, w.servers, handset)
	if err != nil {
		return err
	}
	w.incoming.Add(delay, 1)
	if _, err := w.handsets.Time(ctx, rig.Handset(handset), tbcp.TypeDisconnect, func() error { return call.Bye(ctx) }); err != nil {
		return err
	}

	pause()
	delay, err = w.handsets.Time(ctx, rig.Handset(handset), tbcp.TypeConnect, func() error { return session.Refer(ctx, rig.Group) })
	if err != nil {
		return err
	}
	w.outgoing.Add(delay, 1)
	return session.Bye(ctx)
}
