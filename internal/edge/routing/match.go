package routing

import (
	"cmp"
	"math"
	"net/netip"
	"strings"

	"github.com/pocedge/pocedge/sip"
)

// RoutesTo returns the ways to a URI's controlling servers, best first.
// URIs with one affinity get one order, so that a group is not split.
func (t *Table) RoutesTo(uri sip.URI, affinity string) []Route {
	host := cmp.Or(uri.Host(), t.config.Factory.Host())
	best := 1
	var targets []*Target
	for _, s := range t.controllers {
		fit := specificity(s.Domain, host)
		if fit > best {
			best, targets = fit, nil
		}
		if fit == best {
			targets = append(targets, s.targets...)
		}
	}
	for _, s := range t.controllers {
		if uri.Port() == 0 && (s.URI.Host() == host || best == math.MaxInt) {
			continue // a domain, which others may serve too
		}
		if own := s.namedBy(uri); len(own) > 0 {
			return routesOf(own, affinity) // a session identity, which only its own server knows
		}
	}
	return routesOf(targets, affinity)
}

// specificity ranks how closely a configured domain fits a host; 0 is not at all.
func specificity(domain, host string) int {
	if suffix, wildcard := strings.CutPrefix(domain, "*"); wildcard && strings.HasSuffix(host, suffix) {
		return len(domain)
	}
	if strings.Trim(domain, "[]") == host {
		return math.MaxInt
	}
	return 0
}

// namedBy returns the targets that a URI's host and port name: by the configured URI, an SRV target or an address.
func (s *server) namedBy(uri sip.URI) (named []*Target) {
	host, port := uri.Host(), uri.Port()
	if host == s.URI.Host() && port == s.URI.Port() {
		return s.targets
	}
	addr, _ := netip.ParseAddr(host) // invalid for a name
	for _, t := range s.targets {
		remote := t.resolved.Flow.Remote
		byName := host != "" && host == t.resolved.Host
		byPort := portOf(uri) == cmp.Or(remote.Port(), portOf(s.URI))
		if byName && port == 0 || byPort && (byName || host == s.URI.Host() || addr.IsValid() && addr.Unmap() == remote.Addr()) {
			named = append(named, t)
		}
	}
	return named
}

func wantsTLS(uri sip.URI) bool {
	return uri.Scheme() == "sips" || strings.EqualFold(uri.Param("transport"), string(sip.TLS))
}

func portOf(uri sip.URI) uint16 {
	if wantsTLS(uri) {
		return cmp.Or(uri.Port(), 5061)
	}
	return cmp.Or(uri.Port(), 5060)
}
