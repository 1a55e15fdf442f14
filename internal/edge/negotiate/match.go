package negotiate

import (
	"slices"

	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

const unmatched = -1

// role is what a line is for. Lines of two legs are joined if their roles are equal.
type role struct {
	kind   proxy.Kind
	medium sip.MediaType // of a floor, the medium that it controls
	format string        // of an unknown floor protocol
}

var (
	speech      = role{kind: proxy.RTP, medium: sip.Audio}
	speechFloor = role{kind: proxy.Floor, medium: sip.Audio}
)

func roles(lines []sip.Media) []role {
	all := make([]role, len(lines))
	for i, m := range lines {
		switch kind := Kind(m); kind {
		case proxy.RTP, proxy.SecureRTP:
			all[i] = role{kind: kind, medium: m.Type}
		case proxy.Floor:
			all[i] = role{kind: kind, medium: controlled(m, lines)}
		case proxy.Datagram:
			all[i] = role{kind: kind, format: m.Format}
		}
	}
	return all
}

// controlled returns the medium of a floor. One that is bound to nothing, as in
// plain TBCP, or to speech among other media, is the speech floor.
func controlled(floor sip.Media, lines []sip.Media) sip.MediaType {
	medium := sip.Audio
	for _, m := range lines {
		if controls(floor, m) {
			if medium = m.Type; medium == sip.Audio {
				break
			}
		}
	}
	return medium
}

func controls(floor, m sip.Media) bool {
	return m.Label != "" && slices.Contains(floor.Controls, m.Label)
}

// SpeechFloor returns the index of the line that controls speech, which is the first audio, or -1.
func SpeechFloor(lines []sip.Media) int {
	all := roles(lines)
	if audio := slices.IndexFunc(all, func(r role) bool { return r.medium == sip.Audio && r != speechFloor }); audio >= 0 {
		if floor := slices.IndexFunc(lines, func(m sip.Media) bool { return Kind(m) == proxy.Floor && controls(m, lines[audio]) }); floor >= 0 {
			return floor
		}
	}
	return slices.Index(all, speechFloor)
}

// match returns for each line of a the index of its counterpart in b. Lines in
// the same position are preferred, which keeps two of a kind apart.
func match(a, b []sip.Media) []int {
	wanted, free := roles(a), roles(b)
	matches := slices.Repeat([]int{unmatched}, len(a))
	for _, samePosition := range []bool{true, false} {
		for i, r := range wanted {
			j := slices.Index(free, r)
			if samePosition {
				if j = i; i >= len(free) || free[i] != r {
					continue
				}
			}
			if r.kind != proxy.Off && matches[i] == unmatched && j != unmatched {
				matches[i], free[j] = j, role{}
			}
		}
	}
	return matches
}

// Align returns a peer's answer with one line for each line of the edge's offer,
// in the offer's order and with its labels. Some phones drop the lines they do
// not know, or reorder them. The error is a Refusal.
func Align(offer, answer []sip.Media) ([]sip.Media, error) {
	aligned, rest := make([]sip.Media, len(offer)), slices.Clone(answer)
	for i, offered := range offer {
		aligned[i] = offered.Refused()
		j := slices.IndexFunc(rest, func(m sip.Media) bool {
			return m.Type == offered.Type && (Kind(m) == Kind(offered) || Kind(m) == proxy.Off)
		})
		if j < 0 {
			continue
		}
		if m := rest[j]; Kind(m) != proxy.Off && (!m.IsRTP() || len(answerCodecs(offered.Codecs, m.Codecs)) > 0) {
			m.Label, m.FloorID, m.Controls = offered.Label, offered.FloorID, offered.Controls
			aligned[i] = m
		}
		rest = slices.Delete(rest, j, j+1)
	}
	return aligned, needMedia(aligned)
}

func needMedia(lines []sip.Media) error {
	if !slices.ContainsFunc(lines, func(m sip.Media) bool { return Kind(m) == proxy.RTP || Kind(m) == proxy.SecureRTP }) {
		return sip.Refuse(sip.StatusNotAcceptableHere, "no audio or video line with a codec in common")
	}
	return nil
}
