// Package daemon runs an edge as a process: its store, its admin port and its signals.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"sync/atomic"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/edge"
	"github.com/pocedge/pocedge/internal/logging"
	"github.com/pocedge/pocedge/internal/store"
)

// Options is what a daemon takes from its process.
type Options struct {
	// Load reads the configuration: at the start, and for each value on Hangup.
	Load   func() (config.Config, error)
	Hangup <-chan os.Signal
	Log    io.Writer
	// NotifySocket is where systemd wants to hear of the start and the stop, or empty.
	NotifySocket string
}

// daemon is what outlasts one edge. Between edges, current is nil.
type daemon struct {
	Options
	config  config.Config
	log     *slog.Logger
	current atomic.Pointer[edge.Edge]
}

// Run serves until ctx ends.
func Run(ctx context.Context, options Options) (err error) {
	d := &daemon{Options: options}
	if d.config, err = options.Load(); err != nil {
		return err
	}
	d.log = logging.New(options.Log, d.config.Log)
	var kept store.Store
	if dir := d.config.State.Dir; dir == "" {
		d.log.Info("sessions will not outlive this process, since state.dir is not set")
	} else if kept, err = store.OpenFile(dir); err != nil {
		return fmt.Errorf("state.dir: %w", err)
	} else {
		defer func() { err = errors.Join(err, kept.Close()) }()
	}
	watchers, err := d.openWatchers()
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, watchers.close()) }()
	e, err := edge.Start(d.config, watchers.edgeOptions(edge.Options{Log: d.log, Store: kept}))
	if err != nil {
		return err
	}
	d.current.Store(e)
	d.log.Info("ready", "admin", watchers.admin.Addr())
	d.notify("READY=1")
	for {
		select {
		case <-options.Hangup:
			d.reload()
		case <-ctx.Done():
			d.notify("STOPPING=1")
			return d.current.Swap(nil).Close()
		}
	}
}

func (d *daemon) reload() {
	c, err := d.Load()
	if err == nil {
		err = d.current.Load().Reload(c)
	}
	if err != nil {
		d.log.Error("not reloaded; nothing has changed", "error", err)
		return
	}
	d.log.Info("reloaded")
}

func (d *daemon) ready() error {
	if e := d.current.Load(); e != nil {
		return e.Ready()
	}
	return errors.New("not serving")
}
