package call_test

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/pocedge/pocedge/internal/edge/call"
	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/internal/edge/routing"
	"github.com/pocedge/pocedge/internal/testkit/legtest"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// host is the call.Host and the call.Router of both sides. It trusts every peer but the tablet,
// and a redirect to NAME.example.com leads to the peer of that name.
type host struct {
	stage   *legtest.Stage
	servers []routing.Route
	devices []call.Location
	domain  string // that the servers serve
	names   map[*routing.Target]string

	draining, full error
}

func newHost() *host {
	h := &host{domain: "example.com", names: map[*routing.Target]string{}}
	h.servers, h.devices = []routing.Route{h.route("server")}, []call.Location{h.device("handset")}
	return h
}

// route reads a peer's name, which may go on with :proxied or :nat.
func (h *host) route(word string) routing.Route {
	name, flag, _ := strings.Cut(word, ":")
	r := routing.Route{Flow: legtest.FlowTo(name), Pinned: flag == "nat", Target: &routing.Target{}}
	for known, knownName := range h.names {
		if knownName == name {
			r.Target = known
		}
	}
	if h.names[r.Target] = name; flag == "proxied" {
		r.Via = []sip.Address{{URI: "sip:proxy.example.com;lr"}}
	}
	return r
}

// device reads a route, which may go on with @ and the device that it leads to.
func (h *host) device(word string) call.Location {
	way, device, _ := strings.Cut(word, "@")
	r := h.route(way)
	r.Target = nil
	return call.Location{Route: r, URI: alice, BehindNAT: r.Pinned, Device: device}
}

type ports struct {
	*legtest.Ports
	leg *call.Leg
}

func (h *host) Ports(l *call.Leg) leg.Ports     { return ports{h.stage.NewPorts(), l} }
func (h *host) Router(proxy.Side) call.Router   { return h }
func (h *host) TakesNewWork(*sip.Request) error { return h.draining }
func (h *host) CheckCalls(sip.URI) error        { return h.full }
func (h *host) Trusts(addr netip.Addr) bool     { return legtest.NameOf(addr) != "tablet" }

func (h *host) RoutesTo(uri sip.URI, affinity string) []routing.Route {
	if h.stage.Shows("affinity") {
		if !strings.HasPrefix(affinity, "sip:") {
			affinity = "the call"
		}
		h.stage.Say("route %s by %s", uri.AOR(), affinity)
	}
	if uri.Host() != h.domain {
		return nil
	}
	return slices.Clone(h.servers)
}

func (h *host) RedirectRoutes(uri sip.URI, _ string) []routing.Route {
	if uri.Host() == "example.com" {
		return slices.Clone(h.servers)
	}
	if name, ok := strings.CutSuffix(uri.Host(), ".example.com"); ok {
		return []routing.Route{h.route(name)}
	}
	return nil
}

// realm has a factory that no server serves, and lets only the server override manual answer.
type realm struct{}

func (realm) Factory() sip.URI                             { return "sip:factory@edge.example" }
func (realm) IsFactory(*sip.Request) bool                  { return false }
func (realm) InDomain(uri sip.URI, _ *sip.Request) sip.URI { return uri }
func (realm) MayOverride(caller sip.URI) bool              { return caller.User() == "server" }
