package bpf

// quarantinedSlots is how many slots are released before the first of them is used again.
const quarantinedSlots = 1024

// slots hands out the indexes of an array. A released slot is quarantined, as a packet in flight may
// still be using it, but no longer than that: slots that lie close together share the CPU's page translations.
type slots struct {
	unused, quarantined []uint32 // oldest first
}

func (s *slots) alloc() (index uint32, ok bool) {
	from := &s.unused
	if len(s.quarantined) > quarantinedSlots || len(s.unused) == 0 {
		from = &s.quarantined
	}
	if len(*from) == 0 {
		return 0, false
	}
	index, *from = (*from)[0], (*from)[1:]
	return index, true
}

func (s *slots) add(index uint32) { s.unused = append(s.unused, index) }

func (s *slots) release(index uint32) { s.quarantined = append(s.quarantined, index) }
