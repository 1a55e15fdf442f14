package proxy

import (
	"cmp"
	"maps"
	"slices"

	"github.com/pocedge/pocedge/bpf"
)

// BridgeState is what a bridge has counted and left out so far. Where the kernel has kept the flows,
// it has later figures, so a state of any age will do.
type BridgeState struct {
	ID      uint64      `json:"id"` // by which the kernel's flows are found
	Gate    Gate        `json:"gate,omitempty"`
	Flows   []FlowState `json:"flows,omitempty"`
	Retired [2]Tally    `json:"retired,omitzero"` // of flows that are gone, by the side they came from
}

// FlowState is one direction of a pair.
type FlowState struct {
	From Side `json:"from"`
	In   int  `json:"in"` // line indexes
	Out  int  `json:"out"`
	Tally
	Talkers []TalkerState `json:"talkers,omitempty"`
}

// Tally is a Count as it is stored.
type Tally struct {
	Packets uint64 `json:"packets,omitempty"`
	Bytes   uint64 `json:"bytes,omitempty"`
	Seen    int64  `json:"seen,omitempty"` // Unix milliseconds
}

// TalkerState is what has been left out of one SSRC's stream.
type TalkerState struct {
	SSRC    uint32 `json:"ssrc"`
	Packets uint32 `json:"packets"`
	Octets  uint32 `json:"octets"`
}

func (t tally) save() Tally { return Tally{t.packets, t.bytes, t.seen.unixMilli()} }

func (t Tally) restore() tally { return tally{t.Packets, t.Bytes, fromUnixMilli(t.Seen)} }

// State makes no system call, and still works after Close and after the relay's Leave.
func (b *Bridge) State() BridgeState {
	b.mu.Lock()
	defer b.mu.Unlock()
	state := BridgeState{ID: b.id, Gate: b.gate, Retired: [2]Tally{b.retired[Access].save(), b.retired[Core].save()}}
	for _, f := range slices.Concat(b.flows, b.unpaired) {
		if !f.floor {
			state.Flows = append(state.Flows, f.save())
		}
	}
	return state
}

func (f *flow) save() FlowState {
	var sum tally
	sum.add(f)
	saved := FlowState{From: f.side, In: f.in, Out: f.out, Tally: sum.save()}
	for _, t := range slices.AppendSeq(slices.Clone(f.state.Talkers[:f.state.TalkerCount.Load()]), maps.Values(f.talkers.rest)) {
		if t.Packets != 0 || t.Octets != 0 {
			saved.Talkers = append(saved.Talkers, TalkerState{t.SSRC, t.Packets, t.Octets})
		}
	}
	slices.SortFunc(saved.Talkers, func(a, b TalkerState) int { return cmp.Compare(a.SSRC, b.SSRC) })
	return saved
}

// restore takes from a stored flow whatever the kernel does not know better.
func (f *flow) restore(saved FlowState) {
	f.expectRTP()
	stored := saved.restore()
	behind := f.state.Packets.Load() < stored.packets // it is new, or the call has been on another machine since
	if behind {
		f.state.Packets.Store(stored.packets)
		f.state.Bytes.Store(stored.bytes)
	}
	if behind || f.state.Seen.Load() == 0 {
		f.state.Seen.Store(int64(stored.seen))
	}
	for _, t := range saved.Talkers {
		talker := bpf.Talker{SSRC: t.SSRC, Packets: t.Packets, Octets: t.Octets}
		switch shared := f.talkers.shared(t.SSRC); {
		case shared == nil && f.talkers.full():
			f.talkers.rest = remember(f.talkers.rest, t.SSRC, talker)
		case shared == nil || behind:
			*f.talkers.get(t.SSRC) = talker
		}
	}
}

// Rejoin is Join for restored legs. Flows that the kernel has kept running go on without a gap when Connect
// names their lines again, and Counters includes what they forwarded in the meantime.
func (r *Relay) Rejoin(access, core *Leg, state BridgeState) *Bridge {
	b := r.Join(access, core)
	b.mu.Lock()
	defer b.mu.Unlock()
	b.id, b.gate = cmp.Or(state.ID%bridgeIDs, b.id), min(state.Gate, Watch)
	b.retired = [2]tally{state.Retired[Access].restore(), state.Retired[Core].restore()}
	for _, saved := range state.Flows {
		if saved.From <= Core && min(saved.In, saved.Out) >= 0 && max(saved.In, saved.Out) < maxLines && b.find(saved.From, saved.In, saved.Out) == nil {
			f := newFlow(b, saved.From, saved.In, saved.Out)
			f.restore(saved)
			b.unpaired = append(b.unpaired, f)
		}
	}
	if b.phase == ended {
		b.replaceFlows(nil)
	}
	return b
}

// Restored removes from the kernel what an earlier run left and this one has not claimed.
// Call it once, when every leg is restored or has its ports reserved, and every bridge connected, even if there were none.
func (r *Relay) Restored() { r.kernel.Restored() }

// leave lets go of the flows in the kernel, and keeps copies of their figures for State.
func (b *Bridge) leave() {
	b.flows, b.unpaired = nil, slices.Concat(b.flows, b.unpaired)
	for _, f := range b.unpaired {
		f.setStranded(false)
		if f.kernel == nil {
			continue
		}
		saved := f.save()
		f.untap()
		f.kernel.Leave()
		f.kernel = nil
		f.useState(&bpf.State{})
		f.restore(saved)
	}
}
