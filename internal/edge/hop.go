package edge

import (
	"context"
	"net/netip"
	"strconv"
	"time"

	"github.com/pocedge/pocedge/internal/api"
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
	flow    sip.Flow // invalid until its name has been resolved
	down    bool
	retired bool // by a reload
	// health is for operators. Unlike down, it is kept for a server without an alternative too.
	health api.Health
	since  time.Time
}

func (h *hop) named() bool {
	_, err := netip.ParseAddr(h.uri.Host())
	return err != nil
}

// locate finds the flow of a hop that is given by its address.
func (h *hop) locate() (err error) {
	if !h.named() {
		h.flow, err = h.side.agent.Locate(h.side.edge.background, h.uri)
	}
	return err
}

// follow resolves a hop's name in the background, again and again, so that no call waits for DNS.
func (h *hop) follow() {
	e := h.side.edge
	if !h.named() || h.retired {
		return
	}
	go func() {
		ctx, cancel := context.WithTimeout(e.background, lookupTimeout)
		defer cancel()
		flow, err := h.side.agent.Locate(ctx, h.uri)
		e.loop.Post(func() { h.located(flow, err) })
	}()
}

func (h *hop) located(flow sip.Flow, err error) {
	e, next := h.side.edge, lookupInterval
	if err == nil {
		h.flow = flow
	} else {
		e.log.Warn("cannot resolve", "uri", h.uri, "error", err)
		next = lookupRetry
	}
	e.loop.After(next, h.follow)
}

// route is one way to send a request that starts a dialog.
type route struct {
	flow   sip.Flow
	pinned bool
	via    []sip.Address // Route headers
	server *hop          // the controlling server at its end, if any
}

// route leads to the hop, through the side's outbound proxy if there is one.
func (h *hop) route() route {
	proxy := h.side.proxy
	switch proxy {
	case nil:
		return route{flow: h.flow, server: h}
	case h:
		return route{flow: h.flow, via: []sip.Address{looseRoute(h.uri)}}
	}
	return route{flow: proxy.flow, via: []sip.Address{looseRoute(proxy.uri), looseRoute(h.uri)}, server: h}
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
