package edge

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

const product = "PoC-serv/OMA1.0 pocedge"

// side is the edge as handsets see it, or as the core does. Each has its own
// dialogs, so a request on one side can never reach a leg of the other.
type side struct {
	edge    *Edge
	name    proxy.Side
	config  config.Side
	agent   *sip.Agent
	proxy   *hop // the outbound proxy, or nil
	legs    map[sip.DialogID]*leg
	watches map[sip.DialogID]*watch
	// provisionals has the early dialog of each reliable response that waits for its PRACK.
	provisionals map[prackID]*earlyDialog
	answers      [][]sip.Media // see shareAnswer
	// resumed holds, for a while after a restart, the legs whose first INVITE may yet be repeated.
	resumed map[sip.DialogID]*leg
	lookups int // under way in the directory
}

func connectionLimits(c config.Limits) sip.Connections {
	return sip.Connections{Max: c.Connections, MaxPerSource: c.ConnectionsPerSource}
}

// resumedDialog finds a dialog for a while after a restart.
func (s *side) resumedDialog(id sip.DialogID) *sip.Dialog {
	if l := s.legs[id]; l != nil && s.resumed != nil {
		return &l.Dialog
	}
	return nil
}

func (e *Edge) openSide(name proxy.Side, c config.Side) (*side, error) {
	s := &side{
		edge: e, name: name, config: c,
		legs: map[sip.DialogID]*leg{}, watches: map[sip.DialogID]*watch{}, provisionals: map[prackID]*earlyDialog{},
	}
	secure, err := c.TLS.Load()
	if err != nil {
		return nil, keyError(name.String()+".tls", err)
	}
	agent := sip.Config{
		TLS: secure, Advertise: c.Advertise, Product: product, DSCP: e.config.DSCP.SIP,
		Connections: connectionLimits(e.config.Limits), Handle: s.take, Tap: s.tap, Dropped: e.metrics.dropped, Limited: e.metrics.limited,
	}
	if e.journal != nil {
		agent.Commit, agent.Resumed = e.journal.commit, s.resumedDialog
	}
	for _, listener := range c.SIP {
		agent.Listen = append(agent.Listen, sip.Endpoint{Transport: listener.Transport, Addr: listener.Addr})
	}
	if s.agent, err = sip.Listen(e.loop, agent); err != nil {
		return nil, fmt.Errorf("%s.sip: %w", name, err)
	}
	e.log.Info("listening", "side", name, "sip", s.agent.Endpoints())
	if c.Proxy != "" {
		s.proxy = s.newHop(config.Controller{URI: c.Proxy})
		if err := s.proxy.locate(); err != nil {
			s.agent.Close()
			return nil, fmt.Errorf("%s.proxy: %w", name, err)
		}
		s.proxy.follow()
	}
	return s, nil
}

// trusts reports whether the identity that a source asserts is believed.
func (s *side) trusts(source netip.Addr) bool {
	if slices.ContainsFunc(s.config.Trusted, func(p netip.Prefix) bool { return p.Contains(source) }) {
		return true
	}
	isSource := func(h *hop) bool { return h.isAt(source) }
	e := s.edge
	return s.name == proxy.Core && (isSource(s.proxy) || slices.ContainsFunc(e.controllers, isSource) || e.cluster != nil && e.cluster.IsPeer(source))
}

// public returns the address by which peers know a local one.
func (s *side) public(local netip.Addr) netip.Addr {
	if public, ok := s.config.Advertise[local]; ok {
		return public
	}
	return local
}

// isSelf reports whether a URI's host is the address at which a request arrived.
func (s *side) isSelf(uri sip.URI, flow sip.Flow) bool {
	return uri.Host() == flow.Local.Addr().String() || uri.Host() == s.public(flow.Local.Addr()).String()
}

// acceptDialog returns the dialog that a request makes. Whatever an untrusted
// peer's Contact and Record-Route claim, requests in it go to that peer alone.
func (s *side) acceptDialog(tx *sip.ServerTx, contact sip.Contact) (sip.Dialog, error) {
	dialog, err := tx.Dialog(contact)
	dialog.Pinned = dialog.Pinned || !s.trusts(tx.Request.Flow.Remote.Addr())
	dialog.Flow = s.serverFlow(tx.Request)
	return dialog, err
}
