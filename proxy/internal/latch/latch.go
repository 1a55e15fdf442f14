// Package latch decides which source holds one stream of a peer that may be behind NAT (RFC 7362).
// It does no I/O: an offer or a packet and the time go in, and a verdict comes out.
//
// The caller hands it only packets from addresses that signalling named. Of those, a packet from
// another source than the holder takes the stream by the first of these rules that fits:
//
//  1. It comes from the SDP's own address and port: always.
//  2. It comes from the source that lost the stream within [Late]: never.
//  3. It comes from the source that lost the stream by rule 6 or 7, and so was there after all.
//  4. It carries the peer's SSRC.
//  5. Nobody holds the stream.
//  6. It follows an offer or answer within [Window], and the holder has not been heard since.
//  7. Its source has kept sending for [Patience], and the holder has not been heard meanwhile.
//     On a leg that never showed an SSRC, that much silence is enough.
//
// No refused packet prolongs a refusal. So a peer that alone sends to the stream, from one place and
// at least every k seconds, holds it less than Patience + k after its first packet.
package latch

import "net/netip"

// Second is a reading of a clock that only goes forward, or the time between two.
type Second uint32

// The machine's times.
const (
	Late     Second = 3  // how long packets from a place may go on arriving after the peer left it
	Window   Second = 10 // how long the peer may take to show up after an offer or answer
	Patience Second = 40 // outlasts one lost keep-alive at the 15 s of RFC 6263
)

// Source is an address and port, at half the size of netip's. The zero value is none.
type Source struct {
	Address [16]byte
	Port    uint16
}

func (s Source) known() bool { return s.Port != 0 }

// These are behind a NAT as the private ranges are: a carrier's (RFC 6598), and that of 464XLAT (RFC 7335).
var carrierNAT, clat = netip.MustParsePrefix("100.64.0.0/10"), netip.MustParsePrefix("192.0.0.0/29")

func (s Source) private() bool {
	a := netip.AddrFrom16(s.Address).Unmap()
	return a.IsPrivate() || carrierNAT.Contains(a) || clat.Contains(a)
}

// Packet is what the machine needs to know of a datagram.
type Packet struct {
	From     Source
	At       Second
	HasSSRC  bool
	SSRC     uint32
	Declared bool // From is what the SDP says

	legHasSSRC, provenSSRC bool // see Consult
}

// Verdict is what becomes of a packet.
type Verdict uint8

// The verdicts.
const (
	Refused Verdict = iota
	Stale           // refused, since its source has just lost the stream
	Passed          // relayed, but its source does not hold the stream
	Held            // its source holds the stream
	Taken           // its source holds the stream from now on
)

// Confidence is how sure it is that the holder is the peer, and not a neighbour behind the same NAT.
type Confidence uint8

// The levels of confidence.
const (
	Proven      Confidence = iota // so its SSRC opens the leg's other streams too
	Guessed                       // it has shown nothing of the peer's
	Provisional                   // guessed, and in the place of another that may still be there
)

// State is the part of a latch that is worth storing.
type State struct {
	SSRC       uint32 // the holder's latest
	Holder     Source
	HasSSRC    bool
	Confidence Confidence
}

// Latch is one stream's machine. The zero value has no holder.
type Latch struct {
	State
	former    Source
	contender uint16 // the port that has been sending since the holder was last heard, if any

	silentSince, lateUntil, openUntil Second
}

// Restore returns a latch that takes its holder to have been heard just now.
func Restore(s State, at Second) Latch { return Latch{State: s, silentSince: at} }

// Consult adds what a stream of the packet's leg knows. Each is asked, the packet's own too,
// because a listener shows its SSRC only in RTCP and floor messages.
func (p *Packet) Consult(l *Latch) {
	p.legHasSSRC = p.legHasSSRC || l.HasSSRC
	p.provenSSRC = p.provenSSRC || p.HasSSRC && l.HasSSRC && l.SSRC == p.SSRC && l.Confidence == Proven
}

// Recognises reports whether a packet carries the peer's SSRC.
func (l *Latch) Recognises(p Packet) bool {
	return p.HasSSRC && (p.provenSSRC || l.HasSSRC && l.SSRC == p.SSRC)
}

// Awaits reports whether an offer or answer has just told of a place that nothing has come from yet.
func (l *Latch) Awaits(at Second) bool {
	return at < l.openUntil && (!l.Holder.known() || l.mayBeLeaving(at))
}

// mayBeLeaving is true just after a changed SDP, when the holder's packets do not yet show that it stays.
func (l *Latch) mayBeLeaving(at Second) bool { return at < l.lateUntil && !l.former.known() }

// Offer applies an offer or answer, given what the SDP said before and says now.
func (l *Latch) Offer(before, after Source, at Second) {
	l.openUntil = at + Window
	if after == before || after == l.Holder || !before.known() {
		return
	}
	l.former, l.lateUntil = Source{}, at+Late
	switch {
	case !l.Holder.known():
		l.former = before
	case !l.survives(before, after):
		l.Release(at)
	}
}

// survives reports whether the holder is still a better place to send to than a changed SDP,
// which from behind NAT says nothing of where packets come from.
func (l *Latch) survives(before, after Source) bool {
	sameHost := after.Address == before.Address || after.Address == l.Holder.Address
	translated := !l.Holder.private() || l.Holder.Address != before.Address
	return l.Holder != before && sameHost || after.private() && translated
}

// Release leaves the stream without a holder.
func (l *Latch) Release(at Second) {
	l.former, l.lateUntil, l.Holder = l.Holder, at+Late, Source{}
	l.Confidence = min(l.Confidence, Guessed)
}

// Receive judges a packet from a named address.
func (l *Latch) Receive(p Packet) Verdict {
	vacant, open := !l.Holder.known(), p.At < l.openUntil
	switch {
	case p.From == l.Holder:
		l.hear(p)
		if !l.mayBeLeaving(p.At) {
			l.openUntil = 0
		}
		return Held
	case p.Declared:
		l.take(p, Proven)
	case p.From == l.former && p.At < l.lateUntil:
		if vacant || l.Recognises(p) {
			return Passed
		}
		l.Contend(p)
		return Stale
	case p.From == l.former && l.Confidence == Provisional:
		l.HasSSRC = false // the holder may have taught it
		l.take(p, Guessed)
	case l.Recognises(p) && l.Confidence == Provisional && !p.provenSSRC:
		l.Holder = p.From // and the source that may yet return is not forgotten
		l.hear(p)
	case l.Recognises(p):
		l.take(p, l.Confidence)
	case vacant && open && !p.legHasSSRC:
		l.take(p, Proven) // the first to follow an offer is all that there is to know of the peer
	case vacant:
		l.take(p, Guessed)
	case open, l.abandoned(p), l.Contend(p):
		l.take(p, Provisional)
	default:
		return Refused
	}
	return Taken
}

// abandoned lets silence alone free the stream, on a leg that has no SSRC by which its peer could do better.
func (l *Latch) abandoned(p Packet) bool { return !p.legHasSSRC && p.At >= l.silentSince+Patience }

// Contend notes a packet that has no other claim, and reports whether its source has outlasted the holder.
// Silence alone shows nothing, since an idle handset need not send at all.
func (l *Latch) Contend(p Packet) bool {
	if l.contender != p.From.Port {
		l.contender, l.silentSince = p.From.Port, p.At
	}
	return p.At >= l.silentSince+Patience
}

func (l *Latch) take(p Packet, confidence Confidence) {
	if l.Holder.known() {
		l.Release(p.At)
		// Whoever had to make way for the SDP's endpoint may have taught the SSRC.
		l.HasSSRC = l.HasSSRC && !p.Declared
	}
	l.Holder, l.Confidence, l.openUntil = p.From, confidence, 0
	l.hear(p)
}

// hear notes a packet from the holder. A new SSRC there is only a new talker.
func (l *Latch) hear(p Packet) {
	l.contender, l.silentSince = 0, p.At
	if p.Declared || p.provenSSRC {
		l.Confidence = Proven
	}
	if p.HasSSRC {
		l.SSRC, l.HasSSRC = p.SSRC, true
	}
}
