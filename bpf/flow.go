package bpf

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/cilium/ebpf"
)

// Path is the two ends of a UDP stream.
type Path struct{ Local, Remote netip.AddrPort }

// Payload maps an RTP payload type to the one that the other leg uses.
type Payload struct{ In, Out uint8 }

// Rule says what the kernel does with a flow's packets.
type Rule struct {
	In, Out  Path
	Payloads []Payload
	DSCP     uint8
	Opaque   bool // SRTP: every payload type passes, and no byte of the packet changes
	Repack   bool // user space rewrites the payload, so what passes the gate goes up
	Video    bool // the marker bit is not set on resuming
}

// Flow is one direction of one RTP stream.
type Flow struct {
	forwarder *Forwarder
	index     uint32
	state     *State

	// Guarded by forwarder.mu.
	closed bool
	key    forwardKey
	rule   forwardRule
	route  *route // nil unless a rule is in the kernel
}

// NewFlow returns a flow that has no rule yet. It fails when Config.MaxFlows are open.
func (f *Forwarder) NewFlow() (*Flow, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed {
		return nil, net.ErrClosed
	}
	index, ok := f.states.take()
	if !ok {
		return nil, errors.New("bpf: the flow table is full")
	}
	return &Flow{forwarder: f, index: index, state: &f.states.all[index]}, nil
}

// State returns the memory that the kernel updates for the flow. It is valid until the flow is closed.
func (fl *Flow) State() *State { return fl.state }

// Set installs or replaces the flow's rule, and has its next hop resolved. After an error the flow has no rule.
func (fl *Flow) Set(rule Rule) error {
	f := fl.forwarder
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed || fl.closed {
		return net.ErrClosed
	}
	if !rule.In.complete() || !rule.Out.complete() {
		fl.remove()
		return errors.New("bpf: a path needs two addresses of one family, and two ports")
	}

	key, value := rule.In.key(), rule.encode(fl.index)
	way := routeKey{rule.Out.Local.Addr().Unmap(), rule.Out.Remote.Addr().Unmap()}
	if key != fl.key {
		fl.remove()
	}
	if fl.route != nil && value == fl.rule {
		return nil
	}
	fl.key, fl.rule = key, value
	if err := fl.install(f.routeTo(way)); err != nil {
		return fmt.Errorf("bpf: installing a rule: %w", err)
	}
	return nil
}

func (fl *Flow) install(r *route) error {
	f, old := fl.forwarder, fl.route
	if old == nil {
		// Another flow's rule for the same path is never overwritten.
		if err := f.objects.Rules.Update(&fl.key, fl.rule.through(r.hop), ebpf.UpdateNoExist); err != nil {
			f.forgetIfUnused(r)
			return err
		}
		fl.route, r.flows[fl] = r, struct{}{}
		f.installed++
		return nil
	}
	delete(old.flows, fl)
	fl.route, r.flows[fl] = r, struct{}{}
	f.forgetIfUnused(old)
	err := fl.write()
	if err != nil {
		fl.remove()
	}
	return err
}

func (fl *Flow) write() error {
	return fl.forwarder.objects.Rules.Update(&fl.key, fl.rule.through(fl.route.hop), ebpf.UpdateExist)
}

// Clear takes the rule out of the kernel, and keeps the state.
func (fl *Flow) Clear() {
	fl.forwarder.mu.Lock()
	defer fl.forwarder.mu.Unlock()
	fl.remove()
}

// Close takes the rule out of the kernel, and gives the state back.
func (fl *Flow) Close() {
	f := fl.forwarder
	f.mu.Lock()
	defer f.mu.Unlock()
	if fl.closed {
		return
	}
	fl.closed = true
	fl.remove()
	f.states.give(fl.index)
	if f.closed {
		f.states.unmapIfIdle()
	}
}

func (fl *Flow) remove() {
	f := fl.forwarder
	if fl.route == nil {
		return
	}
	_ = f.objects.Rules.Delete(&fl.key) // fails only if the rule or the whole map is gone already
	delete(fl.route.flows, fl)
	f.forgetIfUnused(fl.route)
	fl.route = nil
	f.installed--
}

func (p Path) complete() bool {
	usable := func(end netip.AddrPort) bool {
		return end.IsValid() && !end.Addr().Unmap().IsUnspecified() && end.Port() != 0
	}
	return usable(p.Local) && usable(p.Remote) && p.Local.Addr().Unmap().Is4() == p.Remote.Addr().Unmap().Is4()
}

func (p Path) key() forwardKey {
	return forwardKey{
		Local: wireAddress(p.Local), LocalPort: wirePort(p.Local),
		Remote: wireAddress(p.Remote), RemotePort: wirePort(p.Remote),
	}
}

func (r Rule) encode(state uint32) forwardRule {
	rule := forwardRule{
		Source: wireAddress(r.Out.Local), SourcePort: wirePort(r.Out.Local),
		Destination: wireAddress(r.Out.Remote), DestinationPort: wirePort(r.Out.Remote),
		State: state,
		Tos:   r.DSCP << 2,
	}
	flag := func(f forwardRuleFlag, set bool) {
		if set {
			rule.Flags |= uint8(f)
		}
	}
	flag(forwardRuleFlagRULE_IPV6, r.Out.Remote.Addr().Unmap().Is6())
	flag(forwardRuleFlagRULE_OPAQUE, r.Opaque)
	flag(forwardRuleFlagRULE_REPACK, r.Repack)
	flag(forwardRuleFlagRULE_VIDEO, r.Video)
	flag(forwardRuleFlagRULE_MORE_PAYLOADS, len(r.Payloads) > len(rule.Payloads))
	rule.PayloadCount = uint8(min(len(r.Payloads), len(rule.Payloads)))
	for i, p := range r.Payloads[:rule.PayloadCount] {
		rule.Payloads[i].In, rule.Payloads[i].Out = p.In, p.Out
	}
	return rule
}

func (r forwardRule) through(h hop) *forwardRule {
	r.Ifindex, r.Mtu, r.Vlan, r.Macs = h.ifindex, h.mtu, h.vlan, h.macs
	return &r
}

func wireAddress(end netip.AddrPort) (words [4]uint32) {
	address := end.Addr().As16()
	for i := range words {
		words[i] = binary.NativeEndian.Uint32(address[4*i:])
	}
	return words
}

func wirePort(end netip.AddrPort) uint16 {
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, end.Port()))
}
