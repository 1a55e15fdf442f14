package proxy

import "github.com/pocedge/pocedge/bpf"

// Gate governs the RTP of a call toward the handset. RTCP, floor messages and Ungated pairs always pass.
type Gate uint8

// The gates.
const (
	// Open relays.
	Open Gate = iota
	// Closed drops, and sequence numbers close up afterwards.
	Closed
	// Watch buffers and reports: packets are held briefly, and the core leg's observer is told once
	// that there is speech. Open then delivers them in order, and Closed drops them. It is for a call
	// that would be heard if it had speech.
	Watch
)

func (g Gate) String() string {
	switch g {
	case Open:
		return "open"
	case Watch:
		return "watch"
	}
	return "closed"
}

// SetGate may be called at any time; a bridge starts Open. Each call with Watch allows one more Speech.
func (b *Bridge) SetGate(g Gate) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.gate, b.speechNotified = g, false
	if g != Watch && len(b.watched) > 0 {
		w := newWorker(b.relay)
		watched := b.watched.take(b.discardWatched)
		for i := range watched {
			w.forward(b, &watched[i].packet)
		}
		w.flush()
	}
	// The kernel learns last, so that nothing overtakes what was held.
	for _, f := range b.flows {
		f.state.SetGate(f.gate())
	}
}

func (f *flow) gate() bpf.Gate {
	switch {
	case f.Paused || f.main.socket == nil:
		return bpf.GatePaused
	case f.side == Access || f.ungated || f.bridge.gate == Open:
		return bpf.GateOpen
	case f.bridge.gate == Watch:
		return bpf.GateWatch
	}
	return bpf.GateClosed
}

func (f *flow) holdWatched(p *packet, isSpeech bool) {
	b := f.bridge
	b.watched.add(p, true, b.discardWatched)
	if !isSpeech {
		return
	}
	f.noteSpeech(p)
	if !b.speechNotified {
		b.speechNotified = b.relay.post(event{observer: b.legs[Core].observer})
	}
}

func (b *Bridge) discardWatched(p *packet) {
	if f := b.flowFrom(p.line); f != nil {
		f.leaveOut(p, dropGate)
	} else {
		b.relay.counts.drop(dropGate)
	}
}
