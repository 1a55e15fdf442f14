package edge

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/pocedge/pocedge/internal/api"
	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/sip"
)

// newControllers returns hops for the configured servers. One that is already in
// use keeps its address and its health.
func (e *Edge) newControllers(configured []config.Controller) (hops []*hop, err error) {
	for _, c := range configured {
		h := &hop{Controller: c, side: e.core, uri: sip.URI(c.URI)}
		if i := slices.IndexFunc(e.controllers, func(o *hop) bool { return o.uri == h.uri }); i >= 0 {
			old := e.controllers[i]
			h.flow, h.down, h.health, h.since = old.flow, old.down, old.health, old.since
		}
		if e.core.proxy == nil {
			if err := h.locate(); err != nil {
				return nil, fmt.Errorf("core.controllers: %s: %w", h.uri, err)
			}
		}
		hops = append(hops, h)
	}
	return hops, nil
}

func (e *Edge) useControllers(hops []*hop) {
	for _, h := range e.controllers {
		h.retired = true
	}
	e.controllers = hops
	for _, h := range hops {
		if e.core.proxy == nil {
			h.follow()
		}
		if h.down = h.down && h.hasAlternative(); h.hasAlternative() {
			h.probe()
		}
	}
}

// hasAlternative reports whether a server's health can change where a call goes.
func (h *hop) hasAlternative() bool {
	return slices.ContainsFunc(h.side.edge.controllers, func(o *hop) bool { return o != h && o.Domain == h.Domain })
}

func (h *hop) probe() {
	e := h.side.edge
	if h.retired {
		return
	}
	e.loop.After(e.config.Timers.Probe, h.probe)
	request := h.route().request(sip.Options, h.uri, sip.Address{URI: e.factory()}, sip.Address{URI: h.uri})
	if !request.Flow.Valid() {
		return
	}
	waiting := true
	silence := e.loop.After(e.config.Timers.Failover, func() {
		waiting = false
		h.setDown(true)
	})
	h.side.agent.Send(request, func(res *sip.Response) {
		// The made-up 408 of an old probe must not outweigh a newer answer.
		if res.Status.Final() && (waiting || res.Flow.Valid()) {
			silence.Stop()
			h.setDown(unavailable(res))
		}
	})
}

func unavailable(res *sip.Response) bool {
	return res.Status == sip.StatusServiceUnavailable || res.Status == sip.StatusTimeout
}

// observe notes how a server fared. A route that ends at none has a nil hop.
func (h *hop) observe(up bool) {
	health := api.Down
	if up {
		health = api.Up
	}
	if h != nil && h.health != health {
		h.health, h.since = health, h.side.edge.loop.Now()
	}
}

func (h *hop) setDown(down bool) {
	if h.observe(!down); h == nil || h.down == down || !h.hasAlternative() {
		return
	}
	if h.down = down; down {
		h.side.edge.log.Warn("controlling server is down", "uri", h.uri)
	} else {
		h.side.edge.log.Info("controlling server is up", "uri", h.uri)
	}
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

// routesTo returns the ways to a target's controlling servers, best first.
// Targets with one affinity get one order, so that a group is not split.
func (e *Edge) routesTo(target sip.URI, affinity string) (routes []route) {
	host := cmp.Or(target.Host(), e.factory().Host())
	best := 1
	var servers []*hop
	for _, h := range e.controllers {
		fit := specificity(h.Domain, host)
		if target.Port() != 0 && h.uri.Host() == host && h.uri.Port() == target.Port() {
			return []route{h.route()} // a session identity, which only its own server knows
		}
		if fit > best {
			best, servers = fit, nil
		}
		if fit == best {
			servers = append(servers, h)
		}
	}
	slices.SortFunc(servers, func(a, b *hop) int {
		return cmp.Or(compareBool(a.down, b.down), cmp.Compare(a.Priority, b.Priority), cmp.Compare(a.draw(affinity), b.draw(affinity)))
	})
	for _, h := range servers {
		routes = append(routes, h.route())
	}
	return routes
}

func compareBool(a, b bool) int {
	if a == b {
		return 0
	} else if b {
		return -1
	}
	return 1
}

// draw is weighted rendezvous hashing: the lowest draw wins, in proportion to
// weight, and every edge draws the same.
func (h *hop) draw(affinity string) float64 {
	sum := sha256.Sum256([]byte(affinity + " " + string(h.uri)))
	uniform := (float64(binary.BigEndian.Uint32(sum[:])) + 1) / (1 << 32)
	return -math.Log(uniform) / float64(h.Weight)
}
