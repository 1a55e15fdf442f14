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
