package tbcp

// Granted gives the floor to the client that receives it.
//
//	| 101 | 2 | stop talking(2) |
//	| 100 | 2 | participants(2) |      optional
type Granted struct {
	StopTalking  Seconds // T2; 0 is unknown and 65535 unlimited
	Participants uint16  // 0 is unknown and leaves the item out
}

// Seconds is a duration as TBCP carries it.
type Seconds uint16

// Type implements Message.
func (Granted) Type() Type { return TypeGranted }

func (m Granted) write(w *writer) {
	w.numberItem(itemStopTalking, uint16(m.StopTalking))
	if m.Participants != 0 {
		w.numberItem(itemParticipants, m.Participants)
	}
}

func readGranted(r *reader) (m Granted) {
	for code, value := range r.items() {
		switch code {
		case itemStopTalking:
			m.StopTalking = Seconds(r.number(value, 2))
		case itemParticipants:
			m.Participants = uint16(r.number(value, 2))
		}
	}
	return m
}
