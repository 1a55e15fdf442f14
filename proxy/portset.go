package proxy

import (
	"slices"
	"sync"
	"time"

	"github.com/pocedge/pocedge/bpf"
)

const (
	unlisted = -1

	// quarantine keeps a port from a peer that has just left it, and whose packets may still come.
	quarantine = 30 * time.Second

	// A shared socket's buffer grows with its lines, by about 32 packets for each. Lines that are told apart
	// by port are all in calls, and may all get a burst at once. Most of the others are idle.
	bufferPerLine      = 32 << 10
	maxBufferByPort    = 8 << 20
	maxBufferByAddress = 512 << 10
	minLinesForBuffer  = 8 // the usual default is enough for fewer
)

// departure is a peer that has left: one endpoint, or a whole network if the port is 0.
type departure struct {
	from  endpoint
	until instant
}

// portSet is the one or two ports of a line. Lines whose peers can be told apart can share it.
type portSet struct {
	side    *side
	block   *block
	sockets []*socket
	guard   *bpf.Guard // knows the addresses that lineOf does, so that strangers stop in the kernel

	// Guarded by allocator.mu.
	lines     int
	position  int // in pool.shareable
	buffer    int // that the sockets have been given, or 0
	idleSince instant
	lastPeers []claim // which the guard lets through while the set is idle, so that lastStray tells of them

	// Written with both allocator.mu and mu held.
	mu         sync.Mutex
	byPort     bool  // its lines are told apart by their peers' ports, and not only by their addresses
	owner      *line // a line whose peer is not known yet, and that gets what no other claims
	claims     claimIndex
	departures []departure // oldest first

	lastStray instant // when a packet last came that was no line's; guarded by mu
}

func (s *portSet) first() uint16 { return s.sockets[mainPort].local.Port() }

func (s *portSet) closeSockets() {
	for _, socket := range s.sockets {
		socket.close()
	}
}

// fitBuffers makes room for a burst to all the set's lines.
func (s *portSet) fitBuffers() {
	size := min(s.lines*bufferPerLine, maxBufferByAddress)
	if s.byPort {
		size = min(s.lines*bufferPerLine, maxBufferByPort)
	}
	if s.lines >= minLinesForBuffer && size >= 2*s.buffer {
		s.buffer = size
		for _, socket := range s.sockets {
			socket.growBuffer(size)
		}
	}
}

// hasRoom reports whether a line's packets could be told from those of the set's other lines.
func (s *portSet) hasRoom(l *line, claims []claim) bool {
	if !l.identified() {
		return s.byPort && s.owner == nil
	}
	return s.claims.hasRoom(claims)
}

// pastQuarantine reports whether no packet of a peer that has left could be taken for the line's.
func (s *portSet) pastQuarantine(l *line, claims []claim, at instant) bool {
	return !slices.ContainsFunc(s.departures, func(d departure) bool {
		switch {
		case d.until <= at:
			return false
		case d.from.known():
			return l.declares(d.from) // hasLeft stops it otherwise
		case s.byPort:
			return false
		}
		return !l.described() || isClaimed(claims, d.from)
	})
}

// hasLeft reports whether a source is that of a call that has ended or moved.
func (s *portSet) hasLeft(from endpoint) bool {
	at := s.side.relay.clock()
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.ContainsFunc(s.departures, func(d departure) bool { return d.from == from && d.until > at })
}

// noteDepartures puts the strong claims that a line gives up in quarantine.
func (s *portSet) noteDepartures(before, after []claim) {
	at := s.side.relay.clock()
	s.mu.Lock()
	defer s.mu.Unlock()
	for len(s.departures) > 0 && s.departures[0].until <= at {
		s.departures = s.departures[1:]
	}
	for _, c := range before {
		if !c.weak && !isClaimed(after, c.from) {
			s.departures = append(s.departures, departure{c.from, at + instant(quarantine)})
		}
	}
}

// replace changes one line's claims.
func (s *portSet) replace(l *line, before, after []claim) {
	s.mu.Lock()
	if !l.identified() && !l.released {
		s.owner = l
	} else if s.owner == l {
		s.owner = nil
	}
	s.claims.replace(l, before, after)
	s.mu.Unlock()

	// The guard's calls can wait for the kernel, which packets must not.
	s.allow(after)
	s.guard.SetOpen(s.owner != nil)
	s.forget(before)
}

func (s *portSet) allow(claims []claim) {
	for _, c := range claims {
		s.guard.Allow(c.from.address.addr())
	}
}

func (s *portSet) forget(claims []claim) {
	for _, c := range claims {
		s.guard.Forget(c.from.address.addr())
	}
}

func (s *portSet) setByPort(byPort bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.byPort = byPort
}

// appendClaimants gives the lines that a source may belong to.
func (s *portSet) appendClaimants(lines []*line, from endpoint) []*line {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.byPort {
		from = endpoint{address: s.side.network(from.address)}
	}
	switch lines = s.claims.appendClaimants(lines, from); {
	case len(lines) > 0:
	case s.owner != nil:
		lines = append(lines, s.owner)
	default:
		s.lastStray = s.side.relay.clock()
	}
	return lines
}

// lineOf returns the line that a packet is for, if any.
func (s *portSet) lineOf(p *packet) *line {
	var room [2]*line
	claimants := s.appendClaimants(room[:0], p.from)
	if len(claimants) == 1 {
		return claimants[0]
	}

	// Several lines name the address, as when a peer has moved to a neighbour's. Guessing would cross two calls.
	best, strongest := bestOf(claimants, func(l *line) evidence { return l.evidenceFor(p) })
	if strongest == noEvidence {
		best, _ = bestOf(claimants, func(l *line) evidence { return l.contend(p) })
	}
	return best
}

// bestOf returns the strongest evidence, and the line that has it unless several do.
func bestOf(claimants []*line, weigh func(*line) evidence) (best *line, strongest evidence) {
	for _, l := range claimants {
		switch e := weigh(l); {
		case e > strongest:
			best, strongest = l, e
		case e == strongest && l != best:
			best = nil
		}
	}
	return best, strongest
}
