package proxy

import (
	"slices"

	"github.com/pocedge/pocedge/bpf"
	"github.com/pocedge/pocedge/proxy/internal/latch"
)

// stream is what one port knows of its peer. RTP, RTCP and floor each have their own.
type stream struct {
	latch.Latch
	declared endpoint // by SDP
}

func (s *stream) latched() endpoint { return endpoint{s.Holder.Address, s.Holder.Port} }

// remote returns the source that packets are expected from.
func (s *stream) remote() endpoint {
	if latched := s.latched(); latched.known() {
		return latched
	}
	return s.declared
}

// destination returns where packets are sent.
func (s *stream) destination(sendTo Destination) endpoint {
	source := s.remote()
	if sendTo == ToSDP || sendTo == ToSDPUnlessNAT && source.address == s.declared.address {
		return s.declared
	}
	return source
}

// declare applies an offer or answer.
func (s *stream) declare(declared endpoint, at latch.Second) {
	s.Offer(s.declared.source(), declared.source(), at)
	s.declared = declared
}

// latchTime returns an instant as the latches count it.
func (leg *Leg) latchTime(at instant) latch.Second {
	if clock := leg.pool.side.relay.latchClock; clock != nil {
		return latch.Second(clock().Unix())
	}
	return latch.Second(at.second())
}

// kernelView is what the kernel knows of a line's RTP, whose packets user space never sees.
type kernelView struct {
	source endpoint
	state  *bpf.State
}

// catchUp learns from the packets that the kernel has forwarded. It comes before every other event of the line.
func (l *line) catchUp() {
	s := &l.streams[mainPort]
	if l.kernelView != nil && l.kernelView.source == s.remote() && l.kernelView.state.Heard() {
		s.Receive(latch.Packet{
			From: l.kernelView.source.source(), At: l.leg.latchTime(instant(l.kernelView.state.Seen.Load())),
			HasSSRC: true, SSRC: l.kernelView.state.SSRC.Load(), Declared: l.kernelView.source == s.declared,
		})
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
	if p.from != s.latched() {
		if l.isOtherStreams(p) || l.onlyKeepsListening(p) {
			return false, notDropped
		}
		if !l.mayLatch(p) {
			return false, dropStranger
		}
	}
	seen := l.forLatch(p)
	before := s.Latch
	verdict := s.Receive(seen)
	switch verdict {
	case latch.Refused:
		return false, dropStranger
	case latch.Stale:
		return false, dropStale
	case latch.Taken:
		if before.Holder != (latch.Source{}) && !book(&leg.movesBooked, p.at, moveInterval) {
			s.Latch = before
			return false, dropRateLimit
		}
	case latch.Passed, latch.Held:
	}
	if moved = verdict == latch.Taken; moved {
		l.learnHabit(s)
	}
	if moved || s.HasSSRC != before.HasSSRC || s.Confidence != before.Confidence || leg.latchNotify == overdue {
		leg.notifyLatched()
	}
	return moved, notDropped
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

// onlyKeepsListening recognises a keep-alive from the place in the SDP, on a side that sends there anyway.
// It says nothing of the port that the peer talks from.
func (l *line) onlyKeepsListening(p *packet) bool {
	s, sendTo := &l.streams[p.role], l.leg.pool.side.sendTo
	filler := p.class == keepAlive || p.class == media && (!p.hasSpeech() || p.payloadEnd-p.payloadStart <= maxFiller)
	return filler && sendTo != ToSource && p.from == s.declared && s.destination(sendTo) == s.declared
}

// mayLatch reports whether a packet from a new source is one for the latch to judge.
func (l *line) mayLatch(p *packet) bool {
	if !l.couldOwn(p.from) || l.leg.pool.side.relay.isOwnPort(p.from.addrPort()) {
		return false
	}
	if l.leg.pool.side.symmetric && !l.declares(p.from) && l.ports.hasLeft(p.from) {
		return false
	}
	// Stray RTCP must not draw the audio to its port.
	return p.class != control || p.role != mainPort || !l.kind.carriesRTP() || l.mux || p.from == l.streams[mainPort].declared
}

// forLatch describes a packet, with what the leg's streams know of its SSRC.
func (l *line) forLatch(p *packet) latch.Packet {
	s := &l.streams[p.role]
	seen := latch.Packet{From: p.from.source(), At: l.leg.latchTime(p.at), HasSSRC: p.hasSSRC, SSRC: p.ssrc, Declared: p.from == s.declared}
	if p.from == s.latched() && s.Confidence == latch.Proven {
		return seen // nearly every packet, and it has nothing to prove
	}
	for _, other := range l.leg.lines {
		other.catchUp()
		for i := range other.streams {
			seen.Consult(&other.streams[i].Latch)
		}
	}
	return seen
}

// named returns the addresses that signalling gave for the line's peer, with zeros for those it did not.
func (l *line) named(signalled address) [maxClaims]address {
	return [...]address{signalled, l.streams[mainPort].declared.address, l.streams[rtcpPort].declared.address}
}

func (l *line) names(a address) bool {
	side, named := l.leg.pool.side, l.named(l.leg.signalled)
	return slices.ContainsFunc(named[:], func(n address) bool { return n != address{} && side.network(n) == side.network(a) })
}

// declares reports whether the line's SDP names an address and port.
func (l *line) declares(e endpoint) bool {
	return e.known() && (e == l.streams[mainPort].declared || e == l.streams[rtcpPort].declared)
}

// couldOwn reports whether a source is one that the line claims.
func (l *line) couldOwn(from endpoint) bool {
	if l.byPort {
		return l.declares(from)
	}
	return l.names(from.address)
}

// evidence ranks the lines that could own a packet.
type evidence uint8

const (
	noEvidence evidence = iota
	outlastedEvidence
	awaitedEvidence
	ssrcEvidence
	declaredEvidence
	latchedEvidence
)

func (l *line) evidenceFor(p *packet) evidence {
	l.leg.mu.Lock()
	defer l.leg.mu.Unlock()
	p.classify(l.kind, l.mux)
	switch s, seen := &l.streams[p.role], l.forLatch(p); {
	case !l.couldOwn(p.from):
		return noEvidence
	case l.byPort:
		return declaredEvidence
	case p.from == s.latched():
		return latchedEvidence
	case seen.Declared:
		return declaredEvidence
	case s.Recognises(seen):
		return ssrcEvidence
	case s.Awaits(seen.At):
		return awaitedEvidence
	}
	return noEvidence
}

// contend reports whether the source of a packet that no line has evidence for has outlasted this line's.
func (l *line) contend(p *packet) evidence {
	l.leg.mu.Lock()
	defer l.leg.mu.Unlock()
	p.classify(l.kind, l.mux)
	if seen := l.forLatch(p); p.class != malformed && l.kind != Off && l.couldOwn(p.from) && l.streams[p.role].Contend(seen) {
		return outlastedEvidence
	}
	return noEvidence
}
