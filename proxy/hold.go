package proxy

import (
	"slices"
	"time"
)

const (
	holdFor       = 2 * time.Second
	heldPerSender = 100 // on one port: all of holdFor at 20 ms a packet
	heldPerBridge = 400
)

// heldPacket owns its data.
type heldPacket struct {
	packet
	checked bool
}

type heldPackets []heldPacket

// add keeps a copy of p. A sender over its share loses its own oldest packet, which goes to discard.
func (h *heldPackets) add(p *packet, checked bool, discard func(*packet)) {
	h.expire(p.at, discard)
	fromSender := func(held heldPacket) bool {
		return held.line == p.line && held.role == p.role && held.from.address == p.from.address
	}
	count := 0
	for _, held := range *h {
		if fromSender(held) {
			count++
		}
	}
	if count >= heldPerSender || len(*h) >= heldPerBridge {
		oldest := max(0, slices.IndexFunc(*h, fromSender))
		discard(&(*h)[oldest].packet)
		*h = slices.Delete(*h, oldest, oldest+1)
	}
	*h = append(*h, heldPacket{*p, checked})
	(*h)[len(*h)-1].data = slices.Clone(p.data)
}

func (h *heldPackets) expire(at instant, discard func(*packet)) {
	for len(*h) > 0 && time.Duration(at-(*h)[0].at) > holdFor {
		discard(&(*h)[0].packet)
		*h = (*h)[1:]
	}
}

// take empties the queue, and returns what is still fresh.
func (h *heldPackets) take(discard func(*packet)) heldPackets {
	h.expire(now(), discard)
	fresh := *h
	*h = nil
	return fresh
}

// holdUnchecked keeps a packet that has overtaken its sender's answer, and to keep their order, those after it.
func (b *Bridge) holdUnchecked(p *packet) bool {
	if b.phase != holding {
		return false
	}
	leg := p.line.leg
	leg.mu.Lock()
	described := p.line.described()
	leg.mu.Unlock()
	if described && !slices.ContainsFunc(b.early, func(held heldPacket) bool { return !held.checked && held.line == p.line }) {
		return false
	}
	b.holdEarly(p, false)
	return true
}

func (b *Bridge) holdEarly(p *packet, checked bool) { b.early.add(p, checked, b.discardEarly) }

func (b *Bridge) discardEarly(*packet) { b.relay.counts.drop(dropHoldLimit) }

// deliverEarly relays what was held before the call was connected.
func (b *Bridge) deliverEarly() {
	early := b.early.take(b.discardEarly)
	if len(early) == 0 {
		return
	}
	w := newWorker(b.relay)
	for i := range early {
		if held := &early[i]; held.checked {
			w.forward(b, &held.packet)
		} else if w.check(b, &held.packet) {
			b.updateTargets()
		}
	}
	w.flush()
}
