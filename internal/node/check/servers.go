package check

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"time"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/sip"
)

const lookupTimeout = 5 * time.Second

// servers looks up the names that the edge would. It sends the servers nothing.
func (r *report) servers(c config.Config) {
	for name, side := range c.Sides() {
		if side.Proxy != "" {
			r.server(name+".proxy", side.Proxy, side)
		}
	}
	if c.Core.Proxy == "" { // else it is the proxy that finds them
		for i, controller := range c.Core.Controllers {
			r.server(fmt.Sprintf("core.controllers[%d]", i), controller.URI, &c.Core.Side)
		}
	}
}

// server only warns of a failure, since the edge starts all the same and tries again.
func (r *report) server(key string, uri sip.URI, side *config.Side) {
	if _, err := netip.ParseAddr(uri.Host()); err == nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), lookupTimeout)
	defer cancel()
	targets, err := sip.Resolve(ctx, side.SIP, uri)
	for _, t := range targets {
		text := fmt.Sprintf("%s is at %s", cmp.Or(t.Host, uri.Host()), sip.Endpoint{Transport: t.Flow.Transport, Addr: t.Flow.Remote})
		if t.Host != "" {
			text += fmt.Sprintf(", with priority %d and weight %d", t.Priority, t.Weight)
		}
		r.add(OK, key, "%s", text)
	}
	if err != nil {
		r.add(Warning, key, "cannot resolve %s: %v", uri, err)
	}
}
