package tbcp

// Revoke takes the floor away.
//
//	| reason(2) | retry after(2) |
type Revoke struct {
	Reason     RevokeReason
	RetryAfter Seconds // for RevokeTooLong
}

// Type implements Message.
func (Revoke) Type() Type { return TypeRevoke }

func (m Revoke) write(w *writer) {
	w.uint16(uint16(m.Reason))
	w.uint16(uint16(m.RetryAfter))
}

func readRevoke(r *reader) Revoke {
	return Revoke{Reason: RevokeReason(r.uint16()), RetryAfter: Seconds(r.uint16())}
}

// RevokeReason says why the floor was taken away.
type RevokeReason uint16

// The reasons for Revoke.
const (
	RevokeSoleUser RevokeReason = iota + 1
	RevokeTooLong
	RevokeNoPermission
	RevokePreempted
)

var revokeNames = map[RevokeReason]string{
	RevokeSoleUser: "sole user", RevokeTooLong: "too long",
	RevokeNoPermission: "no permission", RevokePreempted: "pre-empted",
}

func (r RevokeReason) String() string { return name(revokeNames, r, "reason") }
