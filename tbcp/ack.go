package tbcp

// Ack confirms a Connect, a Disconnect or a Taken that asked for it. It names
// no call, so a late Ack cannot be told from a fresh one.
//
//	| type(5 bits) | reason(11 bits) | 2 zero bytes |
type Ack struct {
	Of     Type
	Reason AckReason // for Connect
}

const ackReasonBits = 11

// Type implements Message.
func (Ack) Type() Type { return TypeAck }

func (m Ack) write(w *writer) {
	w.outOfRange = m.Of > maxType || m.Reason>>ackReasonBits != 0
	w.uint16(uint16(m.Of)<<ackReasonBits | uint16(m.Reason))
}

func readAck(r *reader) Ack {
	word := r.uint16()
	return Ack{Of: Type(word >> ackReasonBits), Reason: AckReason(word & (1<<ackReasonBits - 1))}
}

// AckReason is a client's answer to Connect.
type AckReason uint16

// The answers to Connect.
const (
	AckAccepted AckReason = iota
	AckBusy
	AckNotAccepted
)

var ackNames = map[AckReason]string{AckAccepted: "accepted", AckBusy: "busy", AckNotAccepted: "not accepted"}

func (r AckReason) String() string { return name(ackNames, r, "reason") }
