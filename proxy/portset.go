package proxy

import (
	"slices"
	"sync"

	"github.com/pocedge/pocedge/bpf"
)

const (
	unlisted = -1

	// quarantine keeps a shared port from a peer that has just left it, and whose packets may still come.
	quarantine second = 30
)

// claim says that a line's packets may come from a network.
type claim struct {
	network address
	claimant
}

type claimant struct {
	line *line
	// weak marks an SDP address that differs from the signalled one. It is most likely private, and
	// thousands of handsets behind different NATs may have the same.
	weak bool
}

type departure struct {
	network address
	until   second
}

// portSet is the one or two ports of a line. Lines whose peers have different addresses can share it.
type portSet struct {
	side    *side
	block   *block
	sockets []*socket
	guard   *bpf.Guard // knows what lineOf does, so that strangers stop in the kernel

	// Guarded by pool.mu.
	lines      int
	position   int // in pool.shareable
	departures []departure

	// Written with both pool.mu and mu held. The slices are never changed in place.
	mu        sync.Mutex
	owner     *line // a line that has the ports to itself until its peer is known
	claimants map[address][]claimant
}

func (s *portSet) first() uint16 { return s.sockets[mainPort].local.Port() }

func (s *portSet) close() {
	if !s.side.relay.leaving.Load() {
		s.guard.Close()
	}
	for _, socket := range s.sockets {
		socket.close()
	}
}

func (s *portSet) hasRoom(claims []claim) bool {
	for _, c := range claims {
		if slices.ContainsFunc(s.claimants[c.network], func(t claimant) bool { return !t.weak || !c.weak }) {
			return false
		}
	}
	return true
}

func (s *portSet) pastQuarantine(claims []claim, at second) bool {
	s.forgetDepartures(at)
	return !slices.ContainsFunc(s.departures, func(d departure) bool { return claimsNetwork(claims, d.network) })
}

func (s *portSet) forgetDepartures(at second) {
	for len(s.departures) > 0 && s.departures[0].until <= at {
		s.departures = s.departures[1:]
	}
}

func claimsNetwork(claims []claim, network address) bool {
	return slices.ContainsFunc(claims, func(c claim) bool { return c.network == network })
}

// replace changes one line's claims.
func (s *portSet) replace(owner *line, before, after []claim) {
	at := now().second()
	s.forgetDepartures(at)
	s.mu.Lock()
	had := func(c claim) bool { return len(s.claimants[c.network]) > 0 }
	gained := slices.DeleteFunc(slices.Clone(after), had)
	s.owner = owner
	for _, c := range before {
		s.claimants[c.network] = slices.DeleteFunc(slices.Clone(s.claimants[c.network]), func(t claimant) bool { return t == c.claimant })
		if len(s.claimants[c.network]) == 0 {
			delete(s.claimants, c.network)
		}
		if !c.weak && !claimsNetwork(after, c.network) {
			s.departures = append(s.departures, departure{c.network, at + quarantine})
		}
	}
	for _, c := range after {
		if s.claimants == nil {
			s.claimants = map[address][]claimant{}
		}
		s.claimants[c.network] = slices.Concat(s.claimants[c.network], []claimant{c.claimant})
	}
	lost := slices.DeleteFunc(slices.Clone(before), had)
	s.mu.Unlock()

	// The guard's calls can wait for the kernel, which packets must not.
	for _, c := range gained {
		s.guard.Allow(c.network.addr())
	}
	s.guard.SetOpen(owner != nil)
	for _, c := range lost {
		s.guard.Forget(c.network.addr())
	}
}

// lineOf returns the line that a packet is for, if any.
func (s *portSet) lineOf(p *packet) *line {
	network := s.side.network(p.from.address)
	s.mu.Lock()
	owner, claimants := s.owner, s.claimants[network]
	s.mu.Unlock()
	switch {
	case owner != nil:
		return owner
	case len(claimants) == 1:
		return claimants[0].line
	}

	// Several lines name the address, as when a peer has moved to a neighbour's. Guessing would cross two calls.
	best, strongest := bestOf(claimants, func(l *line) evidence { return l.evidenceFor(p) })
	if strongest == noEvidence {
		best, _ = bestOf(claimants, func(l *line) evidence { return l.contend(p) })
	}
	return best
}

// bestOf returns the strongest evidence, and the line that has it unless several do.
func bestOf(claimants []claimant, weigh func(*line) evidence) (best *line, strongest evidence) {
	for _, t := range claimants {
		switch e := weigh(t.line); {
		case e > strongest:
			best, strongest = t.line, e
		case e == strongest:
			best = nil
		}
	}
	return best, strongest
}
