package tbcp

// UnknownSSRC stands in Taken for a talker whose SSRC the server has not seen.
const UnknownSSRC uint32 = 0xFFFFFFFF

// Taken tells a client that another has the floor.
//
//	| talker's SSRC(4) |
//	| 1 | n | URI | 2 | n | name | fill |
//	| 100 | 2 | participants(2) |      optional
type Taken struct {
	AckWanted    bool
	SSRC         uint32
	URI, Name    string
	Participants uint16 // 0 is unknown and leaves the item out
}

// Type implements Message.
func (m Taken) Type() Type {
	if m.AckWanted {
		return TypeTakenAckWanted
	}
	return TypeTaken
}

func (m Taken) write(w *writer) {
	w.uint32(m.SSRC)
	w.textItem(itemURI, m.URI)
	w.textItem(itemName, m.Name) // even when empty: Wireshark skips fill only after a name
	w.fill()
	if m.Participants != 0 {
		w.numberItem(itemParticipants, m.Participants)
	}
}

func readTaken(r *reader, ackWanted bool) Taken {
	m := Taken{AckWanted: ackWanted, SSRC: r.uint32()}
	for code, value := range r.items() {
		switch code {
		case itemURI:
			m.URI = string(value)
		case itemName:
			m.Name = string(value)
		case itemParticipants:
			m.Participants = uint16(r.number(value, 2))
		}
	}
	return m
}
