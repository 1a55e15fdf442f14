package proxy

import (
	"slices"
	"time"
)

// Opening, guarding and closing sockets costs more than all the rest of a call's set-up in the relay,
// so the ports that a line leaves stay open for the next.
const (
	idleFor    = 30 * time.Second
	sweepEvery = time.Second
	sweepBatch = 16 // sets that are closed while calls wait

	// Idle ports rest until nothing has come to them for this long. A line that knows its peer
	// needs less, since it can tell its packets from those of the last.
	restForKnownPeer   = time.Second
	restForUnknownPeer = 3 * time.Second
	idleProbes         = 4
)

func (p *pool) keepIdle(set *portSet) {
	if !p.mayHandOut(set.block.first) {
		p.unbind(set)
		return
	}
	set.setByPort(false)
	set.idleSince = p.side.relay.clock()
	list := &p.idle[len(set.sockets)-1]
	*list = append(*list, set)
}

func (s *portSet) quietSince() instant {
	s.mu.Lock()
	defer s.mu.Unlock()
	return max(s.idleSince, s.lastStray)
}

// takeRested returns idle ports at which no packet of an earlier call could be taken for the line's.
func (p *pool) takeRested(l *line) *portSet {
	if l.described() {
		return p.takeIdle(l, restForKnownPeer)
	}
	return p.takeIdle(l, restForUnknownPeer)
}

// takeUnrested is for when no other port can be had.
func (p *pool) takeUnrested(l *line) *portSet {
	set := p.takeIdle(l, 0)
	if list := &p.idle[l.kind.ports()-1]; set == nil && len(*list) > 0 {
		set = wake(list)
	}
	if set != nil && time.Duration(p.side.relay.clock()-set.quietSince()) < restForKnownPeer {
		for _, s := range set.sockets {
			s.discardQueued()
		}
	}
	return set
}

func (p *pool) takeIdle(l *line, rest time.Duration) *portSet {
	list, at := &p.idle[l.kind.ports()-1], p.side.relay.clock()
	claims := l.appendClaims(make([]claim, 0, maxClaims), l.leg.signalled, false)
	for range min(idleProbes, len(*list)) {
		switch set := (*list)[0]; {
		case time.Duration(at-set.idleSince) < rest:
			return nil
		case time.Duration(at-set.quietSince()) >= rest && set.pastQuarantine(l, claims, at):
			return wake(list)
		}
		*list = append((*list)[1:], (*list)[0])
	}
	return nil
}

// wake takes the first set off an idle list.
func wake(list *[]*portSet) *portSet {
	set := (*list)[0]
	(*list)[0], *list = nil, (*list)[1:]
	set.forget(set.lastPeers)
	set.lastPeers = set.lastPeers[:0]
	return set
}

// closeOneIdle reports whether there was one.
func (p *pool) closeOneIdle() bool {
	for i := range p.idle {
		if len(p.idle[i]) > 0 {
			p.unbind(wake(&p.idle[i]))
			return true
		}
	}
	return false
}

func (p *pool) closeIdle(which func(*portSet) bool) {
	for i := range p.idle {
		p.idle[i] = slices.DeleteFunc(p.idle[i], func(set *portSet) bool {
			chosen := which(set)
			if chosen {
				p.unbind(set)
			}
			return chosen
		})
	}
}

// closeExpired closes some of the sets that have been idle for long, and reports whether there may be more.
func (p *pool) closeExpired() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	left, at := sweepBatch, p.side.relay.clock()
	for i := range p.idle {
		for list := &p.idle[i]; left > 0 && len(*list) > 0 && time.Duration(at-(*list)[0].idleSince) >= idleFor; left-- {
			p.unbind(wake(list))
		}
	}
	return left == 0
}

func (r *Relay) sweepIdle() {
	ticker := time.NewTicker(sweepEvery)
	defer ticker.Stop()
	for {
		select {
		case <-r.done:
			return
		case <-ticker.C:
		}
		for _, p := range r.allocator.pools {
			for p.closeExpired() {
				time.Sleep(time.Millisecond) // so that a call gets the lock
			}
		}
	}
}
