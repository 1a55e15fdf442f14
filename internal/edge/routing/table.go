// Package routing chooses the server that a request goes to, and probes servers to know which are up.
//
// A server is a URI that the operator configured: a controlling server or an
// outbound proxy. A target is one of its addresses (RFC 3263). Everything here
// belongs to the loop that the table was given.
package routing

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// Agent is what a table needs of its side's sip.Agent.
type Agent interface {
	Send(r *sip.Request, handle func(*sip.Response)) *sip.ClientTx
	Resolve(ctx context.Context, uri sip.URI, last []sip.Target) ([]sip.Target, error)
	Locate(ctx context.Context, uri sip.URI) (sip.Flow, error)
}

// Config is what stays the same for the life of a table.
type Config struct {
	Side    proxy.Side
	Loop    *sip.Loop
	Agent   Agent
	Context context.Context // ends the name lookups
	Log     *slog.Logger
	Factory sip.URI       // the sender of probes, and the domain of a URI that has none
	Timers  config.Timers // Probe and Failover
	Proxy   sip.URI       // the outbound proxy, or empty
	// IsPeer reports whether an address is another node's of the cluster. It may be nil.
	IsPeer func(netip.Addr) bool
	// IsOwn reports whether the edge listens at an address, on either side.
	IsOwn func(netip.AddrPort) bool
}

// Table is the servers and trusted sources of one side of the edge.
type Table struct {
	config      Config
	trusted     []netip.Prefix
	proxy       *server // or nil
	controllers []*server
}

// New returns a table that has only its proxy, and begins to look that up.
func New(c Config) (*Table, error) {
	t := &Table{config: c}
	if c.Proxy != "" {
		t.proxy = t.newServer(config.Controller{URI: c.Proxy})
		if err := t.proxy.locate(); err != nil {
			return nil, fmt.Errorf("%s.proxy: %w", c.Side, err)
		}
		t.proxy.lookUp()
	}
	return t, nil
}

// SetTrusted replaces the sources that the operator trusts.
func (t *Table) SetTrusted(prefixes []netip.Prefix) { t.trusted = prefixes }

// Trusts reports whether the identity that a source asserts is believed.
// The core's servers and the cluster's nodes need not be listed.
func (t *Table) Trusts(source netip.Addr) bool {
	if slices.ContainsFunc(t.trusted, func(p netip.Prefix) bool { return p.Contains(source) }) {
		return true
	}
	isSource := func(s *server) bool { return s.isAt(source) }
	isPeer := t.config.IsPeer
	return t.config.Side == proxy.Core && (isSource(t.proxy) || slices.ContainsFunc(t.controllers, isSource) || isPeer != nil && isPeer(source))
}

// Controllers are controlling servers that are ready for UseControllers.
type Controllers struct{ servers []*server }

// PrepareControllers does the part of a start or a reload that can fail, and changes
// nothing. A server that is already in use keeps its targets and their health.
func (t *Table) PrepareControllers(configured []config.Controller) (Controllers, error) {
	var servers []*server
	for _, c := range configured {
		s := t.newServer(c)
		if i := slices.IndexFunc(t.controllers, func(o *server) bool { return o.URI == s.URI }); i >= 0 {
			s.targets = nil
			for _, old := range t.controllers[i].targets {
				s.targets = append(s.targets, &Target{resolved: old.resolved, server: s, down: old.down, health: old.health, since: old.since})
			}
		}
		if t.proxy == nil {
			if err := s.locate(); err != nil {
				return Controllers{}, fmt.Errorf("core.controllers: %s: %w", s.URI, err)
			}
		}
		servers = append(servers, s)
	}
	return Controllers{servers}, nil
}

// UseControllers replaces the controlling servers, and begins to look them up and to probe them.
func (t *Table) UseControllers(c Controllers) {
	for _, s := range t.controllers {
		s.retired = true
	}
	t.controllers = c.servers
	for _, s := range t.controllers {
		if t.proxy == nil {
			s.lookUp()
		}
		s.startProbes()
	}
}
