package proxy

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/pocedge/pocedge/proxy/internal/latch"
)

// LegState is all that it takes to open a leg again, in another process or on another machine.
type LegState struct {
	Side      Side        `json:"side"`
	Address   netip.Addr  `json:"address"`
	Signalled netip.Addr  `json:"signalled,omitzero"`
	Lines     []LineState `json:"lines,omitempty"`
}

// LineState is one line of a LegState.
type LineState struct {
	Kind   Kind   `json:"kind"`
	Port   uint16 `json:"port,omitempty"`
	Ports  int    `json:"ports,omitempty"` // how many; a line that is switched off keeps them
	Mux    bool   `json:"mux,omitempty"`
	OnHold bool   `json:"hold,omitempty"`
	// ByPort marks ports that other legs with the same peer address may share.
	ByPort bool        `json:"by_port,omitempty"`
	Main   StreamState `json:"main,omitzero"`
	RTCP   StreamState `json:"rtcp,omitzero"`
	// These mark a latch that is only a guess, whose SSRC opens no other stream.
	MainGuessed bool `json:"main_guessed,omitempty"`
	RTCPGuessed bool `json:"rtcp_guessed,omitempty"`
}

// StreamState is what one port knows of its peer.
type StreamState struct {
	Declared netip.AddrPort `json:"declared,omitzero"`
	Latched  netip.AddrPort `json:"latched,omitzero"`
	HasSSRC  bool           `json:"has_ssrc,omitempty"`
	SSRC     uint32         `json:"ssrc,omitempty"`
}

// State makes no system call. It is worth storing after Update and when the observer hears Latched.
func (leg *Leg) State() LegState {
	leg.mu.Lock()
	defer leg.mu.Unlock()
	state := LegState{Side: leg.side(), Address: leg.Addr()}
	if leg.signalled != (address{}) {
		state.Signalled = leg.signalled.addr()
	}
	state.Lines = slices.Grow(state.Lines, len(leg.lines))
	for _, l := range leg.lines {
		l.catchUp()
		saved := LineState{Kind: l.kind, Mux: l.mux, OnHold: l.onHold, ByPort: l.byPort, Main: l.streams[mainPort].save(), RTCP: l.streams[rtcpPort].save()}
		saved.MainGuessed, saved.RTCPGuessed = l.streams[mainPort].Confidence != latch.Proven, l.streams[rtcpPort].Confidence != latch.Proven
		if l.ports != nil {
			saved.Port, saved.Ports = l.ports.first(), len(l.ports.sockets)
		}
		state.Lines = append(state.Lines, saved)
	}
	return state
}

func (s *stream) save() StreamState {
	saved := StreamState{HasSSRC: s.HasSSRC, SSRC: s.SSRC}
	if s.declared.known() {
		saved.Declared = s.declared.addrPort()
	}
	if s.latched().known() {
		saved.Latched = s.latched().addrPort()
	}
	return saved
}

func (s StreamState) restore(guessed bool, at latch.Second) stream {
	state := latch.State{Holder: toEndpoint(s.Latched).source(), HasSSRC: s.HasSSRC, SSRC: s.SSRC}
	if guessed {
		state.Confidence = latch.Guessed
	}
	return stream{latch.Restore(state, at), toEndpoint(s.Declared)}
}

// RestoreLeg opens a leg on the address and ports that it had, even if they are outside the range by now.
// It fails with ErrNoPorts if one of them is taken. The observer may be nil.
func (r *Relay) RestoreLeg(state LegState, observer Observer) (*Leg, error) {
	p, err := r.poolOf(state)
	if err != nil {
		return nil, fmt.Errorf("proxy: cannot restore a leg: %w", err)
	}
	leg := newLeg(p, observer, len(state.Lines))
	leg.signalled = toAddress(state.Signalled)
	if err := leg.open(func(l *line, at latch.Second) error { return l.restore(state.Lines[l.index], at) }); err != nil {
		return nil, err
	}
	return leg, nil
}

func (l *line) restore(saved LineState, at latch.Second) error {
	l.kind, l.mux, l.onHold = saved.Kind, saved.Mux, saved.OnHold
	l.streams = [2]stream{saved.Main.restore(saved.MainGuessed, at), saved.RTCP.restore(saved.RTCPGuessed, at)}
	if saved.Ports == 0 {
		return nil
	}
	l.byPort, l.expected = saved.ByPort, l.canExpect() // it may have been, and must not keep the others off its ports
	return l.leg.pool.reassign(l, saved.Port, saved.Ports)
}

// Reserve keeps ports of the access side, on each of its addresses, for legs that are yet to be restored. The even
// or odd neighbour of each is kept too. New lines never open these ports, and share one only as a last resort.
// What arrives at them draws no ICMP error, even after [Relay.Restored], if the last run's kernel program is there.
//
// Call it before the first leg is opened, and with nil when the last has been restored.
func (r *Relay) Reserve(ports []uint16) {
	blocks := map[uint16]bool{}
	for _, port := range ports {
		blocks[port&^1] = true
	}
	r.allocator.mu.Lock()
	defer r.allocator.mu.Unlock()
	for _, p := range r.sides[Access].pools {
		p.reserve(blocks)
	}
	r.kernel.KeepGuards(len(blocks) > 0)
}

// poolOf checks a state as it would an offer, since a store can be damaged and the configuration can have changed.
func (r *Relay) poolOf(state LegState) (*pool, error) {
	if state.Side > Core || len(state.Lines) > maxLines {
		return nil, errors.New("its side or number of lines is impossible")
	}
	pools := r.sides[state.Side].pools
	i := slices.IndexFunc(pools, func(p *pool) bool { return p.address == plain(state.Address) })
	if i < 0 {
		return nil, fmt.Errorf("%v is not a media address of the %v side", state.Address, state.Side)
	}
	for index, l := range state.Lines {
		if !l.possible() {
			return nil, &AddressError{index, "its kind and ports do not agree"}
		}
		for _, peer := range []netip.AddrPort{l.Main.Declared, l.RTCP.Declared, l.Main.Latched, l.RTCP.Latched} {
			if peer.Port() == 0 {
				continue
			}
			if cause := pools[i].whyForbidden(netip.AddrPortFrom(toAddress(peer.Addr()).addr(), peer.Port())); cause != "" {
				return nil, &AddressError{index, cause}
			}
		}
	}
	return pools[i], nil
}

func (l LineState) possible() bool {
	switch {
	case l.Kind > Datagram, l.Kind != Off && l.Ports != l.Kind.ports():
		return false
	case l.Ports == 0:
		return true
	}
	return l.Port != 0 && (l.Ports == 1 || l.Ports == 2 && l.Port%2 == 0)
}
