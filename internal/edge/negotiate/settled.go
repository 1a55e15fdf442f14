package negotiate

import "github.com/pocedge/pocedge/sip"

// Settled returns a peer's terms with only the codecs that the edge's own lines have too.
func Settled(a Agreement) []sip.Media {
	terms := a.terms()
	for i := range min(len(terms), len(a.Ours)) {
		if terms[i].Enabled() && !opaque(terms[i]) {
			terms[i].Codecs = a.line(i).outgoing()
		}
	}
	return terms
}
