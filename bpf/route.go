package bpf

import (
	"net/netip"
	"time"
)

// routeKey is the address that packets arrive at, and the two that they leave with.
type routeKey struct{ arrival, source, destination netip.Addr }

// route is the way to one address, shared by the flows that go there.
type route struct {
	routeKey
	via     neighbour
	nextHop nextHop
	flows   []*Flow
}

func (f *Forwarder) routeTo(key routeKey) *route {
	if r := f.routes[key]; r != nil {
		return r
	}
	return f.newRoute(key, nextHop{})
}

func (f *Forwarder) newRoute(key routeKey, next nextHop) *route {
	f.routes[key] = &route{routeKey: key, nextHop: next}
	return f.routes[key]
}

func (f *Forwarder) count(r *route, flows int) {
	f.installed += flows
	if r.nextHop == (nextHop{}) {
		f.stranded += flows
	}
}

// noteIfUnused leaves a route until the next renewal, which spares a run of short calls its look-ups.
func (f *Forwarder) noteIfUnused(r *route) {
	if len(r.flows) == 0 {
		f.unused[r] = struct{}{}
	}
}

func (f *Forwarder) forgetUnusedRoutes() {
	for r := range f.unused {
		if len(r.flows) == 0 {
			f.setVia(r, neighbour{})
			delete(f.routes, r.routeKey)
		}
	}
	clear(f.unused)
}

func (f *Forwarder) setVia(r *route, via neighbour) {
	if via == r.via {
		return
	}
	delete(f.via[r.via], r)
	if len(f.via[r.via]) == 0 {
		delete(f.via, r.via)
	}
	r.via = via
	if via == (neighbour{}) {
		return
	}
	if f.via[via] == nil {
		f.via[via] = map[*route]struct{}{}
	}
	f.via[via][r] = struct{}{}
}

// refreshInTime waits for a route's look-up, but for only one of those that a stall holds up.
func (f *Forwarder) refreshInTime(r *route) {
	switch {
	case f.refreshAtOnce(r):
		return
	case f.config.RouteWait == 0:
		f.refresh(r)
		return
	case f.stalled.Load():
		f.requestRescan()
		return
	}
	done, givenUp := make(chan struct{}), make(chan struct{})
	go func() {
		f.refresh(r)
		select {
		case done <- struct{}{}:
		case <-givenUp:
			f.stalled.Store(false)
		}
	}()
	select {
	case <-done:
	case <-time.After(f.config.RouteWait):
		f.stalled.Store(true)
		close(givenUp)
	}
}

// refreshAtOnce looks a route up if nothing can stall that, and reports whether it has.
func (f *Forwarder) refreshAtOnce(r *route) bool {
	if !f.host.TryLock() {
		return false
	}
	defer f.host.Unlock()
	if f.closed {
		return true
	}
	entry, found := f.lookUp(r)
	if found && !f.network.knows(entry, r.destination) {
		return false
	}
	f.apply(r, entry, found)
	return true
}

// refresh looks a route up again.
func (f *Forwarder) refresh(r *route) {
	f.withHost(func() {
		entry, found := f.lookUp(r)
		f.apply(r, entry, found)
	})
}

func (f *Forwarder) lookUp(r *route) (fibEntry, bool) {
	if !f.served[r.arrival] || !f.served[r.source] {
		return fibEntry{}, false
	}
	return f.network.fib.lookUp(r.source, r.destination)
}

func (f *Forwarder) apply(r *route, entry fibEntry, found bool) {
	var via neighbour
	var next nextHop
	if found {
		via, next = f.network.resolve(entry, r.destination)
	}
	f.whileOpen(func() {
		if f.routes[r.routeKey] == r { // or it has been forgotten meanwhile
			f.reroute(r, via, next)
		}
	})
}

// reroute rewrites the rules of a route's flows if its next hop has changed.
func (f *Forwarder) reroute(r *route, via neighbour, next nextHop) {
	f.setVia(r, via)
	// Until user space can take over, a neighbour that the host has forgotten is best assumed unchanged.
	if next == r.nextHop || next == (nextHop{}) && via != (neighbour{}) && f.orphans.waiting() {
		return
	}
	f.count(r, -len(r.flows))
	r.nextHop = next
	f.count(r, len(r.flows))
	for _, flow := range r.flows {
		f.rules.replace(flow.rule.through(next))
	}
}
