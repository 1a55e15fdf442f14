package negotiate

import (
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// Offer returns the edge's offer on a leg, given the other leg's terms. Lines
// that the leg had before keep their places (RFC 3264 section 8). The error is a Refusal.
func Offer(terms, before []sip.Media) ([]sip.Media, error) {
	offer := make([]sip.Media, len(before))
	for i, m := range before {
		offer[i] = m.Refused()
	}
	for i, j := range match(terms, before) {
		m := terms[i]
		var used []sip.Codec
		if j != unmatched {
			used = before[j].Codecs
		}
		if Kind(m) == proxy.RTP {
			m.Codecs, m.Mux = offerCodecs(m.Codecs, used), true
		}
		switch {
		case j != unmatched:
			offer[j] = m
		case i >= len(before):
			offer = append(offer, m) // a refused line too, so that both legs count alike
		case !m.Enabled():
		case !before[i].Enabled():
			offer[i] = m
		default:
			offer = append(offer, m)
		}
	}
	return offer, needMedia(offer)
}

// Answer returns the edge's answer to a peer's offer, given the other leg's terms.
// The error is a Refusal.
func Answer(offer, terms []sip.Media) ([]sip.Media, error) {
	answer := make([]sip.Media, len(offer))
	for i, j := range match(offer, terms) {
		if answer[i] = offer[i].Refused(); j != unmatched {
			answer[i] = answerLine(offer[i], terms[j])
		}
	}
	return answer, needMedia(answer)
}

func answerLine(offered, other sip.Media) sip.Media {
	m := other
	m.Protocol, m.Direction = offered.Protocol, other.Direction|direction(offered).Reverse()
	m.Label, m.FloorID, m.Controls = offered.Label, offered.FloorID, offered.Controls
	switch Kind(offered) {
	case proxy.RTP:
		if m.Codecs, m.Mux = answerCodecs(offered.Codecs, other.Codecs), offered.Mux; m.Codecs == nil {
			return offered.Refused()
		}
	case proxy.Floor:
		for _, name := range []string{primaryParam, lockParam} {
			if offered.Parameters.Has(name) {
				m.Parameters = m.Parameters.With(name, offered.Parameters.Get(name))
			}
		}
	}
	return m
}
