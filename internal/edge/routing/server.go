package routing

import (
	"cmp"
	"context"
	"net/netip"
	"slices"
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

// server is a controlling server or an outbound proxy, with the addresses that its URI has now.
type server struct {
	config.Controller
	table   *Table
	targets []*Target // never empty: one without an address stands in for none
	retired bool      // by a reload
}

func (t *Table) newServer(c config.Controller) *server {
	s := &server{Controller: c, table: t}
	s.setTargets(nil)
	return s
}

func (s *server) isProxy() bool { return s == s.table.proxy }

func (s *server) named() bool {
	_, err := netip.ParseAddr(cmp.Or(strings.Trim(s.URI.Param("maddr"), "[]"), s.URI.Host()))
	return err != nil
}

// locate finds the flow of a server that is given by its address.
func (s *server) locate() error {
	if s.named() {
		return nil
	}
	c := &s.table.config
	found, err := c.Agent.Resolve(c.Context, s.URI, nil)
	s.setTargets(found)
	return err
}

// lookUp resolves a server's name in the background, again and again, so that no call waits for DNS.
func (s *server) lookUp() {
	if !s.named() || s.retired {
		return
	}
	c, last := &s.table.config, s.lastLookup()
	go func() {
		ctx, cancel := context.WithTimeout(c.Context, lookupTimeout)
		defer cancel()
		found, err := c.Agent.Resolve(ctx, s.URI, last)
		c.Loop.Post(func() { s.takeLookup(found, err) })
	}()
}

func (s *server) takeLookup(found []sip.Target, err error) {
	c, next := &s.table.config, lookupInterval
	if err != nil {
		c.Log.Warn("cannot resolve", "uri", s.URI, "error", err)
		next = lookupRetry
	}
	if s.setTargets(found); len(found) == 0 {
		s.targets[0].Observe(false)
	}
	s.startProbes()
	c.Loop.After(next, s.lookUp)
}

func (s *server) lastLookup() (found []sip.Target) {
	for _, t := range s.targets {
		if t.resolved.Flow.Valid() {
			found = append(found, t.resolved)
		}
	}
	return found
}

// setTargets keeps the health of the targets that stay.
func (s *server) setTargets(found []sip.Target) {
	if len(found) == 0 {
		found = []sip.Target{{}}
	}
	earlier := s.targets
	s.targets = nil
	for _, resolved := range found {
		t := &Target{server: s}
		if i := slices.IndexFunc(earlier, func(o *Target) bool { return o.resolved.Flow == resolved.Flow }); i >= 0 {
			t = earlier[i]
		}
		t.resolved, s.targets = resolved, append(s.targets, t)
	}
}

// isAt reports whether one of the server's targets has that address. A nil server is nowhere.
func (s *server) isAt(addr netip.Addr) bool {
	return s != nil && slices.ContainsFunc(s.targets, func(t *Target) bool { return t.resolved.Flow.Valid() && t.resolved.Flow.Remote.Addr() == addr })
}
