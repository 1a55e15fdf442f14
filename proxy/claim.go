package proxy

import (
	"hash/maphash"
	"slices"
)

// claim says where a line's packets may come from: any port of a network if the port is 0, or else one endpoint.
type claim struct {
	from endpoint
	// weak marks an SDP address that differs from the signalled one. It is most likely private, and
	// thousands of handsets behind different NATs may have the same.
	weak bool
}

const maxClaims = 3

// claims takes the signalled address, since an update needs them for both the old one and the new.
func (l *line) claims(signalled address) []claim {
	return l.appendClaims(make([]claim, 0, maxClaims), signalled, l.byPort)
}

func (l *line) appendClaims(claims []claim, signalled address, byPort bool) []claim {
	if byPort {
		for i := range l.streams {
			if declared := l.streams[i].declared; declared.known() {
				claims = append(claims, claim{from: declared})
			}
		}
		return claims
	}
	for _, a := range l.named(signalled) {
		if from := (endpoint{address: l.leg.pool.side.network(a)}); a != (address{}) && !isClaimed(claims, from) {
			claims = append(claims, claim{from, signalled != address{} && a != signalled})
		}
	}
	return claims
}

func isClaimed(claims []claim, from endpoint) bool {
	return slices.ContainsFunc(claims, func(c claim) bool { return c.from == from })
}

var claimSeed = maphash.MakeSeed()

func (e endpoint) hash() uint32 { return uint32(maphash.Comparable(claimSeed, e)) }

// claimIndex finds the lines of a port set by their claims. With a million legs its size matters, and so do the
// pointers that the collector follows. It therefore holds only hashes and slots, and a line that it finds may not fit.
type claimIndex struct {
	lines        []*line // by slot
	vacant       []uint32
	strong, weak slotsByHash
}

func (x *claimIndex) of(c claim) *slotsByHash {
	if c.weak {
		return &x.weak
	}
	return &x.strong
}

// replace changes one line's claims.
func (x *claimIndex) replace(l *line, before, after []claim) {
	if len(before) > 0 {
		var room [1]uint32
		slots := x.of(before[0]).appendTo(room[:0], before[0].from.hash())
		slot := slots[slices.IndexFunc(slots, func(slot uint32) bool { return x.lines[slot] == l })]
		for _, c := range before {
			x.of(c).remove(c.from.hash(), slot)
		}
		x.lines[slot], x.vacant = nil, append(x.vacant, slot)
	}
	if len(after) == 0 {
		return
	}
	slot := uint32(len(x.lines))
	if last := len(x.vacant) - 1; last >= 0 {
		slot, x.vacant = x.vacant[last], x.vacant[:last]
		x.lines[slot] = l
	} else {
		x.lines = append(x.lines, l)
	}
	for _, c := range after {
		x.of(c).add(c.from.hash(), slot)
	}
}

// hasRoom reports whether a line with these claims could be told from all the others.
func (x *claimIndex) hasRoom(claims []claim) bool {
	return !slices.ContainsFunc(claims, func(c claim) bool {
		hash := c.from.hash()
		return x.strong.has(hash) || !c.weak && x.weak.has(hash)
	})
}

func (x *claimIndex) appendClaimants(lines []*line, from endpoint) []*line {
	var room [2]uint32
	hash := from.hash()
	for _, slot := range x.weak.appendTo(x.strong.appendTo(room[:0], hash), hash) {
		lines = append(lines, x.lines[slot])
	}
	return lines
}

// slotsByHash is a multimap in which nearly every key has one value.
type slotsByHash struct {
	first map[uint32]uint32
	more  map[uint32][]uint32
}

func (m *slotsByHash) has(hash uint32) bool {
	_, ok := m.first[hash]
	return ok
}

func (m *slotsByHash) appendTo(slots []uint32, hash uint32) []uint32 {
	if slot, ok := m.first[hash]; ok {
		return append(append(slots, slot), m.more[hash]...)
	}
	return slots
}

func (m *slotsByHash) add(hash, slot uint32) {
	if m.first == nil {
		m.first = map[uint32]uint32{}
	}
	if !m.has(hash) {
		m.first[hash] = slot
		return
	}
	if m.more == nil {
		m.more = map[uint32][]uint32{}
	}
	m.more[hash] = append(m.more[hash], slot)
}

func (m *slotsByHash) remove(hash, slot uint32) {
	more := m.more[hash]
	last := len(more) - 1
	switch {
	case last < 0:
		delete(m.first, hash)
		return
	case m.first[hash] == slot:
		m.first[hash] = more[last]
	default:
		more[slices.Index(more, slot)] = more[last]
	}
	if m.more[hash] = more[:last]; last == 0 {
		delete(m.more, hash)
	}
}
