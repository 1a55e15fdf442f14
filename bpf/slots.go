package bpf

// restingSlots is how many slots are given back before the first of them is used again.
const restingSlots = 1024

// slots hands out the indexes of an array. A slot that was given back rests, as a packet in flight may
// still be using it, but no longer than that: slots that lie close together share the CPU's page translations.
type slots struct {
	unused, resting []uint32 // oldest first
}

func (s *slots) take() (index uint32, ok bool) {
	from := &s.unused
	if len(s.resting) > restingSlots || len(s.unused) == 0 {
		from = &s.resting
	}
	if len(*from) == 0 {
		return 0, false
	}
	index, *from = (*from)[0], (*from)[1:]
	return index, true
}

func (s *slots) add(index uint32) { s.unused = append(s.unused, index) }

func (s *slots) give(index uint32) { s.resting = append(s.resting, index) }
