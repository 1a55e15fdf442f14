// Package observe hands each of an edge's events to metrics, traces, HEP,
// charging and the log, and answers operators from what those have kept.
package observe

import (
	"context"
	"log/slog"
	"time"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/observe/charging"
	"github.com/pocedge/pocedge/internal/observe/event"
	"github.com/pocedge/pocedge/internal/observe/hep"
	"github.com/pocedge/pocedge/internal/observe/metrics"
	"github.com/pocedge/pocedge/internal/observe/trace"
	"github.com/pocedge/pocedge/sip"
)

// Figures are what a scrape reads off the edge.
type Figures = metrics.Figures

// Options is what an Observer takes from its edge.
type Options struct {
	Log  *slog.Logger
	Now  func() time.Time
	Node string // for charging records
	// Methods and Limits are the labels whose series begin at zero.
	Methods []sip.Method
	Limits  []sip.Limit
	// Figures is called for each scrape, off the loop.
	Figures func() (Figures, error)
	// Journal, if set, is given the charging file, or nil if there is none, and returns where records go instead.
	Journal func(charging.File) charging.Sink
}

// Observer is all the readers of one edge's events.
type Observer struct {
	log      eventLog
	metrics  *metrics.Metrics
	tracer   *trace.Tracer
	hep      *hep.Exporter // nil without a collector
	recorder charging.Recorder
	file     *charging.Writer // nil without charging.file

	figures func() (Figures, error)
	// open ends the live traces when the Observer closes.
	open   context.Context
	cancel context.CancelFunc
}

// Open starts the readers that the configuration asks for.
func Open(c config.Config, options Options) (_ *Observer, err error) {
	o := &Observer{log: eventLog{options.Log}, tracer: trace.New(options.Now), figures: options.Figures}
	o.metrics = metrics.New(metrics.Config{Methods: options.Methods, Limits: options.Limits, Read: o.readings})
	if err := o.openCharging(c.Charging, options); err != nil {
		return nil, err
	}
	if o.hep, err = hep.Open(c.HEP); err != nil {
		_ = o.file.Close() // it has no record yet
		return nil, err
	}
	o.open, o.cancel = context.WithCancel(context.Background())
	return o, nil
}

func (o *Observer) openCharging(c config.Charging, options Options) (err error) {
	var file charging.File // not o.file, whose nil would be no nil File
	if c.File != "" {
		if o.file, err = charging.Open(c.File, options.Log); err != nil {
			return err
		}
		file = o.file
	}
	o.recorder = charging.Recorder{Node: options.Node, Sink: file}
	if options.Journal != nil {
		o.recorder.Sink = options.Journal(file)
	}
	return nil
}

// Observe hands an event to every reader. They are called by name and not
// through an interface, which would put each event on the heap.
func (o *Observer) Observe(e event.Event) {
	o.tracer.Observe(e)
	o.metrics.Observe(e)
	o.hep.Observe(e)
	o.recorder.Observe(e)
	o.log.Observe(e)
}

// WantsRTCP is false if nobody reads event.RTCP, so that the relay can spare itself the calls.
func (o *Observer) WantsRTCP() bool { return o.hep != nil }

// Close ends the live traces and the export, and reports the charging records that
// the file did not take. It may be called again, or on a nil Observer.
func (o *Observer) Close() error {
	if o == nil {
		return nil
	}
	o.cancel()
	o.hep.Close()
	return o.file.Close()
}
