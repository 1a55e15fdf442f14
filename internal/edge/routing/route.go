package routing

import (
	"slices"

	"github.com/pocedge/pocedge/sip"
)

// Route is one way to send a request that starts a dialog.
type Route struct {
	Flow   sip.Flow
	Pinned bool
	Via    []sip.Address // Route headers
	Target *Target       // whose health an answer or silence shows, or nil
}

// Request starts a request that goes this way.
func (r Route) Request(method sip.Method, uri sip.URI, from, to sip.Address) *sip.Request {
	request := sip.NewRequest(method, uri, from, to, r.Flow)
	request.Pinned = r.Pinned
	for _, via := range r.Via {
		request.Headers.Add("Route", via.String())
	}
	return request
}

// ProxyRoutes returns the ways to the outbound proxy, best first, or nil without one.
func (t *Table) ProxyRoutes() []Route {
	if t.proxy == nil {
		return nil
	}
	return routesOf(t.proxy.targets, sip.NewToken())
}

// routesOf returns the ways to some targets, best first. Those without an address count only if there is no other.
func routesOf(targets []*Target, affinity string) (routes []Route) {
	for _, t := range ranked(targets, affinity) {
		routes = append(routes, t.routes(affinity)...)
	}
	if usable := slices.DeleteFunc(slices.Clone(routes), func(r Route) bool { return !r.Flow.Valid() }); len(usable) > 0 {
		return usable
	}
	return routes
}

// routes lead to the target, through each address of the side's outbound proxy if there is one.
func (t *Target) routes(affinity string) []Route {
	s, proxy := t.server, t.server.table.proxy
	switch proxy {
	case nil:
		return []Route{{Flow: t.resolved.Flow, Target: t}}
	case s:
		return []Route{{Flow: t.resolved.Flow, Via: []sip.Address{looseRoute(s.URI)}, Target: t}}
	}
	routes := routesOf(proxy.targets, affinity)
	for i := range routes {
		routes[i].Via = append(routes[i].Via, looseRoute(s.URI))
	}
	if len(routes) == 1 { // silence cannot be cured by another proxy, so it counts against the server
		routes[0].Target = t
	}
	return routes
}

func looseRoute(uri sip.URI) sip.Address { return sip.Address{URI: uri.Without("lr") + ";lr"} }
