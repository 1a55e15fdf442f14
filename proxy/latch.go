package proxy

import (
	"slices"

	"github.com/pocedge/pocedge/bpf"
)

const (
	staleFor   second = 3  // how long after its last packet a former source is refused
	offerOpens second = 10 // how long after an offer or answer a stream may move on any packet
	abandoned  second = 60 // the silence after which a latch that no SSRC backs gives way
)

// stream is what one port knows of its peer. RTP, RTCP and floor each have their own.
type stream struct {
	declared endpoint // by SDP
	latched  endpoint
	former   endpoint
	hasSSRC  bool
	ssrc     uint32

	heard, staleUntil, openUntil second
}

func (s *stream) remote() endpoint {
	if s.latched.known() {
		return s.latched
	}
	return s.declared
}

// confirm notes a packet from the source that is, or now becomes, the latched one.
// A new SSRC there is only a new talker.
func (s *stream) confirm(p *packet) {
	s.latched, s.heard, s.openUntil = p.from, p.at.second(), 0
	if p.hasSSRC {
		s.ssrc, s.hasSSRC = p.ssrc, true
	}
}

func (s *stream) leave(at second) {
	s.former, s.staleUntil = s.remote(), at+staleFor
	s.latched = endpoint{}
}

// declare applies an offer or answer.
func (s *stream) declare(declared endpoint, at second) {
	if declared != s.declared && declared != s.latched {
		s.leave(at)
	}
	if s.former == declared {
		s.former = endpoint{}
	}
	s.declared, s.openUntil = declared, at+offerOpens
}

// tap is the kernel's view of a line's RTP, whose packets user space never sees.
type tap struct {
	source endpoint
	state  *bpf.State
}

// catchUp learns from the packets that the kernel has forwarded.
func (l *line) catchUp() {
	s := &l.streams[mainPort]
	if l.tap != nil && l.tap.source == s.remote() && l.tap.state.Heard() {
		s.confirm(&packet{from: l.tap.source, at: instant(l.tap.state.Seen.Load()), hasSSRC: true, ssrc: l.tap.state.SSRC.Load()})
	}
}

// admit classifies a packet and checks its source. It reports whether the line's peer has moved.
func (l *line) admit(p *packet) (moved bool, refusal dropReason) {
	leg := l.leg
	leg.mu.Lock()
	defer leg.mu.Unlock()
	if l.kind == Off || l.released {
		return false, dropNoCall
	}
	p.classify(l.kind, l.mux)
	if p.class == malformed {
		return false, dropMalformed
	}
	if p.class == control {
		p.floorLine = leg.floorOf(l)
	}

	s := &l.streams[p.role]
	l.catchUp()
	switch {
	case p.from == s.latched:
		if p.hasSSRC && !s.hasSSRC || leg.latchNews == overdue {
			leg.tellLatched()
		}
		s.confirm(p)
		return false, notDropped
	case l.isOtherStreams(p):
		return false, notDropped
	}
	if refusal := l.mayLatch(s, p); refusal != notDropped {
		return false, refusal
	}
	if s.latched.known() {
		if !book(&leg.movesBooked, p.at, moveInterval) {
			return false, dropRateLimit
		}
		s.leave(p.at.second())
	}
	s.confirm(p)
	leg.tellLatched()
	return true, notDropped
}

// isOtherStreams recognises RTCP or a floor message that another of the peer's streams has sent to this port.
// It is relayed, but says nothing of where this stream is.
func (l *line) isOtherStreams(p *packet) bool {
	if p.class != control || p.from == l.streams[p.role].declared {
		return false
	}
	if p.role == mainPort && p.from == l.streams[rtcpPort].remote() {
		return true
	}
	floor := p.floorLine
	return floor != nil && floor != l && !floor.sharesPeerPort(l) && p.from == floor.streams[mainPort].remote()
}

func (l *line) mayLatch(s *stream, p *packet) dropReason {
	side, at := l.leg.pool.side, p.at.second()
	if !l.names(p.from.address) || side.relay.isOwnPort(p.from.addrPort()) {
		return dropStranger
	}
	if p.class == control && p.role == mainPort && l.kind.carriesRTP() && !l.mux && p.from != s.declared {
		return dropStranger // stray RTCP must not draw the audio to its port
	}
	if p.from == s.former && at <= s.staleUntil {
		if s.latched.known() {
			s.staleUntil = at + staleFor
		}
		return dropStale
	}

	known, matches := l.leg.compareSSRC(p)
	switch {
	case !s.latched.known(), at < s.openUntil, matches:
	case p.hasSSRC && p.from == s.declared: // signalling outranks whatever was latched
	case !known && at >= s.heard+abandoned:
	default:
		return dropStranger
	}
	return notDropped
}

// compareSSRC asks all the leg's streams, because a listener shows its SSRC only in RTCP and floor messages.
func (leg *Leg) compareSSRC(p *packet) (known, matches bool) {
	for _, l := range leg.lines {
		l.catchUp()
		for i := range l.streams {
			s := &l.streams[i]
			known = known || s.hasSSRC
			matches = matches || s.hasSSRC && p.hasSSRC && s.ssrc == p.ssrc
		}
	}
	return known, matches
}

// named returns the addresses that signalling gave for the line's peer, with zeros for those it did not.
func (l *line) named() [3]address {
	return [...]address{l.signalled, l.streams[mainPort].declared.address, l.streams[rtcpPort].declared.address}
}

func (l *line) names(a address) bool {
	side, named := l.leg.pool.side, l.named()
	return slices.ContainsFunc(named[:], func(n address) bool { return n != address{} && side.network(n) == side.network(a) })
}

func (l *line) claims() []claim {
	var claims []claim
	for _, a := range l.named() {
		if network := l.leg.pool.side.network(a); a != (address{}) && !claimsNetwork(claims, network) {
			claims = append(claims, claim{network, tenant{l, l.signalled != address{} && a != l.signalled}})
		}
	}
	return claims
}

// evidence ranks the lines that could own a packet.
type evidence uint8

const (
	noEvidence evidence = iota
	awaitedEvidence
	ssrcEvidence
	declaredEvidence
	latchedEvidence
)

func (l *line) evidenceFor(p *packet) evidence {
	l.leg.mu.Lock()
	defer l.leg.mu.Unlock()
	p.classify(l.kind, l.mux)
	_, matches := l.leg.compareSSRC(p)
	switch s := &l.streams[p.role]; {
	case p.from == s.latched:
		return latchedEvidence
	case p.from == s.declared:
		return declaredEvidence
	case matches:
		return ssrcEvidence
	case !s.latched.known() && p.at.second() < s.openUntil:
		return awaitedEvidence
	}
	return noEvidence
}
