package negotiate

import (
	"slices"

	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// Parameters of a floor line.
const (
	primaryParam  = "poc_sess_priority"
	lockParam     = "poc_lock"
	grantedParam  = "tb_granted"
	priorityParam = "tb_priority"
)

// Preferences returns whether a handset's lines make their call primary, and lock it.
func Preferences(lines []sip.Media) (primary, locked bool) {
	for _, m := range lines {
		if Kind(m) == proxy.Floor {
			primary = primary || m.Parameters.Get(primaryParam) == "1"
			locked = locked || m.Parameters.Get(lockParam) == "1"
		}
	}
	return primary, locked
}

// SessionAnswer answers a handset's offer for a pre-established session. No
// controlling server is known yet, so every codec is taken, in the form that no server can refuse.
// The error is a Refusal.
func SessionAnswer(offer []sip.Media) ([]sip.Media, error) {
	if err := sessionCarries(offer, speech, speechFloor); err != nil {
		return nil, err
	}
	terms := SessionTerms(offer, nil)
	for i, m := range terms {
		terms[i].Codecs = slices.Clone(m.Codecs)
		for j, c := range m.Codecs {
			terms[i].Codecs[j] = withFallback(c)
		}
		hasFloor := slices.ContainsFunc(offer, func(floor sip.Media) bool { return Kind(floor) == proxy.Floor && controls(floor, m) })
		if terms[i].Direction = sip.SendRecv; opaque(m) || m.Type == sip.Video && !hasFloor {
			terms[i] = m.Refused()
		}
	}
	return Answer(offer, terms)
}

// SessionTerms is Terms for a pre-established session. Its handset sees no SDP
// for a call, so a grant has to come as a floor message.
func SessionTerms(theirs, ours []sip.Media) []sip.Media {
	terms := Terms(theirs, ours)
	for i := range terms {
		terms[i].Parameters = terms[i].Parameters.Without(grantedParam)
		if i < len(ours) {
			terms[i].Codecs = originals(terms[i].Codecs, ours[i].Codecs)
		}
	}
	return terms
}

// AnswerFromSession answers a controlling server's offer with the terms that a
// pre-established session already has. The error is a Refusal.
func AnswerFromSession(offer, terms []sip.Media) ([]sip.Media, error) {
	needed := []role{speech}
	if slices.ContainsFunc(offer, func(m sip.Media) bool { return Kind(m) == proxy.Datagram }) {
		needed = append(needed, speechFloor)
	}
	if err := sessionCarries(offer, needed...); err != nil {
		return nil, err
	}
	answer, err := Answer(offer, terms)
	for i, m := range answer {
		if Kind(m) == proxy.Floor {
			answer[i].Parameters = sharedFloorParams(offer[i].Parameters, m.Parameters)
		}
	}
	if err == nil {
		err = NeedSpeech(answer)
	}
	return answer, err
}

// NeedSpeech refuses lines that leave a pre-established session's call without audio.
func NeedSpeech(lines []sip.Media) error {
	if !slices.Contains(roles(lines), speech) {
		return sip.Refuse(sip.StatusNotAcceptableHere, "no audio codec in common with the pre-established session")
	}
	return nil
}

// sharedFloorParams keeps the options that both ends have, at the lower value.
func sharedFloorParams(offered, handset sip.Params) (shared sip.Params) {
	get := func(p sip.Params, name string) string {
		if name == priorityParam && !p.Has(name) {
			name = "priority" // as some handsets spell it
		}
		return p.Get(name)
	}
	for _, name := range []string{"queuing", priorityParam, "timestamp", "multimedia"} {
		if value := min(get(offered, name), get(handset, name)); value != "" { // single digits
			shared = shared.With(name, value)
		}
	}
	return shared
}

// sessionCarries explains why an offer lacks a line that a pre-established session needs.
func sessionCarries(offer []sip.Media, needed ...role) error {
	offered := roles(offer)
	instead := func(kind proxy.Kind) int {
		return slices.IndexFunc(offered, func(r role) bool { return r.kind == kind })
	}
	for _, need := range needed {
		switch {
		case slices.Contains(offered, need):
		case need == speech && instead(proxy.SecureRTP) >= 0:
			return sip.Refuse(sip.StatusNotAcceptableHere, "a pre-established session cannot carry SRTP")
		case need == speech:
			return sip.Refuse(sip.StatusNotAcceptableHere, "a pre-established session needs an RTP audio line with a codec")
		case instead(proxy.Datagram) >= 0:
			return sip.Refuse(sip.StatusNotAcceptableHere, "a pre-established session needs the floor protocol TBCP, not %s", offered[instead(proxy.Datagram)].format)
		default:
			return sip.Refuse(sip.StatusNotAcceptableHere, "a pre-established session needs a floor: m=application PORT udp TBCP")
		}
	}
	return nil
}
