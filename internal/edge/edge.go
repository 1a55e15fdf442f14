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
	"os"
	"slices"
	"time"

	"github.com/pocedge/pocedge/bpf"
	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/node/store"
	"github.com/pocedge/pocedge/internal/observe/charging"
	"github.com/pocedge/pocedge/internal/observe/hep"
	"github.com/pocedge/pocedge/internal/observe/trace"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// Options is what an Edge takes from its process.
type Options struct {
	Log   *slog.Logger
	Clock sip.Clock // nil is the system's
	// Store keeps sessions across a restart; nil keeps nothing. It is the caller's to close, after the edge.
	Store store.Store
	// Cluster is nil unless the edge is one node of several.
	Cluster Cluster
}

// Edge is a running Participating function.
type Edge struct {
	config  config.Config
	log     *slog.Logger
	loop    *sip.Loop
	kernel  *bpf.Forwarder
	relay   *proxy.Relay
	metrics *metrics
	journal *journal // nil without a store
	cluster Cluster
	// background ends the name lookups when the edge closes.
	background context.Context
	cancel     context.CancelFunc
	closed     bool

	access, core  *side
	controllers   []*hop
	authenticator *sip.Authenticator // nil without a users file
	users         map[sip.URI]*user  // by address of record
	admission     admission
	draining      bool
	confirming    int // restored calls that their servers were asked about

	// What operators see.
	node        string
	started     time.Time
	attachments []bpf.Attachment
	roster      roster
	histories   trace.Histories
	traces      trace.Hub
	hep         *hep.Exporter    // nil without a collector
	charging    *charging.Writer // nil without a file
}

// Start opens the edge's sockets, loads its kernel program and begins to serve.
func Start(c config.Config, options Options) (*Edge, error) {
	c, err := expand(c)
	if err != nil {
		return nil, err
	}
	e := &Edge{config: c, log: options.Log, cluster: options.Cluster, loop: sip.NewLoop(options.Clock, options.Log), users: map[sip.URI]*user{}}
	e.background, e.cancel = context.WithCancel(context.Background())
	e.metrics, e.roster, e.started = newMetrics(e), newRoster(), e.loop.Now()
	e.node, _ = os.Hostname() // it cannot fail on Linux
	if err := e.open(options); err != nil {
		return nil, errors.Join(err, e.shut())
	}
	return e, nil
}

func (e *Edge) open(options Options) (err error) {
	if e.authenticator, err = loadUsers(e.config.Users); err != nil {
		return err
	}
	var stored []storedUser
	if options.Store != nil { // before the kernel is touched, so that a bad store changes nothing there
		e.journal = newJournal(e, options.Store)
		if stored, err = e.journal.load(e.urgent); err != nil {
			return err
		}
	}
	if err := e.openCharging(); err != nil {
		return err
	}
	if e.hep, err = hep.Open(e.config.HEP); err != nil {
		return err
	}
	if err := e.openMedia(options.Clock); err != nil {
		return err
	}
	err = errors.New("internal fault while starting")
	e.loop.Do(func() { // one event, so that no request is handled before its dialog is back
		failure := e.openSignalling()
		if failure == nil {
			e.replayCharges()
			failure = e.restore(stored)
		}
		err = failure
	})
	return err
}

// routeWait is far more than a look-up takes, and less than makes a peer repeat its request.
const routeWait = 100 * time.Millisecond

func (e *Edge) openMedia(clock sip.Clock) error {
	c := e.config
	kernel := bpf.Config{Addresses: slices.Concat(c.Access.Media.Addresses, c.Core.Media.Addresses), Logger: e.log, RouteWait: routeWait}
	if e.journal != nil { // pinned flows are of no use without the state that they belong to
		kernel.Pin = c.Fastpath.Pin
	}
	err := kernel.Mode.UnmarshalText([]byte(c.Fastpath.Mode))
	if err == nil {
		e.kernel, e.attachments, err = bpf.Open(kernel)
	}
	if err != nil {
		return fmt.Errorf("fastpath.mode %s: %w", c.Fastpath.Mode, err)
	}
	relay := proxy.Config{
		Access: relaySide(c.Access), Core: relaySide(c.Core.Side),
		Kernel: e.kernel, MediaDSCP: c.DSCP.Media, FloorDSCP: c.DSCP.Floor, Limits: relayLimits(c.Limits),
		OnReport: e.metrics.reported,
	}
	if clock != nil {
		relay.LatchClock = clock.Now
	}
	if e.hep != nil {
		relay.OnRTCP = e.tapRTCP
	}
	e.relay, err = proxy.New(relay)
	return err
}

func relayLimits(c config.Limits) proxy.Limits {
	return proxy.Limits{PacketsPerSecond: c.PacketsPerSecond, FloorPerSecond: c.FloorPerSecond}
}

func relaySide(c config.Side) proxy.SideConfig {
	var advertised []netip.Addr
	for _, public := range c.Advertise {
		advertised = append(advertised, public)
	}
	return proxy.SideConfig{
		Addresses: c.Media.Addresses, Ports: proxy.PortRange(c.Media.Ports), Advertised: advertised,
		LatchPrefix4: c.Media.LatchPrefix.IPv4, LatchPrefix6: c.Media.LatchPrefix.IPv6, SendTo: destinations[c.Media.SendTo],
	}
}

var destinations = map[config.Destination]proxy.Destination{
	config.ToSource: proxy.ToSource, config.ToSDPUnlessNAT: proxy.ToSDPUnlessNAT, config.ToSDP: proxy.ToSDP,
}

func (e *Edge) openSignalling() (err error) {
	if e.access, err = e.openSide(proxy.Access, e.config.Access); err != nil {
		return err
	}
	if e.core, err = e.openSide(proxy.Core, e.config.Core.Side); err != nil {
		return err
	}
	controllers, err := e.newControllers(e.config.Core.Controllers)
	e.useControllers(controllers)
	return err
}

// Endpoints returns where a side listens for SIP.
func (e *Edge) Endpoints(name proxy.Side) []sip.Endpoint { return e.side(name).agent.Endpoints() }

func (e *Edge) side(name proxy.Side) *side {
	if name == proxy.Access {
		return e.access
	}
	return e.core
}

// ForwardsInKernel is false if all RTP goes through user space.
func (e *Edge) ForwardsInKernel() bool { return e.kernel != nil }

// Close stops the edge and sends nothing to its peers. With a store, sessions
// and calls stay standing for the next start, and kernel flows keep running.
func (e *Edge) Close() error {
	e.journal.settle()
	e.loop.Close()
	if e.journal == nil && e.charging != nil {
		e.chargeAll()
		return errors.Join(e.charging.Close(), e.shut())
	}
	return errors.Join(e.journal.finish(), e.shut())
}

func (e *Edge) shut() error {
	e.cancel()
	e.closed = true
	e.loop.Close() // first, so that closing connections does not end their sessions
	e.journal.wait()
	_ = e.charging.Close() // Close has reported it
	e.hep.Close()
	for _, s := range []*side{e.access, e.core} {
		if s != nil {
			s.agent.Close()
		}
	}
	closeRelay, closeKernel := e.relay.Close, e.kernel.Close
	if e.journal != nil {
		closeRelay, closeKernel = e.relay.Leave, e.kernel.Leave
	}
	if e.relay == nil {
		return closeKernel()
	}
	return errors.Join(closeRelay(), closeKernel())
}
