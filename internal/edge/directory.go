package edge

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"

	"github.com/pocedge/pocedge/internal/edge/admission"
	"github.com/pocedge/pocedge/internal/edge/routing"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// Cluster is what an edge needs to be one node of several.
type Cluster interface {
	// Find returns the core listeners of the nodes to try for a user of one of
	// these names, best first. It is called off the loop, and returns soon.
	Find(ctx context.Context, names []sip.URI) []sip.Endpoint
	// IsPeer reports whether an address is another node's. It must not block.
	IsPeer(netip.Addr) bool
	// Doubtful reports whether calls may have ended since the store was written.
	Doubtful() bool
}

const (
	// forwardedHeader marks an INVITE that another node has passed on, and names
	// the server that sent it. Such an INVITE goes no further.
	forwardedHeader = "Pocedge-Forwarded-For"
	// maxLookups under way at once do not time out behind each other. More wait for their turn.
	maxLookups = 256
)

func (e *Edge) isPeer(address netip.Addr) bool { return e.cluster != nil && e.cluster.IsPeer(address) }

// placeInCluster takes a request outside any dialog whose place may be another node.
func (s *side) placeInCluster(tx *sip.ServerTx) (taken bool, err error) {
	e, r := s.edge, tx.Request
	switch {
	case e.cluster == nil:
		return false, nil
	case s.name == proxy.Access:
		// After a 503 the balancer would move the user, whose calls cannot follow.
		if u := e.find(r.Asserted().URI.AOR()); e.draining && u != nil && len(u.calls) > 0 && slices.Contains([]sip.Method{sip.Invite, sip.Register, sip.Publish}, r.Method) {
			return true, sip.Refuse(sip.StatusUnavailable, "the edge is draining, and the user has a call here").With("Retry-After", "30")
		}
		return false, nil
	case r.Method != sip.Invite:
		return false, nil
	}
	switch u := e.find(e.callee(r)); {
	case u != nil && len(u.sessions)+len(u.calls) > 0:
		return false, nil
	case r.Headers.Get(forwardedHeader) == "":
		return true, s.lookUp(tx)
	case u == nil:
		return true, sip.Refuse(sip.StatusNotFound, "the user is not at this node")
	}
	return false, nil
}

// lookUp asks the directory where an INVITE belongs, or has it wait until another look-up ends.
func (s *side) lookUp(tx *sip.ServerTx) error {
	e, r, lane := s.edge, tx.Request, admission.Servers
	if err := cmp.Or(e.checkUser(e.callee(r)), e.hasRoom(r)); err != nil {
		return err
	}
	if admission.IsEmergency(r) {
		lane = admission.Emergencies
	}
	if s.lookups < maxLookups {
		s.beginLookup(tx)
	} else if !s.awaitingLookup.Push(e.loop.Now(), lane, tx, tx.Size()) {
		return overloaded()
	}
	return nil
}

func (s *side) beginLookup(tx *sip.ServerTx) {
	e := s.edge
	s.lookups++
	names := e.realm.CalleeNames(tx.Request)
	go func() {
		nodes := e.cluster.Find(e.background, names)
		e.loop.Post(func() {
			s.lookups--
			s.resumeLookups()
			s.tryNodes(tx, nodes)
		})
	}()
}

func (s *side) resumeLookups() {
	for s.lookups < maxLookups && s.awaitingLookup.Len() > 0 {
		tx, overdue := s.awaitingLookup.PopOverdue(s.edge.loop.Now())
		if !overdue {
			tx, _ = s.awaitingLookup.Pop(false)
		}
		switch {
		case tx.Answered(): // cancelled
		case overdue:
			s.turnAway(tx, overloaded())
		default:
			s.beginLookup(tx)
		}
	}
}

// tryNodes offers an INVITE to one node after another, and last to this one.
func (s *side) tryNodes(tx *sip.ServerTx, nodes []sip.Endpoint) {
	e := s.edge
	for i, node := range nodes {
		if tx.Answered() { // cancelled
			return
		} else if node == s.endpoints[0] {
			if e.takesNewWork(tx.Request) == nil && e.find(e.callee(tx.Request)) != nil {
				break
			}
		} else if flow, err := s.agent.Locate(e.background, endpointURI(node.Transport, node.Addr)); err == nil {
			s.forward(tx, flow, func() { s.tryNodes(tx, nodes[i+1:]) })
			return
		}
	}
	if tx.Answered() {
		return
	}
	err := e.takesNewWork(tx.Request)
	if err == nil {
		err = e.takeIncomingCall(tx, true)
	}
	if err != nil {
		s.refuse(tx, err)
	}
}

// forward proxies an INVITE to a node, or calls next if that node is silent, takes no new work or lacks the user.
func (s *side) forward(tx *sip.ServerTx, flow sip.Flow, next func()) {
	e, r := s.edge, tx.Request
	uri := r.URI
	if s.config.IsSelf(uri, r.Flow) {
		uri = uri.At(flow.Remote.Addr().String())
	}
	var branch *sip.ClientTx
	var timer *sip.Timer
	heard, over := false, false
	giveUp := func() {
		if over = true; heard {
			s.refuse(tx, sip.Refuse(sip.StatusTimeout, "the user's node has fallen silent"))
		} else {
			next()
		}
		branch.Cancel()
	}
	timer = e.loop.After(e.config.Timers.Failover, giveUp)
	mark := sip.Header{Name: forwardedHeader, Value: sip.Address{URI: endpointURI(r.Flow.Transport, r.Flow.Remote)}.String()}
	branch = tx.Forward(uri, flow, sip.Headers{mark}, func(res *sip.Response) {
		timer.Stop()
		switch {
		case over:
		case res.Status == sip.StatusNotFound || routing.Unavailable(res):
			if heard || res.Status == sip.StatusTimeout && res.Flow.Valid() {
				tx.Relay(res)
			} else {
				next()
			}
		default:
			if tx.Relay(res); !res.Status.Final() { // timer C of RFC 3261 16.6
				heard, timer = true, e.loop.After(e.config.Timers.Answer+resumeWindow, giveUp)
			}
		}
	})
	tx.OnCancel(branch.Cancel)
}

func endpointURI(transport sip.Transport, address netip.AddrPort) sip.URI {
	return sip.URI(fmt.Sprintf("sip:%s;transport=%s", address, transport))
}

// serverFlow returns the way to whoever sent a request, past a node that forwarded it.
func (s *side) serverFlow(r *sip.Request) sip.Flow {
	server, forwarded := r.Headers.Address(forwardedHeader)
	if _, named := netip.ParseAddr(server.URI.Host()); s.name != proxy.Core || !forwarded || named != nil {
		return r.Flow
	}
	flow, err := s.agent.Locate(s.edge.background, server.URI)
	if err != nil { // this node lacks that transport
		flow, err = s.agent.Locate(s.edge.background, server.URI.Without("transport"))
	}
	if err != nil {
		return r.Flow
	}
	return flow
}
