package routing

import (
	"net/netip"

	"github.com/pocedge/pocedge/sip"
)

// RedirectRoutes returns the ways to a Contact of a 3xx. They lead only to where
// the operator has said that calls may go.
func (t *Table) RedirectRoutes(uri sip.URI, affinity string) []Route {
	if route, trusted := t.trustedRoute(uri); trusted {
		return []Route{route}
	}
	if _, named := netip.ParseAddr(uri.Host()); named == nil || !uri.IsSIP() && uri.Scheme() != "tel" {
		return nil
	}
	return t.RoutesTo(uri, affinity)
}

// trustedRoute returns the way to a URI that names a controlling server, or an address that the side trusts.
// Nothing is looked up.
func (t *Table) trustedRoute(uri sip.URI) (Route, bool) {
	c := &t.config
	addr, _ := netip.ParseAddr(uri.Host()) // invalid for a name
	addr = addr.Unmap()
	// With maddr a proxy would go elsewhere than to the host.
	if !uri.IsSIP() || uri.Param("maddr") != "" || addr.IsUnspecified() || addr.IsMulticast() || c.IsOwn(netip.AddrPortFrom(addr, portOf(uri))) {
		return Route{}, false
	}
	var routes []Route
	for _, s := range t.controllers {
		routes = append(routes, routesOf(s.namedBy(uri), string(uri.AOR()))...)
	}
	if addr.IsValid() && t.Trusts(addr) {
		if t.proxy != nil {
			routes = append(routes, t.ProxyRoutes()...)
		} else if flow, err := c.Agent.Locate(c.Context, uri); err == nil {
			routes = append(routes, Route{Flow: flow})
		}
	}
	for _, route := range routes {
		if route.Flow.Valid() && !c.IsOwn(route.Flow.Remote) && (route.Flow.Transport == sip.TLS || !wantsTLS(uri)) {
			return route, true
		}
	}
	return Route{}, false
}
