package daemon

import (
	"context"

	"github.com/pocedge/pocedge/bpf"
	"github.com/pocedge/pocedge/internal/edge"
	"github.com/pocedge/pocedge/internal/node/cluster"
)

// serveWhileOwner runs an edge whenever this process owns its node, and stands by in between.
func (d *daemon) serveWhileOwner(ctx context.Context, m *monitoring) error {
	if err := edge.Check(d.config); err != nil { // now, and not when the other host has failed
		return err
	}
	watching, stop := context.WithCancel(context.Background())
	defer stop()
	addresses, err := cluster.Watch(watching, d.config.Addresses())
	if err != nil {
		return err
	}
	m.registry.MustRegister(d.node)
	if held, _ := addresses.Held(); !held {
		d.log.Info("standing by for the addresses", "addresses", d.config.Addresses())
		if _, err := bpf.Remove(d.config.Fastpath.Pin); err != nil {
			d.log.Warn("cannot remove the flows of an earlier run", "error", err)
		}
	}
	d.started(m)
	return d.node.Run(ctx, addresses, func(t *cluster.Term) error {
		if err := d.start(m, edge.Options{Store: t, Cluster: t}); err != nil {
			if held, _ := addresses.Held(); held {
				return err
			}
			d.log.Warn("the addresses left during the start", "error", err)
			return nil
		}
		d.log.Info("serving")
		select {
		case <-ctx.Done():
			return d.stop((*edge.Edge).Close)
		case <-t.Lost():
			if err := d.stop((*edge.Edge).Abandon); err != nil {
				d.log.Error("cannot clean up", "error", err)
			}
			return nil
		}
	})
}

// detail is what /healthz and /readyz say besides yes or no.
func (d *daemon) detail() string {
	if d.node == nil {
		return ""
	}
	return d.node.Detail()
}
