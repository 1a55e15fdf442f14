package edge

import (
	"github.com/pocedge/pocedge/internal/edge/admission"
	"github.com/pocedge/pocedge/internal/edge/call"
	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// host answers what the machines ask in the middle of an event.
type host struct{ edge *Edge }

func (h host) Ports(l *call.Leg) leg.Ports        { return &ports{user: h.edge.users[l.User], leg: l} }
func (h host) Router(side proxy.Side) call.Router { return h.edge.side(side).routes }
func (h host) TakesNewWork(r *sip.Request) error  { return h.edge.takesNewWork(r) }

func (h host) CheckCalls(user sip.URI) error {
	return h.edge.limits.CheckCalls(len(h.edge.users[user].calls))
}

// realm answers what a dialect asks.
type realm struct {
	*admission.Realm
	edge *Edge
}

func (m realm) InDomain(uri sip.URI, r *sip.Request) sip.URI {
	return m.Realm.InDomain(uri, r, m.edge.access.trusts(r))
}
