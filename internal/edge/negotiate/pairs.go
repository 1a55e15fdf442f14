package negotiate

import (
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// Pairs tells the relay how to join two legs.
func Pairs(access, core Agreement) (pairs []proxy.Pair) {
	for i, j := range match(access.taken(), core.taken()) {
		if j == unmatched {
			continue
		}
		a, c := access.line(i), core.line(j)
		toAccess, toCore := a.outgoing(), c.outgoing()
		pair := proxy.Pair{Access: i, Core: j, Video: a.theirs.Type == sip.Video, ToCore: flow(a, c, toAccess, toCore), ToAccess: flow(c, a, toCore, toAccess)}
		pair.Ungated = a.theirs.IsRTP() && i != access.speechLine()
		if payloads := pair.ToCore.Payloads; len(payloads) > 0 { // reports do not say which codec they are of
			first, _ := byType(c.theirs.Codecs, payloads[0].Out)
			pair.ClockRate = first.Rate
		}
		pairs = append(pairs, pair)
	}
	return pairs
}

// Agreement is the outcome of offer and answer on one leg: line for line, the
// peer's description and the edge's.
type Agreement struct {
	Theirs, Ours []sip.Media
}

func (a Agreement) terms() []sip.Media { return Terms(a.Theirs, a.Ours) }

// taken returns lines with the roles of the terms. Usually no line was refused, and the peer's own will do.
func (a Agreement) taken() []sip.Media {
	for i := range a.Theirs {
		if Kind(a.Theirs[i]) == proxy.Off || i < len(a.Ours) && !a.Ours[i].Enabled() {
			return a.terms()
		}
	}
	return a.Theirs
}

// SpeechFloor returns the index of the agreed floor line for speech, or -1.
func (a Agreement) SpeechFloor() int { return SpeechFloor(a.taken()) }

// speechLine returns the index of the first audio line that both ends have on, or -1.
func (a Agreement) speechLine() int {
	for i, m := range a.Theirs {
		if m.Type == sip.Audio && Kind(m) != proxy.Off && i < len(a.Ours) && a.Ours[i].Enabled() {
			return i
		}
	}
	return unmatched
}

// HasSpeech reports whether the leg carries audio.
func (a Agreement) HasSpeech() bool { return a.speechLine() != unmatched }

// ControlsSpeech reports whether a floor line is for the leg's speech, by name or for want of any binding.
func (a Agreement) ControlsSpeech(floor int) bool {
	speech := a.speechLine()
	return speech != unmatched && floor < len(a.Theirs) &&
		(controls(a.Theirs[floor], a.Theirs[speech]) || floor == SpeechFloor(a.Theirs) && (len(a.Theirs[floor].Controls) == 0 || a.Theirs[speech].Label == ""))
}

type agreedLine struct{ theirs, ours *sip.Media }

func (a Agreement) line(i int) agreedLine { return agreedLine{&a.Theirs[i], &a.Ours[i]} }

// incoming returns what the peer may send. That is what the edge listed, but
// peers also send under their own numbers, and in their own packing.
func (l agreedLine) incoming(outgoing []sip.Codec) (codecs []sip.Codec) {
	for _, c := range outgoing {
		if ours, listed := byType(l.ours.Codecs, c.PayloadType); !listed || ours.SameEncoding(c) {
			codecs = append(codecs, c)
		}
	}
	for _, c := range l.ours.Codecs {
		if _, listed := byType(codecs, c.PayloadType); !listed {
			codecs = append(codecs, c)
		}
	}
	return codecs
}

// outgoing returns what the peer takes, in the modes that both descriptions have.
func (l agreedLine) outgoing() (codecs []sip.Codec) {
	for _, c := range l.theirs.Codecs {
		if ours, agreed := closest(c, l.ours.Codecs); agreed {
			codecs = append(codecs, narrowed(c, ours))
		}
	}
	return codecs
}

// flow takes the outgoing codecs of both lines too.
func flow(from, to agreedLine, returned, taken []sip.Codec) proxy.Direction {
	d := proxy.Direction{Paused: !direction(*from.theirs).Sends() || !direction(*to.theirs).Receives()}
	for _, in := range from.incoming(returned) {
		if out, ok := closest(in, taken); ok {
			d.Payloads = append(d.Payloads, proxy.Payload{
				In: in.PayloadType, Out: out.PayloadType, Repack: repacking(in, out), Modes: enforcedModes(in, out, returned, taken),
			})
		}
	}
	return d
}
