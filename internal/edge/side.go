package edge

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/edge/admission"
	"github.com/pocedge/pocedge/internal/edge/call"
	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/internal/edge/routing"
	"github.com/pocedge/pocedge/internal/observe/event"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

const product = "PoC-serv/OMA1.0 pocedge"

// side is the edge as handsets see it, or as the core does. Each has its own
// dialogs, so a request on one side can never reach a leg of the other.
type side struct {
	edge      *Edge
	name      proxy.Side
	config    *config.Side
	agent     *sip.Agent
	routes    *routing.Table
	endpoints []sip.Endpoint // the agent's

	legs          map[sip.DialogID]*call.Leg // but for those of dormant users; see leg
	subscriptions map[sip.DialogID]*call.Subscription
	// provisionals has the early dialog of each reliable response that waits for its PRACK.
	provisionals map[leg.PrackID]*leg.EarlyDialog
	// resumed holds, for a while after a restart, the dialogs whose first INVITE may yet be repeated, by the id in that.
	resumed map[sip.DialogID]sip.DialogID
	// referrals has the REFERs that wait in the queue, at most one for each dialog.
	referrals map[sip.DialogID]*queued

	lookups        int // under way in the directory
	awaitingLookup admission.Queue[*sip.ServerTx]
}

func (e *Edge) side(name proxy.Side) *side {
	if name == proxy.Access {
		return e.access
	}
	return e.core
}

func (e *Edge) openSignalling() (err error) {
	e.intake.transactionRoom = transactionRoom
	if e.access, err = e.openSide(proxy.Access, &e.config.Access); err != nil {
		return err
	}
	if e.core, err = e.openSide(proxy.Core, &e.config.Core.Side); err != nil {
		return err
	}
	controllers, err := e.core.routes.PrepareControllers(e.config.Core.Controllers)
	if err == nil {
		e.core.routes.UseControllers(controllers)
	}
	return err
}

func connectionLimits(c config.Limits) sip.Connections {
	return sip.Connections{Max: c.Connections, MaxPerSource: c.ConnectionsPerSource}
}

func (e *Edge) openSide(name proxy.Side, c *config.Side) (*side, error) {
	s := &side{
		edge: e, name: name, config: c, legs: map[sip.DialogID]*call.Leg{}, referrals: map[sip.DialogID]*queued{},
		subscriptions: map[sip.DialogID]*call.Subscription{}, provisionals: map[leg.PrackID]*leg.EarlyDialog{},
	}
	secure, err := c.TLS.Load()
	if err != nil {
		return nil, keyError(name.String()+".tls", err)
	}
	agent := sip.Config{
		Listen: c.SIP, TLS: secure, Advertise: c.Advertise, Product: product, DSCP: e.config.DSCP.SIP,
		Connections: connectionLimits(e.config.Limits), Handle: s.take, TryingAfter: tryingAfter,
		Trusts:  func(source netip.Addr) bool { return s.routes.Trusts(source) },
		Affords: e.affords,
		Tap: func(flow sip.Flow, sent bool, data []byte) {
			e.tell(event.Message{Side: name, Flow: flow, Sent: sent, Data: data})
		},
		Dropped: func(reason sip.Drop) { e.tell(event.Dropped{Reason: reason}) },
		Limited: func(limit sip.Limit) { e.tell(event.Limited{Limit: limit}) },
	}
	if e.journal != nil {
		agent.Commit, agent.Resumed = e.journal.Commit, s.resumedDialog
	}
	if s.agent, err = sip.Listen(e.loop, agent); err != nil {
		return nil, fmt.Errorf("%s.sip: %w", name, err)
	}
	s.endpoints = s.agent.Endpoints()
	e.log.Info("listening", "side", name, "sip", s.endpoints)
	s.routes, err = routing.New(routing.Config{
		Side: name, Loop: e.loop, Agent: s.agent, Context: e.background, Log: e.log,
		Factory: e.config.Factory, Timers: e.config.Timers, Proxy: c.Proxy, IsPeer: e.isPeer, IsOwn: e.listensAt,
	})
	if err != nil {
		s.agent.Close()
		return nil, err
	}
	s.routes.SetTrusted(c.Trusted)
	return s, nil
}

// trusts reports whether the identity that a request's source asserts is believed.
func (s *side) trusts(r *sip.Request) bool { return s.routes.Trusts(r.Flow.Remote.Addr()) }

// listensAt reports whether an address is that of one of the edge's listeners, as bound or as advertised.
func (e *Edge) listensAt(address netip.AddrPort) bool {
	return slices.ContainsFunc([]sip.Transport{sip.UDP, sip.TCP, sip.TLS}, func(t sip.Transport) bool { return e.listensBy(t, address) })
}

func (e *Edge) listensBy(transport sip.Transport, address netip.AddrPort) bool {
	for _, s := range []*side{e.access, e.core} {
		for _, own := range s.endpoints {
			public := netip.AddrPortFrom(s.config.Public(own.Addr.Addr()), own.Addr.Port())
			if own.Transport == transport && (address == own.Addr || address == public) {
				return true
			}
		}
	}
	return false
}

// inbound returns a request as the machines take it. Whatever an untrusted peer's
// Contact and Record-Route claim, requests in a dialog that it makes go to that peer alone.
func (s *side) inbound(tx *sip.ServerTx) *leg.Inbound {
	r := tx.Request
	in := &leg.Inbound{Request: r, Tx: tx, Queued: s.edge.intake.since}
	if !r.InDialog() {
		trusted := s.trusts(r)
		in.Dialog, in.NoDialog = tx.Dialog(sip.Contact{})
		in.Dialog.Pinned, in.Dialog.Flow = in.Dialog.Pinned || !trusted, s.serverFlow(r)
		in.Origin = s.edge.limits.Origin(r, s.name, trusted)
	}
	return in
}
