package edge

import (
	"cmp"
	"context"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/sip"
)

const (
	lookupInterval = 30 * time.Second
	lookupRetry    = 2 * time.Second
	lookupTimeout  = 10 * time.Second
)

// hop is a neighbour that the operator configured: a controlling server or an outbound proxy.
type hop struct {
	config.Controller
	side    *side
	uri     sip.URI
	servers []*server // never empty: one without an address stands in for none
	retired bool      // by a reload
}

func (s *side) newHop(c config.Controller) *hop {
	h := &hop{Controller: c, side: s, uri: c.URI}
	h.setTargets(nil)
	return h
}

func (h *hop) isProxy() bool { return h == h.side.proxy }

func (h *hop) named() bool {
	_, err := netip.ParseAddr(cmp.Or(strings.Trim(h.uri.Param("maddr"), "[]"), h.uri.Host()))
	return err != nil
}

// locate finds the flow of a hop that is given by its address.
func (h *hop) locate() error {
	if h.named() {
		return nil
	}
	targets, err := h.side.agent.Resolve(h.side.edge.background, h.uri, nil)
	h.setTargets(targets)
	return err
}

// follow resolves a hop's name in the background, again and again, so that no call waits for DNS.
func (h *hop) follow() {
	e := h.side.edge
	if !h.named() || h.retired {
		return
	}
	last := h.targets()
	go func() {
		ctx, cancel := context.WithTimeout(e.background, lookupTimeout)
		defer cancel()
		targets, err := h.side.agent.Resolve(ctx, h.uri, last)
		e.loop.Post(func() { h.resolved(targets, err) })
	}()
}

func (h *hop) resolved(targets []sip.Target, err error) {
	e, next := h.side.edge, lookupInterval
	if err != nil {
		e.log.Warn("cannot resolve", "uri", h.uri, "error", err)
		next = lookupRetry
	}
	if h.setTargets(targets); len(targets) == 0 {
		h.servers[0].observe(false)
	}
	h.watch()
	e.loop.After(next, h.follow)
}

func (h *hop) targets() (targets []sip.Target) {
	for _, s := range h.servers {
		if s.Flow.Valid() {
			targets = append(targets, s.Target)
		}
	}
	return targets
}

// setTargets keeps the health of the servers that stay.
func (h *hop) setTargets(targets []sip.Target) {
	if len(targets) == 0 {
		targets = []sip.Target{{}}
	}
	earlier := h.servers
	h.servers = nil
	for _, target := range targets {
		s := &server{hop: h}
		if i := slices.IndexFunc(earlier, func(o *server) bool { return o.Flow == target.Flow }); i >= 0 {
			s = earlier[i]
		}
		s.Target, h.servers = target, append(h.servers, s)
	}
}

// watch probes the servers that have an alternative.
func (h *hop) watch() {
	for _, s := range h.servers {
		if s.down = s.down && s.hasAlternative(); !s.probing {
			s.probe()
		}
	}
}

// isAt reports whether one of the hop's servers has that address. A nil hop is nowhere.
func (h *hop) isAt(addr netip.Addr) bool {
	return h != nil && slices.ContainsFunc(h.servers, func(s *server) bool { return s.Flow.Valid() && s.Flow.Remote.Addr() == addr })
}

// route is one way to send a request that starts a dialog.
type route struct {
	flow   sip.Flow
	pinned bool
	via    []sip.Address // Route headers
	server *server       // whose health an answer or silence shows, if any
}

// proxyRoutes returns the ways to the outbound proxy of a side that has one, best first.
func (s *side) proxyRoutes() []route { return routesOf(s.proxy.servers, sip.NewToken()) }

// routesOf returns the ways to some servers, best first. Those without an address count only if there is no other.
func routesOf(servers []*server, affinity string) (routes []route) {
	for _, s := range ranked(servers, affinity) {
		routes = append(routes, s.routes(affinity)...)
	}
	if usable := slices.DeleteFunc(slices.Clone(routes), func(r route) bool { return !r.flow.Valid() }); len(usable) > 0 {
		return usable
	}
	return routes
}

// routes lead to the server, through each address of the side's outbound proxy if there is one.
func (s *server) routes(affinity string) []route {
	h, proxy := s.hop, s.hop.side.proxy
	switch proxy {
	case nil:
		return []route{{flow: s.Flow, server: s}}
	case h:
		return []route{{flow: s.Flow, via: []sip.Address{looseRoute(h.uri)}, server: s}}
	}
	routes := routesOf(proxy.servers, affinity)
	for i := range routes {
		routes[i].via = append(routes[i].via, looseRoute(h.uri))
	}
	if len(routes) == 1 { // silence cannot be cured by another proxy, so it counts against the server
		routes[0].server = s
	}
	return routes
}

func looseRoute(uri sip.URI) sip.Address { return sip.Address{URI: uri.Without("lr") + ";lr"} }

func (r route) request(method sip.Method, uri sip.URI, from, to sip.Address) *sip.Request {
	request := sip.NewRequest(method, uri, from, to, r.flow)
	request.Pinned = r.pinned
	for _, hop := range r.via {
		request.Headers.Add("Route", hop.String())
	}
	return request
}

// nextHop counts the edge as a hop, so that a loop through it ends.
func nextHop(r *sip.Request) sip.Header {
	return sip.Header{Name: "Max-Forwards", Value: strconv.Itoa(min(r.MaxForwards(), 70) - 1)}
}
