package bpf

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
)

// Path is the two ends of a UDP stream.
type Path struct{ Local, Remote netip.AddrPort }

// Rule says what the kernel does with a flow's packets.
type Rule struct {
	In, Out  Path
	Payloads []Payload
	Modes    map[uint8]Modes // by the type that packets arrive with
	Repacked []uint8         // types that go up as with Repack, while the others do not
	DSCP     uint8
	Opaque   bool     // SRTP: every payload type passes, and no byte of the packet changes
	Repack   bool     // user space rewrites the payload, so what passes the gate goes up
	Video    bool     // the marker bit is not set on resuming
	Capture  *Capture // nil for none
}

// Flow is one direction of one RTP stream.
type Flow struct {
	forwarder *Forwarder
	index     uint32
	state     *State

	// Guarded by forwarder.mu.
	closed   bool
	position int32       // in route.flows
	rule     forwardRule // without its next hop
	route    *route      // nil unless a rule is in the kernel
}

// NewFlow returns the flow that an earlier run left under this id, still running, or else one that has
// no rule yet. An id is not 0, and names one open flow. It fails when Config.MaxFlows are open.
func (f *Forwarder) NewFlow(id uint64) (*Flow, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case f.closed:
		return nil, net.ErrClosed
	case id == 0:
		return nil, errors.New("bpf: a flow needs an id")
	}
	f.confirmInherited()
	fl := f.orphans.adopt(id)
	if fl == nil {
		index, ok := f.states.take(id)
		if !ok {
			return nil, errors.New("bpf: the flow table is full")
		}
		fl = f.flowAt(index)
	}
	f.states.lent++
	return fl, nil
}

func (f *Forwarder) flowAt(index uint32) *Flow {
	return &Flow{forwarder: f, index: index, state: &f.states.all[index]}
}

// State returns the memory that the kernel updates for the flow. It is valid until the flow is closed.
func (fl *Flow) State() *State { return fl.state }

// Set installs or replaces the flow's rule, and has its next hop resolved. After an error the flow has no rule.
func (fl *Flow) Set(rule Rule) error {
	unresolved, err := fl.set(rule)
	if unresolved != nil {
		fl.forwarder.refreshInTime(unresolved)
	}
	return err
}

// set returns the new rule's route if that has no next hop yet.
func (fl *Flow) set(rule Rule) (unresolved *route, err error) {
	f := fl.forwarder
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed || fl.closed {
		return nil, net.ErrClosed
	}
	if !rule.In.complete() || !rule.Out.complete() {
		fl.remove()
		return nil, errors.New("bpf: a path needs two addresses of one family, and two ports")
	}

	encoded := rule.encode(fl.index)
	if fl.route != nil && encoded == fl.rule {
		return nil, nil
	}
	if encoded.Key != fl.rule.Key {
		fl.remove()
	}
	if orphan := f.orphans.byKey[encoded.Key]; orphan != nil {
		orphan.remove()
	}
	fl.rule = encoded
	if err := fl.install(f.routeTo(fl.routeKey())); err != nil {
		return nil, fmt.Errorf("bpf: installing a rule: %w", err)
	}
	if fl.route.nextHop == (nextHop{}) {
		unresolved = fl.route
	}
	return unresolved, nil
}

func (fl *Flow) routeKey() routeKey {
	return routeKey{hostAddress(fl.rule.Key.Local), hostAddress(fl.rule.Source), hostAddress(fl.rule.Destination)}
}

func (fl *Flow) install(r *route) error {
	f := fl.forwarder
	if fl.route != nil {
		f.rules.replace(fl.rule.through(r.nextHop))
	} else if err := f.rules.add(fl.rule.through(r.nextHop)); err != nil {
		f.noteIfUnused(r)
		return err
	}
	fl.follow(r)
	return nil
}

// follow moves the flow to a route, or to none, and keeps the counts of flows right.
func (fl *Flow) follow(r *route) {
	f, old := fl.forwarder, fl.route
	if old != nil {
		last := len(old.flows) - 1
		old.flows[last].position, old.flows[fl.position] = fl.position, old.flows[last]
		old.flows[last], old.flows = nil, old.flows[:last]
		f.count(old, -1)
	}
	if fl.route = r; r != nil {
		fl.position, r.flows = int32(len(r.flows)), append(r.flows, fl)
		f.count(r, 1)
	}
	if old != nil {
		f.noteIfUnused(old)
	}
}

// Clear takes the rule out of the kernel, and keeps the state.
func (fl *Flow) Clear() {
	fl.forwarder.mu.Lock()
	defer fl.forwarder.mu.Unlock()
	if !fl.closed {
		fl.remove()
	}
}

// Close takes the rule out of the kernel, and gives the state back.
func (fl *Flow) Close() { fl.end(true) }

// Leave lets go of the flow, which goes on running for the next run to adopt.
func (fl *Flow) Leave() { fl.end(false) }

func (fl *Flow) end(remove bool) {
	f := fl.forwarder
	f.mu.Lock()
	defer f.mu.Unlock()
	if fl.closed {
		return
	}
	if remove && !f.closed {
		fl.remove()
		f.states.give(fl.index)
	}
	fl.closed = true
	if f.states.lent--; f.closed && f.states.lent == 0 {
		f.states.unmap()
	}
}

func (fl *Flow) remove() {
	f := fl.forwarder
	if fl.route == nil || f.closed {
		return
	}
	f.rules.remove(fl.rule.Key)
	delete(f.orphans.byKey, fl.rule.Key)
	fl.follow(nil)
}

func (p Path) complete() bool {
	usable := func(end netip.AddrPort) bool {
		return end.IsValid() && !end.Addr().Unmap().IsUnspecified() && end.Port() != 0
	}
	return usable(p.Local) && usable(p.Remote) && p.Local.Addr().Unmap().Is4() == p.Remote.Addr().Unmap().Is4()
}

func (p Path) key() forwardKey {
	return forwardKey{
		Local: wireAddress(p.Local.Addr()), LocalPort: wirePort(p.Local),
		Remote: wireAddress(p.Remote.Addr()), RemotePort: wirePort(p.Remote),
	}
}

func (r Rule) encode(state uint32) forwardRule {
	rule := forwardRule{
		Key:    r.In.key(),
		Source: wireAddress(r.Out.Local.Addr()), SourcePort: wirePort(r.Out.Local),
		Destination: wireAddress(r.Out.Remote.Addr()), DestinationPort: wirePort(r.Out.Remote),
		State: state,
		Tos:   r.DSCP << 2,
	}
	if r.Capture != nil {
		rule.Capture = r.Capture.tag
	}
	rule.Flags = uint8(flagIf(r.Out.Remote.Addr().Unmap().Is6(), forwardRuleFlagRULE_IPV6) | flagIf(r.Opaque, forwardRuleFlagRULE_OPAQUE) |
		flagIf(r.Repack, forwardRuleFlagRULE_REPACK) | flagIf(r.Video, forwardRuleFlagRULE_VIDEO))
	rule.setPayloads(r)
	return rule
}

func (r forwardRule) through(h nextHop) forwardRule {
	r.Ifindex, r.Mtu, r.Vlan, r.Macs = h.ifindex, h.mtu, h.vlan, h.macs
	return r
}

func wireAddress(host netip.Addr) (words [4]uint32) {
	address := host.As16()
	for i := range words {
		words[i] = binary.NativeEndian.Uint32(address[4*i:])
	}
	return words
}

func hostAddress(words [4]uint32) netip.Addr {
	var address [16]byte
	for i, word := range words {
		binary.NativeEndian.PutUint32(address[4*i:], word)
	}
	return netip.AddrFrom16(address).Unmap()
}

func (k forwardKey) path() Path {
	end := func(address [4]uint32, port uint16) netip.AddrPort {
		return netip.AddrPortFrom(hostAddress(address), binary.BigEndian.Uint16(binary.NativeEndian.AppendUint16(nil, port)))
	}
	return Path{end(k.Local, k.LocalPort), end(k.Remote, k.RemotePort)}
}

func wirePort(end netip.AddrPort) uint16 {
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, end.Port()))
}
