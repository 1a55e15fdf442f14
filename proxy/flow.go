package proxy

import (
	"slices"
	"sync/atomic"

	"github.com/pocedge/pocedge/bpf"
)

// flow is one direction of a pair. It is guarded by its bridge's lock.
type flow struct {
	bridge  *Bridge
	side    Side // where its packets come from
	in, out int  // line indexes
	floor   bool // so it has no RTP to count
	Direction
	video     bool
	ungated   bool
	clockRate uint32
	reverse   *flow

	// Copied from the legs by updateTargets.
	kind          Kind
	from          *line // nil unless both lines are on
	source        target
	main, control target

	state    *bpf.State
	kernel   *bpf.Flow // nil in user space
	tapped   *line     // set while the kernel has the rule
	stranded bool      // it is counted in Stats.UserFlows

	controlBooked atomic.Int64 // see book; for all but RTP

	talkers talkers
	reports map[reportKey]lastReport // of the receivers' reports on this flow
}

func newFlow(b *Bridge, from Side, in, out int) *flow {
	f := &flow{bridge: b, side: from, in: in, out: out}
	kind, _ := b.legs[from].kindOf(in)
	if f.floor = kind.ports() == 1; b.relay.kernel != nil && !f.floor {
		f.kernel, _ = b.relay.kernel.NewFlow(f.id()) // with the table full, user space relays and counts no_flow
	}
	switch {
	case f.kernel != nil:
		f.useState(f.kernel.State())
	case f.floor:
		f.useState(&noRTP)
	default:
		f.useState(&bpf.State{})
	}
	return f
}

// noRTP stands in for the state of every floor's flow. Only its gate is ever written, and nothing reads that.
var noRTP bpf.State

func (f *flow) useState(state *bpf.State) { f.state, f.talkers = state, talkers{state: state} }

// expectRTP gives a floor's flow a state of its own, for when its lines have turned into RTP.
func (f *flow) expectRTP() {
	if f.state == &noRTP {
		f.useState(&bpf.State{})
	}
}

// id is the same for a flow and the one that takes its place after a restart.
func (f *flow) id() uint64 {
	return ((f.bridge.id*maxLines+uint64(f.in))*maxLines+uint64(f.out))*2 + uint64(f.side)
}

func sideOfFlow(id uint64) Side { return Side(id % 2) }

func (f *flow) configure(pair Pair, reverse *flow) {
	f.video, f.ungated, f.clockRate, f.reverse = pair.Video, pair.Ungated, pair.ClockRate, reverse
	_, f.Direction = pair.from(f.side)
	f.Payloads = slices.Clone(f.Payloads)
}

func (f *flow) updateTargets() {
	f.kind, f.from, f.source, f.main, f.control = Off, nil, target{}, target{}, target{}

	sender, receiver := f.bridge.legs[f.side], f.bridge.legs[f.side.other()]
	sender.mu.Lock()
	from := sender.lines[f.in]
	kind, source := from.kind, from.streams[mainPort].remote()
	sender.mu.Unlock()

	receiver.mu.Lock()
	defer receiver.mu.Unlock()
	if to := receiver.lines[f.out]; kind != Off && to.kind == kind {
		f.kind, f.from, f.source = kind, from, target{from.ports.sockets[mainPort], source}
		f.main, f.control = to.target(mainPort), to.target(to.controlRole())
		if kind.carriesRTP() {
			f.expectRTP()
			from.workingSet.Store(f.workingSet())
		}
	}
}

// offload makes the kernel's rule agree with the flow.
func (f *flow) offload() {
	wanted := f.bridge.relay.kernel != nil && f.kind.carriesRTP() && f.main.socket != nil && f.source.to.known()
	if f.kernel == nil {
		f.setStranded(wanted)
		return
	}
	f.state.SetGate(f.gate())
	installed := wanted && f.kernel.Set(f.rule()) == nil
	if f.setStranded(wanted && !installed); !installed {
		f.withdraw()
		return
	}
	if f.tapped != f.from {
		f.untap()
	}
	f.tapped = f.from
	f.from.leg.mu.Lock()
	defer f.from.leg.mu.Unlock()
	if t := (kernelView{f.source.to, f.state}); f.from.kernelView == nil || *f.from.kernelView != t {
		if f.from.kernelView != nil {
			f.state.Heard() // that was the old source
		}
		f.from.kernelView = &t
	}
}

func (f *flow) setStranded(stranded bool) {
	switch counts := &f.bridge.relay.counts; {
	case stranded && !f.stranded:
		counts.stranded.Add(1)
	case f.stranded && !stranded:
		counts.stranded.Add(-1)
	}
	f.stranded = stranded
}

func (f *flow) rule() bpf.Rule {
	rule := bpf.Rule{
		In:     bpf.Path{Local: f.source.socket.local, Remote: f.source.to.addrPort()},
		Out:    bpf.Path{Local: f.main.socket.local, Remote: f.main.to.addrPort()},
		DSCP:   f.bridge.relay.mediaDSCP,
		Opaque: f.kind == SecureRTP,
		Video:  f.video,
	}
	if t := f.bridge.trace(); t != nil {
		rule.Capture = t.capture
	}
	if rule.Opaque {
		return rule
	}
	// A peer that was offered both packings sends the first, and the other must not take its flow out of the kernel.
	rule.Repack = len(f.Payloads) > 0 && f.Payloads[0].Repack != NoRepack
	for _, p := range f.Payloads {
		rule.Payloads = append(rule.Payloads, bpf.Payload{In: p.In, Out: p.Out})
		if p.Repack != NoRepack && !rule.Repack {
			rule.Repacked = append(rule.Repacked, p.In)
		}
		if p.Modes.common() != 0 {
			rule.Modes = remember(rule.Modes, p.In, p.Modes.rule())
		}
	}
	return rule
}

func (f *flow) withdraw() {
	f.kernel.Clear()
	f.untap()
}

func (f *flow) untap() {
	l := f.tapped
	if l == nil {
		return
	}
	l.leg.mu.Lock()
	defer l.leg.mu.Unlock()
	l.catchUp()
	f.state.Heard()
	l.kernelView, f.tapped = nil, nil
}

// close adds the flow's last figures to total.
func (f *flow) close(total *tally) {
	f.setStranded(false)
	if f.kernel != nil {
		f.withdraw()
		defer f.kernel.Close()
	}
	if f.from != nil {
		f.from.workingSet.Store(nil)
	}
	total.add(f)
}
