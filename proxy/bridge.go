package proxy

import (
	"math/rand/v2"
	"slices"
	"sync"
	"time"
)

// bridgeIDs leaves room in a flow's id for its lines and side.
const bridgeIDs = 1 << 51

type phase uint8

const (
	holding phase = iota
	connected
	ended
)

// Bridge joins two legs for one call.
type Bridge struct {
	relay *Relay
	legs  [2]*Leg // by side

	mu             sync.Mutex
	id             uint64
	phase          phase
	early          heldPackets
	gate           Gate
	watched        heldPackets
	speechNotified bool // of speech, since the gate was last set
	flows          []*flow
	unpaired       []*flow  // in no pair: after Rejoin until Connect, and after Leave
	retired        [2]tally // of flows that are gone, by the side they came from
}

// Counters is a bridge's RTP so far, the kernel's share included.
type Counters struct{ ToCore, ToAccess Count }

// Count is the RTP that went one way.
type Count struct {
	Packets, Bytes uint64    // relayed
	LastSeen       time.Time // when a packet other than comfort noise or an empty one last arrived, relayed or not, to within a kernel tick; zero if none has
}

type tally struct {
	packets, bytes uint64
	seen           instant
}

func (t *tally) add(f *flow) {
	t.packets += f.state.Packets.Load()
	t.bytes += f.state.Bytes.Load()
	t.seen = max(t.seen, instant(f.state.Seen.Load()))
}

func (t tally) count() Count { return Count{t.packets, t.bytes, t.seen.time()} }

func countersOf(from [2]tally) Counters {
	return Counters{ToCore: from[Access].count(), ToAccess: from[Core].count()}
}

// Join starts a call between two legs, and closes any bridge that either is still in.
// Until Connect, the bridge briefly holds what arrives. It is born closed if a leg is closed
// or on the wrong side.
func (r *Relay) Join(access, core *Leg) *Bridge {
	b := &Bridge{relay: r, id: 1 + rand.Uint64N(bridgeIDs-1), legs: [2]*Leg{Access: access, Core: core}}
	if access.side() != Access || core.side() != Core {
		b.phase = ended
		return b
	}
	open := r.addBridge(b)
	for _, leg := range b.legs {
		for !leg.bridge.CompareAndSwap(nil, b) {
			leg.closeBridge()
		}
	}
	if !open || access.isClosed() || core.isClosed() {
		b.Close()
	}
	return b
}

// addBridge reports whether the relay is still open.
func (r *Relay) addBridge(b *Bridge) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.closed.Load() {
		r.bridges[b] = struct{}{}
	}
	return !r.closed.Load()
}

func (r *Relay) removeBridge(b *Bridge) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.bridges, b)
}

// Connect relays between the paired lines, starting with what was held. Called again, it replaces
// the pairs; those that stay lose no packet. After an error nothing has changed.
func (b *Bridge) Connect(pairs []Pair) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.phase == ended {
		return ErrClosed
	}
	if err := b.checkPairs(pairs); err != nil {
		return err
	}

	var flows []*flow
	for _, pair := range pairs {
		toCore, toAccess := b.flowFor(Access, pair.Access, pair.Core), b.flowFor(Core, pair.Core, pair.Access)
		toCore.configure(pair, toAccess)
		toAccess.configure(pair, toCore)
		flows = append(flows, toCore, toAccess)
	}
	b.replaceFlows(flows)
	b.phase = connected
	b.updateTargets()
	b.deliverEarly()
	b.offload() // last, so that nothing overtakes what was held
	return nil
}

func (b *Bridge) flowFor(from Side, in, out int) *flow {
	// A line can turn from a floor into RTP, which needs a place in the kernel, and back.
	kind, _ := b.legs[from].kindOf(in)
	if f := b.find(from, in, out); f != nil && (kind == Off || f.floor == (kind.ports() == 1)) {
		return f
	}
	return newFlow(b, from, in, out)
}

func (b *Bridge) find(from Side, in, out int) *flow {
	for _, f := range slices.Concat(b.flows, b.unpaired) {
		if f.side == from && f.in == in && f.out == out {
			return f
		}
	}
	return nil
}

func (b *Bridge) replaceFlows(flows []*flow) {
	for _, f := range slices.Concat(b.flows, b.unpaired) {
		if !slices.Contains(flows, f) {
			f.close(&b.retired[f.side])
		}
	}
	b.flows, b.unpaired = flows, nil
}

func (b *Bridge) flowFrom(l *line) *flow {
	for _, f := range b.flows {
		if f.from == l {
			return f
		}
	}
	return nil
}

// refresh follows a change in either leg.
func (b *Bridge) refresh() {
	b.updateTargets()
	b.offload()
}

func (b *Bridge) updateTargets() {
	for _, f := range b.flows {
		f.updateTargets()
	}
}

func (b *Bridge) offload() {
	for _, f := range b.flows {
		f.offload()
	}
}

// Counters makes no system call, and still works after Close.
func (b *Bridge) Counters() Counters {
	b.mu.Lock()
	defer b.mu.Unlock()
	from := b.retired
	for _, f := range slices.Concat(b.flows, b.unpaired) {
		from[f.side].add(f)
	}
	return countersOf(from)
}

// Speech is Counters for the present pairs that are not Ungated.
func (b *Bridge) Speech() Counters {
	b.mu.Lock()
	defer b.mu.Unlock()
	var from [2]tally
	for _, f := range slices.Concat(b.flows, b.unpaired) {
		if !f.ungated {
			from[f.side].add(f)
		}
	}
	return countersOf(from)
}

// Close stops all forwarding, in the kernel too. The legs stay open.
func (b *Bridge) Close() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.phase = ended
	b.relay.counts.drops[dropNoCall].Add(uint64(len(b.early)))
	b.relay.counts.drops[dropGate].Add(uint64(len(b.watched)))
	b.early, b.watched = nil, nil
	if b.relay.leaving.Load() {
		b.leave()
	} else {
		b.replaceFlows(nil)
	}
	for _, leg := range b.legs {
		leg.bridge.CompareAndSwap(b, nil)
	}
	b.relay.removeBridge(b)
}
