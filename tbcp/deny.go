package tbcp

// Deny refuses a Request.
//
//	| reason(1) | n | phrase | fill |
type Deny struct {
	Reason DenyReason
	Phrase string
}

// Type implements Message.
func (Deny) Type() Type { return TypeDeny }

func (m Deny) write(w *writer) {
	w.uint8(uint8(m.Reason))
	w.text(m.Phrase)
}

func readDeny(r *reader) Deny {
	return Deny{Reason: DenyReason(r.uint8()), Phrase: string(r.value())}
}

// DenyReason says why the floor was refused.
type DenyReason uint8

// The reasons for Deny. DenyNoReceiver belongs to MBCP: nobody else takes that medium.
const (
	DenyTaken DenyReason = iota + 1
	DenyServerFault
	DenySoleParticipant
	DenyRetryAfter
	DenyListenOnly
	DenyNoReceiver
)

var denyNames = map[DenyReason]string{
	DenyTaken: "taken", DenyServerFault: "server fault", DenySoleParticipant: "sole participant",
	DenyRetryAfter: "retry-after", DenyListenOnly: "listen only", DenyNoReceiver: "no receiver",
}

func (r DenyReason) String() string { return name(denyNames, r, "reason") }
