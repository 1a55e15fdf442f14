package edge

import (
	"cmp"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/presession"
	"github.com/pocedge/pocedge/proxy"
)

var sessionStates = [...]api.State{presession.NotInUse: api.NotInUse, presession.InUse: api.InUse, presession.Releasing: api.Releasing}

func (s *session) view() api.Session {
	l := s.leg
	view := api.Session{
		ID: s.id(), User: string(l.user.id), Name: s.Owner.Name, State: sessionStates[s.Machine.State], Opened: s.Opened.UTC(),
		Transport: string(l.Dialog.Flow.Transport), Address: l.Dialog.Flow.Remote, BehindNAT: l.BehindNAT,
	}
	if l.call != nil && !l.call.ended {
		view.Call = string(l.call.ID)
	}
	return view
}

func (c *call) state() api.State {
	if c.Connected.IsZero() {
		return api.Setup
	}
	return api.Connected
}

// view names parties by their addresses of record, which hold no password and one spelling.
func (c *call) view() api.Call {
	view := api.Call{
		ID: string(c.ID), User: string(c.user.id), State: c.state(), Direction: api.Outgoing, Type: c.Type.String(),
		Peer: string(c.Peer.AOR()), Identity: string(c.Identity),
		Controller: c.core.Dialog.Flow.Remote, CoreCallID: c.core.Dialog.CallID,
		Started: c.Started.UTC(), Connected: c.Connected.UTC(), Restarts: c.Restarts,
	}
	for _, uri := range c.Recipients {
		view.Recipients = append(view.Recipients, string(uri.AOR()))
	}
	if c.Incoming {
		view.Direction = api.Incoming
	}
	if isGroup(c.Type) {
		view.Group = string(c.Group.AOR())
	}
	if c.session != nil {
		view.Session = c.session.id()
	}
	if !c.Connected.IsZero() {
		view.Duration = inSeconds(c.user.edge.loop.Now().Sub(c.Connected))
	}
	if b := c.burst; b != nil {
		view.Talker = &api.Talker{URI: b.uri, Name: b.name, Self: b.side == proxy.Access, Since: b.since.UTC()}
	}
	counters := c.lastStored
	if c.bridge != nil {
		counters = c.bridge.Counters()
	}
	view.ToCore, view.ToAccess = c.traffic(proxy.Access, counters.ToCore), c.traffic(proxy.Core, counters.ToAccess)
	return view
}

func (s *server) view() api.Server {
	return api.Server{
		URI: string(s.hop.uri), Target: s.Host, Address: s.routes("")[0].flow.Remote, Health: cmp.Or(s.health, api.Unknown), Since: s.since.UTC(),
	}
}

// viewServers returns every address of the controlling servers and of the proxies.
func (e *Edge) viewServers() (controllers []api.Controller, proxies []api.Proxy) {
	controllers = []api.Controller{}
	for _, h := range e.controllers {
		for _, s := range h.servers {
			controllers = append(controllers, api.Controller{Server: s.view(), Domain: h.Domain})
		}
	}
	for _, side := range []*side{e.access, e.core} {
		if side.proxy != nil {
			for _, s := range side.proxy.servers {
				proxies = append(proxies, api.Proxy{Server: s.view(), Side: side.name.String()})
			}
		}
	}
	return controllers, proxies
}

// storedCounters stand in for those of a call that a restart could not bring back.
func storedCounters(state *proxy.BridgeState) proxy.Counters {
	if state == nil {
		return proxy.Counters{}
	}
	from := state.Retired
	for _, flow := range state.Flows {
		from[flow.From].Packets += flow.Packets
		from[flow.From].Bytes += flow.Bytes
	}
	count := func(t proxy.Tally) proxy.Count { return proxy.Count{Packets: t.Packets, Bytes: t.Bytes} }
	return proxy.Counters{ToCore: count(from[proxy.Access]), ToAccess: count(from[proxy.Core])}
}
