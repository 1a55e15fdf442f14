// Package daemon runs an edge as a process: its memory, its store, its admin port and its signals.
package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/edge"
	"github.com/pocedge/pocedge/internal/node/cluster"
	"github.com/pocedge/pocedge/internal/node/memory"
	"github.com/pocedge/pocedge/internal/node/store"
	"github.com/pocedge/pocedge/internal/observe/logging"
	"github.com/pocedge/pocedge/sip"
)

// Options is what a daemon takes from its process.
type Options struct {
	// Load reads the configuration: at the start, and for each value on Hangup.
	Load   func() (config.Config, error)
	Hangup <-chan os.Signal
	Log    io.Writer
	// NotifySocket is where systemd wants to hear of the start and the stop, or empty.
	NotifySocket string

	clock sip.Clock // nil but in tests
}

// daemon is what outlasts one edge. Between edges, current is nil.
type daemon struct {
	Options
	config  config.Config
	log     *slog.Logger
	lines   *logging.Queue
	memory  *memory.Watcher
	node    *cluster.Node // nil without state.redis
	current atomic.Pointer[edge.Edge]
	closing atomic.Pointer[edge.Edge] // which takes for ever if it is stuck

	mu       sync.Mutex     // orders starts and reloads
	reloaded *config.Config // for the next edge, if there was a reload
}

// Run serves until ctx ends.
func Run(ctx context.Context, options Options) (err error) {
	d := &daemon{Options: options}
	if d.config, err = options.Load(); err != nil {
		return err
	}
	d.lines = logging.NewQueue(options.Log, d.config.Log)
	defer d.lines.Flush()
	d.log = logging.New(d.lines, d.config.Log)
	d.memory = memory.Watch(d.log)
	defer d.memory.Close()
	var kept store.Store
	switch state := d.config.State; {
	case state.Clustered():
		if d.node, err = cluster.Open(d.config, d.log); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, d.node.Close()) }()
	case state.Dir != "":
		if kept, err = store.OpenFile(state.Dir); err != nil {
			return fmt.Errorf("state.dir: %w", err)
		}
		defer func() { err = errors.Join(err, kept.Close()) }()
	default:
		d.log.Info("sessions will not outlive this process, since state.dir is not set")
	}
	monitoring, err := d.openMonitoring()
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, monitoring.close()) }()

	var signals sync.WaitGroup
	defer signals.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	signals.Go(func() { d.takeSignals(ctx) })
	if d.node != nil {
		return d.serveWhileOwner(ctx, monitoring)
	}
	if err := d.start(monitoring, edge.Options{Store: kept}); err != nil {
		return err
	}
	d.started(monitoring)
	<-ctx.Done()
	return d.stop((*edge.Edge).Close)
}

// start begins with the first configuration, since the keys that need a restart must not change from one edge to the next.
func (d *daemon) start(m *monitoring, options edge.Options) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	options.Log, options.Clock, options.Memory = d.log, d.clock, d.memory
	c := d.config
	if d.reloaded != nil {
		c.TakeReloadable(*d.reloaded)
	}
	e, err := edge.Start(c, m.edgeOptions(options))
	// A process that relays the RTP itself does worse with short slices.
	if d.current.Store(e); err == nil && e.ForwardsInKernel() {
		askForShortSlices()
	}
	return err
}

func (d *daemon) stop(end func(*edge.Edge) error) error {
	d.closing.Store(d.current.Load())
	defer d.closing.Store(nil)
	return end(d.current.Swap(nil))
}

func (d *daemon) started(m *monitoring) {
	d.log.Info("ready", "admin", m.admin.Addr())
	d.notify("READY=1")
}

func (d *daemon) takeSignals(ctx context.Context) {
	for {
		select {
		case <-d.Hangup:
			d.reload()
		case <-ctx.Done():
			d.notify("STOPPING=1")
			return
		}
	}
}

func (d *daemon) reload() {
	c, err := d.Load()
	d.mu.Lock()
	defer d.mu.Unlock()
	if e := d.current.Load(); err == nil && e != nil {
		err = e.Reload(c)
	} else if err == nil {
		err = edge.Check(c)
	}
	if err != nil {
		d.log.Error("not reloaded; nothing has changed", "error", err)
		return
	}
	d.reloaded = &c
	d.log.Info("reloaded")
}

// alive finds no fault in a process that is starting or standing by.
func (d *daemon) alive() error {
	if e := cmp.Or(d.current.Load(), d.closing.Load()); e != nil {
		return e.Alive()
	}
	return nil
}

func (d *daemon) ready() error {
	if e := d.current.Load(); e != nil {
		return e.Ready()
	}
	return errors.New("not serving")
}
