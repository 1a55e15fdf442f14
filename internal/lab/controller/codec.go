package controller

import (
	"slices"

	"github.com/pocedge/pocedge/internal/lab/audio"
	"github.com/pocedge/pocedge/sip"
)

// sameCodec also tells AMR's two packings apart, since payloads pass unchanged.
func sameCodec(a, b sip.Codec) bool {
	octetAligned := func(c sip.Codec) bool { return c.Params().Get("octet-align") == "1" }
	return a.SameEncoding(b) && octetAligned(a) == octetAligned(b)
}

func findCodec(codecs []sip.Codec, like sip.Codec) (sip.Codec, bool) {
	return first(codecs, func(c sip.Codec) bool { return sameCodec(c, like) })
}

// common keeps those of codecs, in their order and numbering, that others has too.
func common(codecs, others []sip.Codec) []sip.Codec {
	return slices.DeleteFunc(slices.Clone(codecs), func(c sip.Codec) bool {
		_, shared := findCodec(others, c)
		return !shared
	})
}

// mainCodec is the one that a peer with this list is expected to send.
func mainCodec(codecs []sip.Codec) (sip.Codec, bool) {
	return first(codecs, func(c sip.Codec) bool { return !auxiliary(c) })
}

func auxiliary(c sip.Codec) bool { return c.Is("telephone-event") || c.Is("CN") }

func first(codecs []sip.Codec, match func(sip.Codec) bool) (sip.Codec, bool) {
	if i := slices.IndexFunc(codecs, match); i >= 0 {
		return codecs[i], true
	}
	return sip.Codec{}, false
}

const (
	// quietLevel is a mean amplitude of about -44 dBFS: above line noise, below speech.
	quietLevel = 200
	// maxSilenceFrame is above the silence frames of AMR, G.729 and Opus, and below their speech.
	maxSilenceFrame = 8
)

// silent reports whether a payload holds no speech. A plain phone sends all the
// time, and would otherwise keep the floor.
func silent(codec sip.Codec, payload []byte) bool {
	law := audio.Law(codec.Name)
	if law != audio.ALaw && law != audio.MuLaw {
		return auxiliary(codec) || len(payload) <= maxSilenceFrame
	}
	sum := 0
	for _, sample := range law.Decode(payload) {
		sum += max(int(sample), -int(sample))
	}
	return sum <= quietLevel*len(payload)
}
