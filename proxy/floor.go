package proxy

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"

	"github.com/pion/rtcp"

	"github.com/pocedge/pocedge/tbcp"
)

// floorOf returns the floor line that floor messages arriving on l belong to, if there is one.
// On an RTCP port that is the line with the same peer port, or else the one of the same rank.
func (leg *Leg) floorOf(l *line) *line {
	if l.kind == Floor {
		return l
	}
	rank := 0
	for _, other := range leg.lines[:l.index] {
		if other.kind.carriesRTP() {
			rank++
		}
	}
	var found *line
	for _, floor := range leg.lines {
		if floor.kind != Floor {
			continue
		}
		if floor.sharesPeerPort(l) {
			return floor
		}
		if found == nil || rank == 0 {
			found = floor
		}
		rank--
	}
	return found
}

// sharesPeerPort reports whether the peer takes this floor line and another's RTCP on one port.
func (l *line) sharesPeerPort(other *line) bool {
	return other.kind.carriesRTP() && l.streams[mainPort].declared == other.streams[other.controlRole()].declared
}

// keepRTCP removes from a compound packet, in place, the parts for which keep is false.
func (p *packet) keepRTCP(keep func(part []byte) bool) {
	kept := p.data[:0]
	for part, rest := cutPart(p.data); part != nil; part, rest = cutPart(rest) {
		if keep(part) {
			kept = append(kept, part...)
		}
	}
	p.data = kept
}

// filterFloor tells the observer of the floor messages in a packet, and removes those that end at the edge.
func (r *Relay) filterFloor(p *packet) {
	leg := p.line.leg
	p.keepRTCP(func(part []byte) bool {
		messageType, isFloor := tbcp.Peek(part)
		// On a floor line, an APP packet of any name is some protocol's floor message.
		if (isFloor || p.line == p.floorLine && rtcp.PacketType(part[1]) == rtcp.TypeApplicationDefined) && !r.withinFloorRate(p) {
			return false
		}
		if !isFloor {
			return true
		}
		if isEdgeOwned(messageType) {
			r.counts.drop(dropEdgeOwned)
			if leg.side() == Core && p.floorLine != nil && r.observeFloor(p, readFloor(messageType, part)) {
				acknowledge(p.floorLine, messageType)
			}
			return false
		}
		if p.floorLine == nil {
			r.counts.drop(dropNoRoute)
			return false
		}
		message := readFloor(messageType, part)
		r.observeFloor(p, message)
		ack, isAck := message.(tbcp.Ack)
		return !isAck || !isEdgeOwned(ack.Of)
	})
}

// observeFloor reports whether an observer will hear of the message.
func (r *Relay) observeFloor(p *packet, message tbcp.Message) bool {
	leg := p.line.leg
	return leg.observer != nil && r.post(event{observer: leg.observer, floor: FloorEvent{leg.side(), int(p.floorLine.index), message}})
}

// readFloor forgives a wrong length or padding. Of a body that it still cannot read, it gives only the type.
func readFloor(messageType tbcp.Type, part []byte) tbcp.Message {
	_, message, err := tbcp.Unmarshal(part)
	if err == nil {
		return message
	}
	mended := slices.Concat(part, make([]byte, -len(part)&3))
	mended[0] &^= rtpPaddingBit
	binary.BigEndian.PutUint16(mended[2:], uint16(len(mended)/4-1))
	if _, message, err = tbcp.Unmarshal(mended); err != nil {
		return tbcp.Unknown{Subtype: messageType}
	}
	return message
}

// ackSSRC is the edge's own toward servers.
var ackSSRC = rand.Uint32()

// acknowledge answers a server that takes the edge for the client of a pre-established session.
func acknowledge(floor *line, of tbcp.Type) {
	if ack, err := tbcp.Marshal(ackSSRC, tbcp.Ack{Of: of}); err == nil {
		_ = floor.leg.SendFloor(int(floor.index), ack) // the server repeats what is not acknowledged
	}
}

// isEdgeOwned is true of the messages that concern one leg, and never cross the edge.
func isEdgeOwned(t tbcp.Type) bool { return t == tbcp.TypeConnect || t == tbcp.TypeDisconnect }

// divertFloor moves the floor messages in a packet from an RTCP port to the floor line.
func (w *worker) divertFloor(b *Bridge, p *packet) {
	p.keepRTCP(func(part []byte) bool {
		if !isFloorMessage(part) {
			return true
		}
		var to target
		if f := b.flowFrom(p.floorLine); f != nil {
			to = f.main
		}
		w.send(b, to, part)
		w.out.flush() // before the rest of the packet moves over it
		return false
	})
}
