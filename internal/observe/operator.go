package observe

import (
	"context"
	"errors"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/observe/charging"
	"github.com/pocedge/pocedge/internal/observe/metrics"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// This file is what operators ask of the readers, on any goroutine.

// So many records, or bytes of them, waiting for the file stop new work, since none may be dropped.
const maxUncharged, maxUnchargedBytes = 100_000, 128 << 20

var errUncharged = errors.New("too many charging records wait for charging.file")

// Ready returns why the edge should take no new work, or nil.
func (o *Observer) Ready() error {
	if s := o.Charging(); s.Pending >= maxUncharged || s.PendingBytes >= maxUnchargedBytes {
		return errUncharged
	}
	return nil
}

// Charging returns the figures of the charging file.
func (o *Observer) Charging() charging.Stats { return o.file.Stats() }

// Metrics returns the metrics, to be registered.
func (o *Observer) Metrics() prometheus.Collector { return o.metrics }

func (o *Observer) readings() (r metrics.Readings, err error) {
	r.Figures, err = o.figures()
	r.Charging, r.Traces = o.Charging(), o.Traces()
	r.HEPSent, r.HEPDropped = o.hep.Counts()
	return r, err
}

// AddDrops adds the signalling's drops to the relay's, by reason.
func (o *Observer) AddDrops(drops map[string]uint64) { o.metrics.AddDrops(drops) }

// History returns a call's first and latest events, and how many between them it has let go.
func (o *Observer) History(call string) (events []api.Event, omitted int) {
	return o.tracer.History(call)
}

// Trace is an operator's request to follow a user.
type Trace struct {
	Relay *proxy.Relay
	User  sip.URI
	Media bool // every datagram too
	// Bind has the edge tell event.LegBound for the legs that the user has already.
	Bind func() error
	// Take gets each event, and whether more are waiting.
	Take func(event api.Event, more bool) error
}

// Trace passes on a user's messages until ctx ends, Take fails or the Observer closes.
func (o *Observer) Trace(ctx context.Context, t Trace) error {
	reader, err := o.tracer.Open(t.Relay, t.User, t.Media)
	if err != nil {
		return err
	}
	defer reader.Close()
	if err := t.Bind(); err != nil {
		return err
	}
	o.log.Info("trace started", "user", t.User, "media", t.Media)
	defer o.log.Info("trace ended", "user", t.User)
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(o.open, cancel)()
	return reader.Read(ctx, t.Take)
}

// Traces returns how many traces are running.
func (o *Observer) Traces() int { return o.tracer.Readers() }
