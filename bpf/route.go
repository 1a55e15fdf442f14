package bpf

import (
	"maps"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// refreshPause bounds the work that a storm of routing changes can cause.
const refreshPause = 20 * time.Millisecond

type routeKey struct{ source, destination netip.Addr }

// route is the way to one address, shared by the flows that go there.
type route struct {
	routeKey
	via   neighbour
	hop   hop
	flows map[*Flow]struct{}
}

func (f *Forwarder) routeTo(key routeKey) *route {
	r := f.routes[key]
	if r == nil {
		r = &route{routeKey: key, flows: map[*Flow]struct{}{}}
		f.routes[key] = r
	}
	if r.hop == (hop{}) {
		f.refresh(r)
	}
	return r
}

func (f *Forwarder) forgetIfUnused(r *route) {
	if len(r.flows) == 0 {
		f.setVia(r, neighbour{})
		delete(f.routes, r.routeKey)
	}
}

func (f *Forwarder) setVia(r *route, via neighbour) {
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

// refresh looks the route up again, and rewrites its flows' rules if it has changed.
func (f *Forwarder) refresh(r *route) {
	via, next := f.network.resolve(r.source, r.destination)
	f.setVia(r, via)
	if next == r.hop {
		return
	}
	r.hop = next
	for flow := range r.flows {
		if flow.write() != nil {
			flow.remove() // user space is better than a stale next hop
		}
	}
}

// watch follows the network's changes until the forwarder is closed.
func (f *Forwarder) watch() {
	changed := make(chan struct{}, 1)
	f.watchers.Go(func() {
		defer close(changed)
		for {
			messages, _, err := f.network.events.Receive()
			if f.isClosed() {
				return
			}
			// An error means lost events; the socket goes on working.
			if err != nil || !f.followNeighbours(messages) {
				select {
				case changed <- struct{}{}:
				default:
				}
			}
		}
	})
	f.watchers.Go(func() {
		for range changed {
			f.mu.Lock()
			clear(f.network.links)
			routes := slices.Collect(maps.Values(f.routes))
			f.mu.Unlock()
			f.refreshEach(routes)
			time.Sleep(refreshPause)
		}
	})
}

// followNeighbours reports whether the messages were all about neighbours.
func (f *Forwarder) followNeighbours(messages []syscall.NetlinkMessage) bool {
	for _, m := range messages {
		if m.Header.Type != unix.RTM_NEWNEIGH && m.Header.Type != unix.RTM_DELNEIGH {
			return false
		}
		entry, err := netlink.NeighDeserialize(m.Data)
		if err != nil {
			return false
		}
		f.refreshEach(f.outdatedBy(entry, m.Header.Type == unix.RTM_DELNEIGH))
	}
	return true
}

// outdatedBy returns the routes through a neighbour that do not already agree with its entry.
func (f *Forwarder) outdatedBy(entry *netlink.Neigh, deleted bool) []*route {
	f.mu.Lock()
	defer f.mu.Unlock()
	var routes []*route
	for r := range f.via[neighbour{entry.LinkIndex, toAddr(entry.IP)}] {
		if deleted || entry.State&neighbourFresh == 0 || !slices.Equal(r.hop.macs[:macLength], entry.HardwareAddr) {
			routes = append(routes, r)
		}
	}
	return routes
}

// refreshEach lets go of the lock between routes, so that new calls need not wait for all of them.
func (f *Forwarder) refreshEach(routes []*route) {
	for _, r := range routes {
		f.mu.Lock()
		if !f.closed && len(r.flows) > 0 {
			f.refresh(r)
		}
		f.mu.Unlock()
	}
}

func (f *Forwarder) isClosed() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.closed
}
