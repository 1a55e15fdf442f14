package negotiate

import (
	"slices"

	"github.com/pocedge/pocedge/sip"
)

// Unhold returns the edge's lines for a peer that asks for an offer. They do not
// mirror its own hold, or it could never resume (RFC 6337 section 5.3).
func Unhold(a Agreement) []sip.Media {
	lines := slices.Clone(a.Ours)
	for i, theirs := range a.Theirs {
		if theirs.Enabled() && lines[i].Enabled() && !direction(theirs).Receives() {
			lines[i].Direction = sip.SendRecv
		}
	}
	return lines
}

// SameDirections reports whether a peer has neither held nor resumed a line that stays on.
func SameDirections(before, after []sip.Media) bool {
	return slices.EqualFunc(before, after, func(b, a sip.Media) bool {
		return !b.Enabled() || !a.Enabled() || direction(b) == direction(a)
	})
}
