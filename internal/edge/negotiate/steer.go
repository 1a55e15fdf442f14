package negotiate

import (
	"slices"
	"strconv"
	"strings"

	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// Steer returns the edge's lines for a session whose handset must be told what its call's
// server takes: another codec first, other AMR modes, or lower limits. It returns nil if there is nothing to tell.
func Steer(session, core Agreement) []sip.Media {
	lines := slices.Clone(session.Ours)
	for i, j := range match(session.taken(), core.taken()) {
		if j == unmatched || Kind(lines[i]) != proxy.RTP {
			continue
		}
		server := core.line(j)
		taken := server.outgoing()
		lines[i].Codecs = takenFirst(limitedCodecs(lines[i].Codecs, taken), taken)
		lines[i].Attributes = limitedPacketTime(lines[i].Attributes, number(attribute(server.theirs.Attributes, "maxptime")))
	}
	if slices.EqualFunc(lines, session.Ours, sip.Media.Equal) {
		return nil
	}
	return lines
}

// limitedCodecs returns a session's codecs within a server's limits. AMR that is changed stays on the
// line as it was too, last and under a new number. That is the original from which later calls start.
func limitedCodecs(session, taken []sip.Codec) []sip.Codec {
	codecs := slices.Clone(session)
	for i, c := range session {
		original := widest(c, session[i:])
		receiver, ok := closest(original, taken)
		if !ok || isOriginal(c, session[:i]) {
			continue
		}
		told := limited(original, receiver)
		if isAMR(c) && original == c && told != c {
			var free bool
			if original.PayloadType, free = freeType(codecs); !free {
				continue
			}
			codecs = append(codecs, original)
		}
		codecs[i].Parameters = told.Parameters
	}
	return codecs
}

func isOriginal(c sip.Codec, earlier []sip.Codec) bool {
	return isAMR(c) && slices.ContainsFunc(earlier, func(o sip.Codec) bool { return identical(c, o) && modes(c).covers(modes(o)) })
}

// originals returns a handset's codecs as they were before any call narrowed them, and
// with the fallbacks that the edge's own lines have settled.
func originals(theirs, ours []sip.Codec) (codecs []sip.Codec) {
	for _, c := range theirs {
		if original := widest(c, ours); slices.ContainsFunc(ours, func(o sip.Codec) bool { return o != original && widest(o, ours) == original }) {
			c.Parameters = original.Parameters
		}
		if agreed, ok := closest(c, ours); ok && isFallback(agreed) {
			c = withFallback(c)
		}
		if !slices.ContainsFunc(codecs, func(o sip.Codec) bool { return isAMR(c) && identical(c, o) && c.Parameters == o.Parameters }) {
			codecs = append(codecs, c)
		}
	}
	return codecs
}

// KeepOriginals adds to the answer to a handset's new offer the AMR that a call has narrowed, if
// the handset only repeats the narrowed codec. A refresh would otherwise narrow its session for good.
func KeepOriginals(answer []sip.Media, before Agreement) []sip.Media {
	answer = slices.Clone(answer)
	for i := range min(len(answer), len(before.Theirs), len(before.Ours)) {
		theirs, ours := before.Theirs[i].Codecs, before.Ours[i].Codecs
		for _, c := range answer[i].Codecs {
			original := widest(c, ours)
			_, taken := byType(answer[i].Codecs, original.PayloadType)
			if !taken && modes(original) != modes(c) && modes(widest(c, theirs)) == modes(c) {
				answer[i].Codecs = append(slices.Clip(answer[i].Codecs), original)
			}
		}
	}
	return answer
}

// takenFirst moves the codecs that a server takes to the front, unless the first real codec is one of them.
func takenFirst(codecs, taken []sip.Codec) []sip.Codec {
	var carried, rest []sip.Codec
	for _, c := range codecs {
		if _, ok := closest(c, taken); ok && !auxiliary(c) {
			carried = append(carried, c)
		} else {
			rest = append(rest, c)
		}
	}
	if len(carried) == 0 || carried[0] == codecs[slices.IndexFunc(codecs, func(c sip.Codec) bool { return !auxiliary(c) })] {
		return codecs
	}
	return slices.Concat(carried, rest)
}

func attribute(attributes []string, name string) string {
	for _, a := range attributes {
		if value, ok := strings.CutPrefix(a, name+":"); ok {
			return value
		}
	}
	return ""
}

// limitedPacketTime lowers ptime and maxptime if either invites longer packets than a receiver's limit, in milliseconds.
func limitedPacketTime(attributes []string, limit int) []string {
	usual := number(attribute(attributes, "ptime"))
	if limit <= 0 || max(usual, number(attribute(attributes, "maxptime"))) <= limit {
		return attributes
	}
	attributes = slices.DeleteFunc(slices.Clone(attributes), func(a string) bool {
		return strings.HasPrefix(a, "ptime:") || strings.HasPrefix(a, "maxptime:")
	})
	if usual > 0 {
		attributes = append(attributes, "ptime:"+strconv.Itoa(min(usual, limit)))
	}
	return append(attributes, "maxptime:"+strconv.Itoa(limit))
}

// CarriesSpeech reports whether a handset's speech has a way to the server.
func CarriesSpeech(access, core Agreement) bool {
	i := access.speechLine()
	if i == unmatched {
		return false
	}
	j := match(access.taken(), core.taken())[i]
	if j == unmatched {
		return false
	}
	server := core.line(j).outgoing()
	return slices.ContainsFunc(access.line(i).outgoing(), func(c sip.Codec) bool {
		_, taken := closest(c, server)
		return taken && !auxiliary(c)
	})
}
