package edge

import (
	"cmp"
	"slices"

	"github.com/pocedge/pocedge/internal/edge/call"
	"github.com/pocedge/pocedge/internal/edge/registrar"
	"github.com/pocedge/pocedge/internal/edge/routing"
	"github.com/pocedge/pocedge/presession"
	"github.com/pocedge/pocedge/sip"
)

// This file is where a user can be reached, and keeps it so behind NAT.

// locations returns where to invite a user on demand, best first: at each binding that is
// connected, else through the SIP core, else where the sessions' handsets are.
func (u *user) locations() call.Locations {
	access, where := u.edge.access, call.Locations{Devices: true}
	add := func(l call.Location) {
		if l.Pinned { // whatever Contact it gave, one flow leads to one device
			l.Device, l.BehindNAT = cmp.Or(l.Device, l.Flow.Remote.String()), slices.Contains(u.natFlows(), l.Flow)
		}
		if (!l.Pinned || access.agent.Connected(l.Flow)) && !slices.ContainsFunc(where.List, l.Same) {
			where.List = append(where.List, l)
		}
	}
	for _, b := range u.Ranked() {
		add(call.Location{URI: b.Contact.Without(), Route: routing.Route{Flow: b.Flow, Pinned: b.Pinned, Via: b.Path}, Device: b.Instance})
	}
	if len(where.List) > 0 {
		return where
	}
	if routes := access.routes.ProxyRoutes(); routes != nil {
		return call.Servers(u.id, routes)
	}
	for _, s := range slices.Backward(u.sessions) {
		d := &s.Leg.Dialog
		add(call.Location{URI: d.Target.Without(), Route: routing.Route{Flow: d.Flow, Pinned: d.Pinned}})
	}
	return where
}

// freeSessions returns those that can take a call, best first.
func (u *user) freeSessions() []*call.Session {
	var responsive, others []*call.Session
	for _, s := range u.sessionsIn(presession.NotInUse) {
		if s.Leg.Unresponsive {
			others = append(others, s)
		} else {
			responsive = append(responsive, s)
		}
	}
	return append(responsive, others...)
}

// mayBeElsewhere reports whether an idle user's sessions have all missed Connect, while another device is registered.
func (u *user) mayBeElsewhere() bool {
	if len(u.calls) > 0 || slices.ContainsFunc(u.sessions, func(s *call.Session) bool { return !s.Leg.Unresponsive }) {
		return false
	}
	return slices.ContainsFunc(u.Bindings, func(b registrar.Binding) bool {
		return !slices.ContainsFunc(u.sessions, func(s *call.Session) bool { return s.Leg.Dialog.Flow == b.Flow })
	})
}

// natFlows returns the flows that a NAT would forget if they fell silent.
func (u *user) natFlows() (flows []sip.Flow) {
	add := func(behindNAT bool, flow sip.Flow) {
		if behindNAT && !slices.Contains(flows, flow) {
			flows = append(flows, flow)
		}
	}
	for _, b := range u.Bindings {
		add(b.BehindNAT, b.Flow)
	}
	for _, l := range u.accessLegs() {
		add(l.BehindNAT, l.Dialog.Flow)
	}
	return flows
}

// keepAlive has what it needs to run while its user is dormant. It changes nothing that is stored, and so needs no step.
type keepAlive struct {
	timer *sip.Timer
	flows []sip.Flow
}

func (u *user) scheduleKeepAlive() {
	flows := u.natFlows()
	switch {
	case u.edge.config.Timers.Keepalive == 0:
	case len(flows) > 0:
		if u.keepAlive == nil {
			u.keepAlive = &keepAlive{timer: u.edge.loop.After(u.edge.config.Timers.Keepalive, u.sendKeepAlives)}
		}
		u.keepAlive.flows = flows
	case u.keepAlive != nil:
		u.keepAlive.timer.Stop()
		u.keepAlive = nil
	}
}

func (u *user) sendKeepAlives() {
	e := u.edge
	for _, flow := range u.keepAlive.flows {
		e.access.agent.KeepAlive(flow)
	}
	u.keepAlive.timer = e.loop.After(e.config.Timers.Keepalive, u.sendKeepAlives)
}
