package negotiate

import (
	"cmp"
	"slices"
	"strings"

	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

const (
	firstDynamicType = 96
	lastDynamicType  = 127
)

func isAMR(c sip.Codec) bool { return c.Is("AMR") || c.Is("AMR-WB") }

// auxiliary codecs are no use without a real one beside them.
func auxiliary(c sip.Codec) bool { return c.Is("telephone-event") || c.Is("CN") }

// amrFormat is the layout of an AMR payload (RFC 4867 section 8.1).
type amrFormat struct {
	octetAligned, crc, sorted bool
	interleaving              string // its depth, or empty
}

func formatOf(c sip.Codec) amrFormat {
	if c.Parameters == "" || !isAMR(c) {
		return amrFormat{}
	}
	p := sip.Params(c.Parameters) // reading needs no tidying
	f := amrFormat{crc: p.Get("crc") == "1", sorted: p.Get("robust-sorting") == "1"}
	if p.Has("interleaving") {
		f.interleaving = cmp.Or(p.Get("interleaving"), "1")
	}
	f.octetAligned = p.Get("octet-align") == "1" || !f.plain()
	return f
}

// plain payloads can be repacked.
func (f amrFormat) plain() bool { return !f.crc && !f.sorted && f.interleaving == "" }

// identical codecs need only their payload type changed.
func identical(a, b sip.Codec) bool {
	return compatible(a, b) && (a.Parameters == b.Parameters || formatOf(a) == formatOf(b))
}

// compatible codecs carry the same frames, perhaps packed differently.
func compatible(a, b sip.Codec) bool {
	switch {
	case !a.SameEncoding(b):
		return false
	case a.Is("H264"):
		return sameH264(a, b)
	case a.Is("G7221"): // RFC 5577
		return a.Params().Get("bitrate") == b.Params().Get("bitrate")
	case !isAMR(a):
		return true
	}
	if a.Parameters == b.Parameters {
		return modes(a) != 0
	}
	from, to := formatOf(a), formatOf(b)
	return modes(a)&modes(b) != 0 && (from == to || from.plain() && to.plain())
}

// closest returns the candidate that takes c with the least work.
func closest(c sip.Codec, candidates []sip.Codec) (sip.Codec, bool) {
	for _, fits := range []func(sip.Codec) bool{
		func(o sip.Codec) bool {
			return o.PayloadType == c.PayloadType && identical(c, o) && (o.Parameters == c.Parameters || modes(o) == modes(c))
		},
		func(o sip.Codec) bool { return identical(c, o) && o.Parameters == c.Parameters },
		func(o sip.Codec) bool { return identical(c, o) && modes(o) == modes(c) },
		func(o sip.Codec) bool { return identical(c, o) && modes(o).covers(modes(c)) },
		func(o sip.Codec) bool { return o.PayloadType == c.PayloadType && identical(c, o) },
		func(o sip.Codec) bool { return identical(c, o) },
		func(o sip.Codec) bool { return compatible(c, o) },
	} {
		if i := slices.IndexFunc(candidates, fits); i >= 0 {
			return candidates[i], true
		}
	}
	return sip.Codec{}, false
}

func byType(codecs []sip.Codec, payloadType uint8) (sip.Codec, bool) {
	if i := slices.IndexFunc(codecs, func(c sip.Codec) bool { return c.PayloadType == payloadType }); i >= 0 {
		return codecs[i], true
	}
	return sip.Codec{}, false
}

func repacked(c sip.Codec) sip.Codec {
	if formatOf(c).octetAligned {
		return withParams(c, c.Params().Without("octet-align"))
	}
	return withParams(c, c.Params().With("octet-align", "1"))
}

func withParams(c sip.Codec, params sip.Params) sip.Codec {
	c.Parameters = strings.TrimPrefix(string(params), ";")
	return c
}

func repacking(from, to sip.Codec) proxy.Repack {
	toOctets, wide := formatOf(to).octetAligned, from.Is("AMR-WB")
	switch {
	case formatOf(from) == formatOf(to):
		return proxy.NoRepack
	case wide && toOctets:
		return proxy.AMRWBToOctetAligned
	case wide:
		return proxy.AMRWBToBandwidthEfficient
	case toOctets:
		return proxy.AMRToOctetAligned
	}
	return proxy.AMRToBandwidthEfficient
}

// offerCodecs returns the wanted codecs and, after them, AMR in the other
// packing. A number that the leg has used keeps its meaning (RFC 3264 8.3.2).
func offerCodecs(wanted, used []sip.Codec) (offer []sip.Codec) {
	all := slices.Clone(wanted)
	for _, c := range wanted {
		if !isAMR(c) || !formatOf(c).plain() {
			continue
		}
		if twin := repacked(c); !slices.ContainsFunc(all, func(o sip.Codec) bool { return identical(twin, o) }) {
			all = append(all, twin)
		}
	}
	for _, c := range all {
		if earlier, ok := closest(c, used); ok && identical(c, earlier) {
			c.PayloadType = earlier.PayloadType
		}
		earlier, wasUsed := byType(used, c.PayloadType)
		if _, taken := byType(offer, c.PayloadType); taken || wasUsed && !identical(c, earlier) {
			var free bool
			if c.PayloadType, free = freeType(slices.Concat(offer, used, wanted)); !free {
				continue
			}
		}
		offer = append(offer, c)
	}
	return offer
}

func freeType(taken []sip.Codec) (uint8, bool) {
	for payloadType := uint8(firstDynamicType); payloadType <= lastDynamicType; payloadType++ {
		if _, found := byType(taken, payloadType); !found {
			return payloadType, true
		}
	}
	return 0, false
}

// answerCodecs returns the offered codecs that the other leg takes, in its order
// of preference and with its parameters, or none if no real codec is among them.
func answerCodecs(offered, other []sip.Codec) (answer []sip.Codec) {
	for _, theirs := range other {
		c, ok := closest(theirs, offered)
		if _, repeated := byType(answer, c.PayloadType); !ok || repeated {
			continue
		}
		if !identical(c, theirs) {
			theirs = repacked(theirs)
		}
		if set := c.Params().Get(modeSetParam); isAMR(c) && set != "" { // an answer may not alter it
			theirs = withParams(theirs, theirs.Params().With(modeSetParam, set))
		}
		if isFallback(c) && !isFallback(theirs) {
			theirs = withFallback(theirs)
		}
		c.Parameters = theirs.Parameters
		answer = append(answer, c)
	}
	if !slices.ContainsFunc(answer, func(c sip.Codec) bool { return !auxiliary(c) }) {
		return nil
	}
	return answer
}
