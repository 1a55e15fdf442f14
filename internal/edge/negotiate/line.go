// Package negotiate works out what each leg of a call is offered and answered,
// and how media is mapped between the legs. It does no I/O.
//
// The lines that it returns for the edge's own descriptions have a stand-in for
// an address, which the edge replaces with the leg's ports.
package negotiate

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// StandIn marks a line as enabled, and keeps the peer's address from reaching the other side.
var StandIn = netip.AddrPortFrom(netip.IPv4Unspecified(), 9)

// Kind says how the relay treats a line. Media that it cannot carry is Off.
func Kind(m sip.Media) proxy.Kind {
	switch {
	case !m.Enabled() || !m.Addr.IsValid():
		return proxy.Off
	case m.IsFloor():
		return proxy.Floor
	case m.Type == sip.Application && m.Protocol == sip.ProtocolUDP:
		return proxy.Datagram
	case m.Type != sip.Audio && m.Type != sip.Video || len(m.Codecs) == 0:
		return proxy.Off
	case m.IsSecure():
		return proxy.SecureRTP
	}
	return proxy.RTP
}

// Lines describes a peer's lines to the relay, given the edge's own for the same leg.
func Lines(theirs, ours []sip.Media) []proxy.Line {
	lines := make([]proxy.Line, len(ours))
	for i, our := range ours {
		lines[i].Kind = Kind(our)
		if i >= len(theirs) || Kind(theirs[i]) == proxy.Off || lines[i].Kind == proxy.Off {
			continue // offered, and the peer is not known yet
		}
		their := theirs[i]
		lines[i].Peer = their.Addr
		if lines[i].Mux = their.Mux && our.Mux; !lines[i].Mux {
			lines[i].RTCP = their.RTCP
		}
	}
	return lines
}

// direction counts the hold of RFC 2543, an unspecified address, as not receiving.
func direction(m sip.Media) sip.Direction {
	if m.Addr.Addr().IsUnspecified() && m.Addr != StandIn {
		return m.Direction | sip.SendOnly
	}
	return m.Direction
}

func opaque(m sip.Media) bool { return Kind(m) == proxy.SecureRTP || Kind(m) == proxy.Datagram }

// HasOpaque reports whether the ends negotiate some line between themselves:
// SRTP, or a floor protocol that the edge does not know.
func HasOpaque(lines []sip.Media) bool { return slices.ContainsFunc(lines, opaque) }

var (
	// portable attributes stay true when the edge renumbers payload types and closes gaps.
	portable = []string{"ptime", "maxptime", "framerate", "content", "orient", "lang"}
	// revealing attributes name a host, or assume a direct path to it.
	revealing = []string{
		"candidate", "remote-candidates", "end-of-candidates", "ice-ufrag", "ice-pwd", "ice-options", "ice-lite",
		"altc", "alt", "source-filter", "ssrc", "ssrc-group", "bundle-only",
	}
)

// restate returns a line as the edge may repeat it on another leg.
func restate(m sip.Media) sip.Media {
	if Kind(m) == proxy.Off {
		return m.Refused()
	}
	isOpaque := opaque(m)
	m.Direction, m.Addr, m.RTCP = direction(m), StandIn, netip.AddrPort{}
	if !isOpaque && slices.ContainsFunc(m.Codecs, isAMR) { // whose modes RED would hide, and which has redundancy of its own
		m.Codecs = slices.DeleteFunc(slices.Clone(m.Codecs), func(c sip.Codec) bool { return c.Is("red") })
	}
	m.Attributes = slices.DeleteFunc(slices.Clone(m.Attributes), func(attribute string) bool {
		name, _, _ := strings.Cut(attribute, ":")
		if isOpaque {
			return slices.Contains(revealing, name)
		}
		return !slices.Contains(portable, name) && !strings.HasPrefix(attribute, "rtcp-fb:*")
	})
	return m
}

// Terms returns what a peer asked for, without its addresses, on the lines that the edge took.
func Terms(theirs, ours []sip.Media) []sip.Media {
	terms := make([]sip.Media, len(theirs))
	for i, m := range theirs {
		if i < len(ours) && !ours[i].Enabled() {
			m = m.Refused()
		}
		terms[i] = restate(m)
		terms[i].Parameters = m.Parameters.Without(primaryParam, lockParam) // these end at the edge
		if !opaque(m) {
			terms[i].Mux = false // each leg settles this alone
		}
	}
	return terms
}

// SameTerms reports whether a peer's new lines differ only in what concerns its own leg.
func SameTerms(before, after []sip.Media) bool {
	return slices.EqualFunc(Terms(before, nil), Terms(after, nil), sip.Media.Equal)
}
