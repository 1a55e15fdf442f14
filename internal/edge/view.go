package edge

import (
	"time"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/edge/call"
	"github.com/pocedge/pocedge/internal/edge/routing"
	"github.com/pocedge/pocedge/presession"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// This file is sessions, calls and servers as the API shows them.

var sessionStates = [...]api.State{presession.NotInUse: api.NotInUse, presession.InUse: api.InUse, presession.Releasing: api.Releasing}

func sessionView(s *call.Session) api.Session {
	l := s.Leg
	view := api.Session{
		ID: s.ID(), User: string(l.User), Name: s.Owner.Name, State: sessionStates[s.Machine.State], Opened: s.Opened.UTC(),
		Transport: string(l.Dialog.Flow.Transport), Address: l.Dialog.Flow.Remote, BehindNAT: l.BehindNAT,
	}
	if l.Call != nil && !l.Call.Over() {
		view.Call = string(l.Call.ID)
	}
	return view
}

func (c *activeCall) shownState() api.State {
	if c.Connected.IsZero() {
		return api.Setup
	}
	return api.Connected
}

// view names parties by their addresses of record, which hold no password and one spelling.
func (c *activeCall) view() api.Call {
	now := c.user.edge.loop.Now()
	view := api.Call{
		ID: string(c.ID), User: string(c.user.id), State: c.shownState(), Direction: api.Outgoing, Type: c.Type.String(),
		Peer: string(c.Peer.AOR()), Identity: string(c.Identity),
		Controller: c.Core.Dialog.Flow.Remote, CoreCallID: c.Core.Dialog.CallID,
		Started: c.Started.UTC(), Connected: c.Connected.UTC(), Restarts: c.restarts, Talker: c.talker(),
	}
	for _, uri := range c.Recipients {
		view.Recipients = append(view.Recipients, string(uri.AOR()))
	}
	if c.Incoming {
		view.Direction = api.Incoming
	}
	if c.IsGroup() {
		view.Group = string(c.Group.AOR())
	}
	if c.Session != nil {
		view.Session = c.Session.ID()
	}
	if !c.Connected.IsZero() {
		view.Duration = inSeconds(now.Sub(c.Connected))
	}
	counters := c.lastStored
	if c.bridge != nil {
		counters = c.bridge.Counters()
	}
	traffic := func(from proxy.Side, count proxy.Count) api.Traffic {
		total := c.floor.Total(now, from)
		return api.Traffic{Packets: count.Packets, Bytes: count.Bytes, Bursts: total.Bursts, TalkTime: inSeconds(total.Time)}
	}
	view.ToCore, view.ToAccess = traffic(proxy.Access, counters.ToCore), traffic(proxy.Core, counters.ToAccess)
	return view
}

func (c *activeCall) talker() *api.Talker {
	b := c.floor.Burst
	if b == nil {
		return nil
	}
	talker := &api.Talker{URI: b.URI, Name: b.Name, Self: b.Side == proxy.Access, Since: b.Since.UTC()}
	if talker.Self {
		if talker.URI, talker.Name = string(c.user.id), c.Access.Dialog.Remote.Name; c.Session != nil {
			talker.Name = c.Session.Owner.Name
		}
	}
	return talker
}

// endedView is the call's last, which is also what is charged.
func (c *activeCall) endedView(cause string, refusal error) api.Call {
	view := c.view()
	view.State, view.Ended, view.Cause, view.Talker = api.Ended, c.user.edge.loop.Now().UTC(), cause, nil
	if c.Connected.IsZero() {
		view.Status = int(sip.AsRefusal(refusal).Status)
	}
	return view
}

// inSeconds is exact to the millisecond, and never negative even if the clock was set back.
func inSeconds(d time.Duration) float64 { return float64(max(d, 0).Milliseconds()) / 1000 }

func serverView(s routing.Status) api.Server {
	return api.Server{URI: string(s.URI), Target: s.Host, Address: s.Address, Health: api.Health(s.Health), Since: s.Since.UTC()}
}

// viewServers returns every address of the controlling servers and of the proxies.
func (e *Edge) viewServers() (controllers []api.Controller, proxies []api.Proxy) {
	controllers = []api.Controller{}
	for _, s := range e.core.routes.ControllerStatus() {
		controllers = append(controllers, api.Controller{Server: serverView(s), Domain: s.Domain})
	}
	for _, side := range []*side{e.access, e.core} {
		for _, s := range side.routes.ProxyStatus() {
			proxies = append(proxies, api.Proxy{Server: serverView(s), Side: side.name.String()})
		}
	}
	return controllers, proxies
}
