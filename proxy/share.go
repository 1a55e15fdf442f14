package proxy

import (
	"math/rand/v2"
	"slices"
	"sync"
	"time"
)

const (
	// shareAbove is how many port sets of one shape are open before lines start to share them.
	shareAbove  = 256
	shareProbes = 16
	missFor     = time.Second
)

// miss is a peer for which probing has just found nothing. A server that invites a group is on every port already.
type miss struct {
	from  endpoint
	until instant
}

// shape is what the lines of a port set have in common.
type shape struct {
	ports  int
	byPort bool
}

func (s *portSet) shape() shape { return shape{len(s.sockets), s.byPort} }

// list offers a set to other lines, if they could be told from its own.
func (p *pool) list(set *portSet) {
	if set.position == unlisted && (set.byPort || set.owner == nil) && !p.reserved[set.block.first] {
		list := p.shareable[set.shape()]
		set.position, p.shareable[set.shape()] = len(list), append(list, set)
	}
}

func (p *pool) unlist(set *portSet) {
	if set.position == unlisted {
		return
	}
	list := p.shareable[set.shape()]
	last := len(list) - 1
	list[last].position = set.position
	list[set.position] = list[last]
	set.position, p.shareable[set.shape()] = unlisted, slices.Delete(list, last, last+1)
}

// probe tries a few sets at random for one that the line can share.
func (p *pool) probe(l *line, of shape) *portSet {
	list, at := p.shareable[of], p.side.relay.clock()
	if len(list) == 0 {
		return nil
	}
	claims := l.appendClaims(make([]claim, 0, maxClaims), l.leg.signalled, of.byPort)
	var peer endpoint
	if len(claims) > 0 {
		peer = claims[0].from
	}
	if miss := p.misses[of]; peer.address != (address{}) && miss.from == peer && at < miss.until {
		return nil
	}
	for range shareProbes {
		if set := list[rand.IntN(len(list))]; set.hasRoom(l, claims) && set.pastQuarantine(l, claims, at) {
			return set
		}
	}
	p.misses[of] = miss{peer, at + instant(missFor)}
	return nil
}

// search is the last resort. It tries every set, and overlooks quarantines and reservations if it must.
func (p *pool) search(l *line, of shape) *portSet {
	if !l.identified() && !of.byPort {
		return nil
	}
	if set := p.probe(l, of); set != nil {
		return set
	}
	claims := l.appendClaims(make([]claim, 0, maxClaims), l.leg.signalled, of.byPort)
	for _, set := range p.shareable[of] {
		if set.hasRoom(l, claims) {
			return set
		}
	}
	for first := range p.reserved { // a restored line has shown what these ports are for, and that they can be shared
		for _, set := range [...]*portSet{p.sets[first], p.sets[first+1]} {
			if set != nil && set.shape() == of && set.owner == nil && l.identified() && set.hasRoom(l, claims) {
				return set
			}
		}
	}
	return nil
}

// mayShareByPort reports whether the peer can be expected to send from the ports in its SDP.
func (l *line) mayShareByPort() bool {
	side := l.leg.pool.side
	return side.symmetric && !side.habits.isAsymmetric(l.streams[mainPort].declared.address)
}

// keptToItsSDP reports whether the line's late packets can be expected from the ports in its SDP, and no others.
func (l *line) keptToItsSDP() bool {
	return l.mayShareByPort() && !slices.ContainsFunc(l.streams[:], func(s stream) bool { return s.remote() != s.declared })
}

func (l *line) whyUnshared() string {
	switch side := l.leg.pool.side; {
	case !l.identified() && side.symmetric:
		return "too many offers are waiting for their answers"
	case !l.identified():
		return "the peer's address is not known before its answer"
	case !side.symmetric:
		return "every port has a leg with the same peer address"
	case !l.mayShareByPort():
		return "the server sends from other ports than those in its SDP"
	}
	return "the server uses the same port for many calls"
}

// checkShared refuses a description under which a line could not be told from the others on its ports.
func (l *line) checkShared(description Line) error {
	peer, rtcp := description.peers()
	if !l.byPort || l.ports.lines == 1 || !peer.IsValid() || !l.canBecome(description.Kind) {
		return nil
	}
	if !l.described() && l.leg.pool.side.habits.isAsymmetric(toAddress(peer.Addr())) {
		return &AddressError{int(l.index), "the edge's port is shared, and the server sends from other ports than those in its SDP"}
	}
	for _, end := range [...]endpoint{toEndpoint(peer), toEndpoint(rtcp)} {
		if end.known() && !l.declares(end) && !l.ports.claims.hasRoom([]claim{{from: end}}) {
			return &AddressError{int(l.index), "the edge's port is shared with another call that has the same media address and port"}
		}
	}
	return nil
}

// A server counts as asymmetric once three of its streams have latched elsewhere than their SDP says, unless eight
// times as many have not. A few may do so by chance, as when packets overtake an offer that moves a port.
const (
	asymmetricWeight = 8
	asymmetricFrom   = 3 * asymmetricWeight
	maxSuspicion     = 8 * asymmetricWeight
	maxSuspects      = 4096
)

// habits remembers which peers send from other ports than their SDP says, by the address in that SDP.
type habits struct {
	mu        sync.Mutex
	suspicion map[address]int
}

func (h *habits) isAsymmetric(peer address) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.suspicion[peer] >= asymmetricFrom
}

// note takes a stream that has just latched, and reports whether that has shown its peer to be asymmetric.
func (h *habits) note(s *stream) (found bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	peer := s.declared.address
	before := h.suspicion[peer]
	after := before - 1
	if s.latched() != s.declared {
		after = min(before+asymmetricWeight, maxSuspicion)
	}
	switch {
	case after <= 0:
		delete(h.suspicion, peer)
	case before > 0 || len(h.suspicion) < maxSuspects:
		h.suspicion[peer] = after
	}
	return before < asymmetricFrom && after >= asymmetricFrom
}

// learnHabit follows a stream's move to a new source.
func (l *line) learnHabit(s *stream) {
	if p := l.leg.pool; p.side.symmetric && s.declared.known() && p.side.habits.note(s) {
		p.logger.Warn("a server sends media from other ports than those in its SDP, so its new calls will not share ports",
			"server", s.declared.address.addr().String(), "cure", "set core.media.share_ports to false if it can have calls on more than three quarters of the ports")
	}
}
