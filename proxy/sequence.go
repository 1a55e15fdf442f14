package proxy

import "github.com/pocedge/pocedge/bpf"

// This file closes up sequence numbers where packets were left out. It is the reference for bpf/sequence.h.

const (
	// window is how far out of order a packet can be and still be told from a restarted sequence.
	window = 8
	// maxRemembered bounds each of a flow's tables of SSRCs.
	maxRemembered = 4096
)

// notAfter is true if a is b or shortly before it.
func notAfter(a, b uint16) bool { return b-a < window }

// latest returns the newest sequence number so far, if it was of this SSRC.
func (f *flow) latest(ssrc uint32) (sequence uint16, ok bool) {
	return uint16(f.state.Sequence.Load()), f.state.Seen.Load() != 0 && f.state.SSRC.Load() == ssrc
}

func (f *flow) continuedBy(p *packet) bool {
	latest, ok := f.latest(p.ssrc)
	return ok && notAfter(latest+1, p.sequence)
}

// advance notes a packet, and reports whether it is newer than those before it.
func (f *flow) advance(p *packet) bool {
	if latest, ok := f.latest(p.ssrc); ok && notAfter(p.sequence, latest) {
		return false
	}
	f.state.SSRC.Store(p.ssrc)
	f.state.Sequence.Store(uint32(p.sequence))
	return true
}

// countLeftOut counts each number once, so that repeats take nothing away and real loss stays a gap.
func countLeftOut(t *bpf.Talker, p *packet, newest bool) {
	ahead, behind := p.sequence-t.Last, t.Last-p.sequence
	switch {
	case t.Phase != bpf.Skipping && !newest:
		return // a later number has gone out already
	case t.Phase != bpf.Skipping:
		t.Phase, t.Last, t.Counted = bpf.Skipping, p.sequence, 0xff
	case behind >= window:
		t.Last, t.Counted = p.sequence, t.Counted<<ahead|1
	case t.Counted>>behind&1 == 1:
		return
	default:
		t.Counted |= 1 << behind
	}
	t.Packets++
	t.Octets += uint32(p.payloadEnd - p.payloadStart)
}

// renumber refuses a straggler from before the gap, whose new number another packet has had.
func renumber(t *bpf.Talker, sequence uint16) (renumbered uint16, resumes, ok bool) {
	if t.Phase != bpf.Settled {
		if notAfter(sequence, t.Last) {
			return 0, false, false
		}
		resumes = t.Phase == bpf.Skipping
		t.Phase = bpf.Settled
		if notAfter(t.Last, sequence) {
			t.Phase = bpf.Resumed
		}
	}
	return sequence - uint16(t.Packets), resumes, true
}

// talkers is the kernel's small table of talkers, with the rest of a large group behind it.
type talkers struct {
	state  *bpf.State
	rest   map[uint32]bpf.Talker
	oldest int
}

func (ts *talkers) shared(ssrc uint32) *bpf.Talker {
	for i := range ts.state.TalkerCount.Load() {
		if t := &ts.state.Talkers[i]; t.SSRC == ssrc {
			return t
		}
	}
	return nil
}

func (ts *talkers) full() bool { return int(ts.state.TalkerCount.Load()) == len(ts.state.Talkers) }

// find returns nil for a talker whose packets need no change. Once the table is full that is none,
// since the kernel forwards only for those in it.
func (ts *talkers) find(ssrc uint32) *bpf.Talker {
	if ts.full() {
		return ts.get(ssrc)
	}
	return ts.shared(ssrc)
}

// get brings a talker into the kernel's table.
func (ts *talkers) get(ssrc uint32) *bpf.Talker {
	if t := ts.shared(ssrc); t != nil {
		return t
	}
	if !ts.full() {
		t := &ts.state.Talkers[ts.state.TalkerCount.Load()]
		*t = bpf.Talker{SSRC: ssrc}
		ts.state.TalkerCount.Add(1)
		return t
	}

	t := &ts.state.Talkers[ts.oldest]
	ts.oldest = (ts.oldest + 1) % len(ts.state.Talkers)
	if t.Packets != 0 || t.Octets != 0 {
		ts.rest = remember(ts.rest, t.SSRC, *t)
	}
	*t = ts.peek(ssrc)
	delete(ts.rest, ssrc)
	return t
}

// peek returns a talker's figures and moves nothing.
func (ts *talkers) peek(ssrc uint32) bpf.Talker {
	if t := ts.shared(ssrc); t != nil {
		return *t
	}
	t := ts.rest[ssrc]
	t.SSRC = ssrc
	return t
}

// remember forgets some other entry if it must.
func remember[K comparable, V any](table map[K]V, key K, value V) map[K]V {
	if table == nil {
		table = map[K]V{}
	}
	table[key] = value
	for other := range table {
		if len(table) <= maxRemembered {
			break
		}
		if other != key {
			delete(table, other)
		}
	}
	return table
}
