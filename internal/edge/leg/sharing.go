package leg

import (
	"slices"

	"github.com/pocedge/pocedge/internal/edge/negotiate"
	"github.com/pocedge/pocedge/sip"
)

const sharedAnswers = 32 // kinds of handset

// shareAnswer saves a sixth of an idle session's memory. But for their ports,
// the answers to handsets of one kind are equal, so their sessions hold one
// copy, and the ports are put back by Placed whenever it is sent or stored.
func (l *Machine) shareAnswer() {
	if l.Role != PreEstablished {
		return
	}
	lines, s := slices.Clone(l.Ours.Media), l.Side
	for i, m := range lines {
		if m.Enabled() {
			lines[i].Addr = negotiate.StandIn
		}
	}
	i := slices.IndexFunc(s.answers, func(known []sip.Media) bool { return slices.EqualFunc(known, lines, sip.Media.Equal) })
	if i < 0 {
		s.answers = append(s.answers[max(0, len(s.answers)-sharedAnswers+1):], lines)
		i = len(s.answers) - 1
	}
	l.Ours.Media = s.answers[i]
}
