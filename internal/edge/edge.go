// Package edge is the Participating function: a back-to-back agent that joins
// signalling, the pre-established session machine, call selection and the relay.
//
// All state belongs to one sip.Loop. Nothing here takes a lock, and an idle
// session costs no goroutine.
package edge

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"

	"github.com/pocedge/pocedge/bpf"
	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// Options is what an Edge takes from its process.
type Options struct {
	Log   *slog.Logger
	Clock sip.Clock // nil is the system's
}

// Edge is a running Participating function.
type Edge struct {
	config  config.Config
	log     *slog.Logger
	loop    *sip.Loop
	kernel  *bpf.Forwarder
	relay   *proxy.Relay
	metrics *metrics
	// background ends the name lookups when the edge closes.
	background context.Context
	cancel     context.CancelFunc

	access, core  *side
	controllers   []*hop
	authenticator *sip.Authenticator // nil without a users file
	users         map[sip.URI]*user  // by address of record
}

// Start opens the edge's sockets, loads its kernel program and begins to serve.
func Start(c config.Config, options Options) (*Edge, error) {
	host, err := config.HostAddresses()
	if err != nil {
		return nil, err
	}
	if c, err = c.Expand(host); err != nil {
		return nil, err
	}
	e := &Edge{config: c, log: options.Log, loop: sip.NewLoop(options.Clock, options.Log), users: map[sip.URI]*user{}}
	e.background, e.cancel = context.WithCancel(context.Background())
	e.metrics = newMetrics(e)
	if err = errors.Join(e.loadUsers(), e.openMedia()); err == nil {
		e.loop.Do(func() { err = e.openSignalling() })
	}
	if err != nil {
		return nil, errors.Join(err, e.Close())
	}
	return e, nil
}

func (e *Edge) openMedia() error {
	c := e.config
	kernel := bpf.Config{Addresses: slices.Concat(c.Access.Media.Addresses, c.Core.Media.Addresses), Logger: e.log}
	err := kernel.Mode.UnmarshalText([]byte(c.Fastpath.Mode))
	if err == nil {
		e.kernel, _, err = bpf.Open(kernel)
	}
	if err != nil {
		return fmt.Errorf("fastpath.mode %s: %w", c.Fastpath.Mode, err)
	}
	e.relay, err = proxy.New(proxy.Config{
		Access: relaySide(c.Access), Core: relaySide(c.Core.Side),
		Kernel: e.kernel, MediaDSCP: c.DSCP.Media, FloorDSCP: c.DSCP.Floor,
	})
	return err
}

func relaySide(c config.Side) proxy.SideConfig {
	var advertised []netip.Addr
	for _, public := range c.Advertise {
		advertised = append(advertised, public)
	}
	return proxy.SideConfig{
		Addresses: c.Media.Addresses, Ports: proxy.PortRange(c.Media.Ports), Advertised: advertised,
		LatchPrefix4: c.Media.LatchPrefix.IPv4, LatchPrefix6: c.Media.LatchPrefix.IPv6,
	}
}

func (e *Edge) openSignalling() (err error) {
	if e.access, err = e.openSide(proxy.Access, e.config.Access); err != nil {
		return err
	}
	if e.core, err = e.openSide(proxy.Core, e.config.Core.Side); err != nil {
		return err
	}
	return e.openControllers()
}

// Endpoints returns where a side listens for SIP.
func (e *Edge) Endpoints(name proxy.Side) []sip.Endpoint { return e.side(name).agent.Endpoints() }

func (e *Edge) side(name proxy.Side) *side {
	if name == proxy.Access {
		return e.access
	}
	return e.core
}

// Close stops the edge. It sends nothing to its peers.
func (e *Edge) Close() error {
	e.cancel()
	for _, s := range []*side{e.access, e.core} {
		if s != nil {
			s.agent.Close()
		}
	}
	e.loop.Close()
	var err error
	if e.relay != nil {
		err = e.relay.Close()
	}
	return errors.Join(err, e.kernel.Close())
}
