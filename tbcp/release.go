package tbcp

// Release gives the floor back, or withdraws a queued Request.
//
//	| last sequence number(2) |I| 15 zero bits |
type Release struct {
	LastSequence   uint16 // of the burst's last RTP packet
	IgnoreSequence bool   // LastSequence is not valid
}

const ignoreSequenceBit = 0x8000

// Type implements Message.
func (Release) Type() Type { return TypeRelease }

func (m Release) write(w *writer) {
	w.uint16(m.LastSequence)
	if m.IgnoreSequence {
		w.uint16(ignoreSequenceBit)
	}
}

func readRelease(r *reader) Release {
	return Release{LastSequence: r.uint16(), IgnoreSequence: r.uint16()&ignoreSequenceBit != 0}
}

// Idle says that nobody has the floor. It has no body.
type Idle struct{}

// Type implements Message.
func (Idle) Type() Type { return TypeIdle }

func (Idle) write(*writer) {}
