package proxy

import "unsafe"

// The kernel's work on a packet leaves little of the relay's data in the CPU's cache. Found pointer by
// pointer, it would cost more in waiting than all the relay's work, so it is asked for ahead and all at once.

// span is memory that is only ever prefetched. It keeps nothing alive, and does no harm once it is stale.
type span struct{ start, size uintptr }

func spanOf[T any](value *T) span { return span{uintptr(unsafe.Pointer(value)), unsafe.Sizeof(*value)} }

// workingSet is what relaying a packet touches beyond its line.
type workingSet [9]span

func (f *flow) workingSet() *workingSet {
	b := f.bridge
	return &workingSet{
		spanOf(b.legs[f.side]), spanOf(&b.legs[f.side.other()].trace), spanOf(b), spanOf(unsafe.SliceData(b.flows)), spanOf(&b.flows[0].from),
		spanOf(f), spanOf(&f.state.Packets), spanOf(unsafe.SliceData(f.Payloads)), spanOf(f.main.socket),
	}
}

// prefetchWorkingSets follows the prefetch of the packets' lines.
func prefetchWorkingSets(packets []packet) {
	for i := range packets {
		prefetch(spanOf(packets[i].line.workingSet.Load()))
	}
	for i := range packets {
		if spans := packets[i].line.workingSet.Load(); spans != nil {
			for _, s := range spans {
				prefetch(s)
			}
		}
	}
}
