package proxy

import "github.com/pocedge/pocedge/bpf"

// worker is one goroutine's means to relay packets without allocating.
//
// It sends with the bridge's lock held. That keeps a flow in order and its sockets open, and means
// that nothing leaves once Bridge.Close has returned.
type worker struct {
	relay     *Relay
	out       outbox
	locked    *Bridge
	processed []processedPacket // since the last flush
	repacked  []byte
}

// processedPacket is an RTP packet to report as done to the kernel, once the outbox is flushed.
type processedPacket struct {
	state    *bpf.State
	sequence uint16
}

func newWorker(r *Relay) *worker {
	w := &worker{relay: r, out: outbox{counts: &r.counts}, processed: make([]processedPacket, 0, batchSize)}
	w.out.initHeaders()
	return w
}

// takeAll empties the inbox.
func (w *worker) takeAll(in *inbox) {
	packets, at := in.packets[:0], now()
	for i, s := range in.sockets[:in.count] {
		data, from, whole := in.datagram(i)
		if !whole {
			w.relay.counts.drop(dropTooLarge)
			continue
		}
		p := packet{data: data, from: from, role: s.role, at: at}
		if p.line = s.set.lineOf(&p); p.line == nil {
			w.relay.counts.drop(dropStranger)
			continue
		}
		prefetch(spanOf(p.line))
		packets = append(packets, p)
	}
	prefetchWorkingSets(packets)
	for i := range packets {
		w.take(&packets[i])
	}
	w.lock(nil)
	in.count = 0
}

func (w *worker) take(p *packet) {
	leg := p.line.leg
	b := leg.bridge.Load()
	w.lock(b)
	if t := leg.activeTrace(); t != nil {
		t.received(p)
	}
	if b != nil && b.holdUnchecked(p) {
		return
	}
	if w.check(b, p) {
		w.lock(nil)
		leg.refreshBridge()
	}
}

// check takes a packet from its source check onward, and reports whether the peer has moved.
func (w *worker) check(b *Bridge, p *packet) (moved bool) {
	moved, refusal := p.line.admit(p)
	if refusal == notDropped && p.class == keepAlive {
		refusal = dropKeepAlive
	}
	if refusal != notDropped {
		w.relay.counts.drop(refusal)
		return moved
	}
	if p.class == control {
		w.relay.filterFloor(p)
	}
	switch {
	case len(p.data) == 0:
	case b == nil || b.phase == ended:
		w.relay.counts.drop(dropNoCall)
	case b.phase == holding:
		b.holdEarly(p, true)
	default:
		w.forward(b, p)
	}
	return moved
}

func (w *worker) forward(b *Bridge, p *packet) {
	f := b.flowFrom(p.line)
	if p.class == control && p.line != p.floorLine {
		if w.divertFloor(b, p); len(p.data) == 0 {
			return
		}
	}
	switch {
	case f == nil:
		w.relay.counts.drop(dropNoRoute)
	case p.class == media:
		w.translate(f, p)
		w.processed = append(w.processed, processedPacket{f.state, p.sequence})
	case f.kind == Datagram && !w.relay.withinFloorRate(p):
	case !w.relay.withinPacketRate(&f.controlBooked, p):
	case p.class == opaque && p.role == mainPort:
		w.send(b, f.main, p.data)
	default:
		if p.class == control && f.kind == RTP {
			f.observeRTCP(p)
			f.correctReports(p.data)
		}
		w.send(b, f.control, p.data)
	}
}

func (w *worker) send(b *Bridge, to target, data []byte) {
	if t := b.trace(); t != nil && to.socket != nil {
		t.sent(to, data)
	}
	w.out.add(to, data)
}

// lock changes which bridge the worker holds. A run of packets for one bridge leaves in one system call.
func (w *worker) lock(b *Bridge) {
	if b == w.locked {
		return
	}
	if w.locked != nil {
		w.flush()
		w.locked.mu.Unlock()
	}
	if w.locked = b; b != nil {
		b.mu.Lock()
	}
}

func (w *worker) flush() {
	w.out.flush()
	for _, d := range w.processed {
		d.state.Done(d.sequence)
	}
	w.processed = w.processed[:0]
}
