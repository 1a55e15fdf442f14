package negotiate

import (
	"slices"

	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// Reorder returns the edge's lines for a session, with the codecs that its call
// carries ahead of the others. It returns nil if each line begins with one already.
func Reorder(session, core Agreement) (lines []sip.Media) {
	for _, pair := range Pairs(session, core) {
		var carried, rest []sip.Codec
		codecs := session.Ours[pair.Access].Codecs
		for _, c := range codecs {
			if !auxiliary(c) && slices.ContainsFunc(pair.ToCore.Payloads, func(p proxy.Payload) bool { return p.In == c.PayloadType }) {
				carried = append(carried, c)
			} else {
				rest = append(rest, c)
			}
		}
		if len(carried) == 0 || carried[0] == codecs[slices.IndexFunc(codecs, func(c sip.Codec) bool { return !auxiliary(c) })] {
			continue
		}
		if lines == nil {
			lines = slices.Clone(session.Ours)
		}
		lines[pair.Access].Codecs = slices.Concat(carried, rest)
	}
	return lines
}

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
