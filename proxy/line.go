package proxy

import (
	"cmp"
	"fmt"
	"math"
	"net/netip"
)

const maxLines = 64

// Kind is what a media line carries.
type Kind uint8

// The kinds.
const (
	Off       Kind = iota
	RTP            // with RTCP
	SecureRTP      // SRTP and SRTCP, relayed untouched
	Floor          // TBCP, on one port
	Datagram       // another floor protocol on one port, relayed untouched
)

// ports is how many consecutive ports a line of this kind takes.
func (k Kind) ports() int {
	switch k {
	case Off:
		return 0
	case RTP, SecureRTP:
		return 2
	}
	return 1
}

func (k Kind) carriesRTP() bool { return k.ports() == 2 }

// Line is one m= line of a leg, as its peer described it.
type Line struct {
	Kind Kind
	Peer netip.AddrPort // zero or unspecified while unknown, and on hold; nothing is sent then
	RTCP netip.AddrPort // zero means the port after Peer's; equal to Peer means Mux
	Mux  bool           // RTCP shares the RTP port (RFC 5761)
}

// peers returns where the line's packets go, with zero for an end that is unknown or not used.
func (l Line) peers() (peer, rtcp netip.AddrPort) {
	if l.Kind == Off || toAddress(l.Peer.Addr()) == (address{}) || l.Peer.Port() == 0 {
		return peer, rtcp
	}
	peer = netip.AddrPortFrom(plain(l.Peer.Addr()), l.Peer.Port())
	if !l.Kind.carriesRTP() || l.Mux || l.RTCP.Port() == 0 && peer.Port() == math.MaxUint16 {
		return peer, rtcp
	}
	host := cmp.Or(toAddress(l.RTCP.Addr()), toAddress(peer.Addr()))
	return peer, netip.AddrPortFrom(host.addr(), cmp.Or(l.RTCP.Port(), peer.Port()+1))
}

// AddressError refuses a line. Cause names no address, so it can be shown to either side.
type AddressError struct {
	Line  int
	Cause string
}

func (e *AddressError) Error() string { return fmt.Sprintf("media line %d: %s", e.Line+1, e.Cause) }

// Check returns the *AddressError, if any, that OpenLeg would give for these lines.
func (r *Relay) Check(on Side, lines []Line) error {
	s := r.sides[on]
	_, err := s.poolsFor(LegConfig{Lines: lines})
	return err
}

// poolsFor returns the pools that can serve a leg.
func (s *side) poolsFor(config LegConfig) ([]*pool, error) {
	family := s.familyFor(config)
	var err error = &AddressError{Cause: "the edge has no IPv4 media address on this side"}
	if family == IPv6 {
		err = &AddressError{Cause: "the edge has no IPv6 media address on this side"}
	}
	var pools []*pool
	for _, p := range s.poolsOf(family, config.Near) {
		if refusal := p.check(config.Lines); refusal != nil {
			err = refusal
		} else {
			pools = append(pools, p)
		}
	}
	if len(pools) == 0 {
		return nil, err
	}
	return pools, nil
}

func (p *pool) check(lines []Line) error {
	if len(lines) > maxLines {
		return &AddressError{maxLines, fmt.Sprintf("there are more than %d media lines", maxLines)}
	}
	for i, l := range lines {
		if l.Kind > Datagram {
			return &AddressError{i, "the kind of media is unknown"}
		}
		peer, rtcp := l.peers()
		if cause := cmp.Or(p.whyForbidden(peer), p.whyForbidden(rtcp)); cause != "" {
			return &AddressError{i, cause}
		}
	}
	return nil
}

// whyForbidden says why the pool's sockets must not send to a peer.
func (p *pool) whyForbidden(peer netip.AddrPort) string {
	switch host := peer.Addr(); {
	case !peer.IsValid():
		return ""
	case familyOf(host) != familyOf(p.address):
		return "the media address is not of the leg's IP version"
	case host.IsMulticast():
		return "the media address is multicast"
	case host.IsLinkLocalUnicast():
		return "the media address is link-local"
	case host.IsLoopback() && !p.address.IsLoopback():
		return "the media address is loopback"
	case !host.IsLoopback() && !host.IsGlobalUnicast():
		return "the media address is broadcast"
	case p.side.relay.isOwnPort(peer):
		return "the media address is one of the edge's own ports"
	}
	return ""
}
