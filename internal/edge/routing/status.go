package routing

import (
	"cmp"
	"net/netip"
	"time"

	"github.com/pocedge/pocedge/sip"
)

// Health is how a target last answered.
type Health string

// The states of health.
const (
	Unknown Health = "unknown"
	Up      Health = "up"
	Down    Health = "down"
)

// Status is a target as operators see it.
type Status struct {
	URI     sip.URI        // of its server
	Domain  string         // that a controlling server serves
	Host    string         // of its SRV record, if any
	Address netip.AddrPort // where requests go: the proxy's if there is one, and invalid if none is known
	Health  Health
	Since   time.Time // zero while the health is unknown
}

// ControllerStatus lists every target of the controlling servers.
func (t *Table) ControllerStatus() (all []Status) {
	for _, s := range t.controllers {
		all = append(all, s.status()...)
	}
	return all
}

// ProxyStatus lists every target of the outbound proxy, if there is one.
func (t *Table) ProxyStatus() []Status {
	if t.proxy == nil {
		return nil
	}
	return t.proxy.status()
}

func (s *server) status() (all []Status) {
	for _, t := range s.targets {
		all = append(all, Status{
			URI: s.URI, Domain: s.Domain, Host: t.resolved.Host, Address: t.routes("")[0].Flow.Remote,
			Health: cmp.Or(t.health, Unknown), Since: t.since,
		})
	}
	return all
}
