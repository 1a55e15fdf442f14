package rig

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"strings"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"

	"github.com/pocedge/pocedge/internal/lab/bench/crowd"
	"github.com/pocedge/pocedge/internal/lab/bench/traffic"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// flow is the way from the i-th call's server to its handset, which have the same port.
func flow(i int, port uint16, in, out netip.AddrPort) traffic.Flow {
	return traffic.Flow{
		In:  traffic.Path{From: netip.AddrPortFrom(Server(i), port), To: in},
		Out: traffic.Path{From: out, To: netip.AddrPortFrom(Handset(i), port)},
	}
}

// User returns the name of the i-th handset's user.
func User(i int) sip.URI { return sip.NewURI(userName(i), "poc.example") }

// userName is a different number for each i, in no order, since subscribers do not arrive sorted.
func userName(i int) string {
	n := uint32(i) * 0x9E3779B1 // odd factors and the shift can all be undone
	n = (n ^ n>>15) * 0x2C1B3C6D
	return fmt.Sprintf("user%010d", n)
}

// Group is whom handsets call, and who calls them.
const Group = "sip:crew@poc.example"

// SessionTimer is a handset's undertaking to refresh its session. That falls due only after the longest benchmark has ended.
const SessionTimer = "Supported: timer\r\nSession-Expires: 7200;refresher=uac\r\n"

// OpenSession gives the i-th handset a pre-established session.
func OpenSession(ctx context.Context, handsets *crowd.Party, i int) (*crowd.Dialog, error) {
	return handsets.Invite(ctx, Handset(i), EdgeAccess, User(i), Factory, SessionTimer)
}

// CallHandset has a server call the i-th handset in its session, and returns how long Connect took.
func CallHandset(ctx context.Context, handsets, servers *crowd.Party, i int) (call *crowd.Dialog, delay time.Duration, err error) {
	delay, err = handsets.Time(ctx, Handset(i), tbcp.TypeConnect, func() error {
		call, err = servers.Invite(ctx, Server(i), EdgeCore, Group, User(i), "")
		return err
	})
	return call, delay, err
}

// CallThroughEdge connects a call to each of count handsets, and returns the flows toward them.
func (r *Rig) CallThroughEdge(ctx context.Context, count int) (media, floor []traffic.Flow, _ error) {
	handsets, servers, err := r.Parties()
	if err != nil {
		return nil, nil, err
	}
	media, floor = make([]traffic.Flow, count), make([]traffic.Flow, count)
	return media, floor, crowd.Each(ctx, count, func(ctx context.Context, i int) error {
		session, err := OpenSession(ctx, handsets, i)
		if err != nil {
			return err
		}
		call, _, err := CallHandset(ctx, handsets, servers, i)
		if err == nil {
			media[i], floor[i] = flow(i, MediaPort, call.Media, session.Media), flow(i, FloorPort, call.Floor, session.Floor)
		}
		return err
	})
}

// StartRedirect passes every frame from the core side to the access side, unread. No forwarder can do less.
func (r *Rig) StartRedirect(count int) ([]traffic.Flow, error) {
	egress, err := r.Edge.Netlink().LinkByName(accessDevice)
	if err != nil {
		return nil, err
	}
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.XDP, Instructions: asm.Instructions{
		asm.Mov.Imm(asm.R1, int32(egress.Attrs().Index)), asm.Mov.Imm(asm.R2, 0), asm.FnRedirect.Call(), asm.Return(),
	}})
	if err != nil {
		return nil, err
	}
	defer program.Close()
	flows := make([]traffic.Flow, count)
	for i := range flows {
		flows[i] = flow(i, MediaPort, netip.AddrPortFrom(Handset(i), MediaPort), netip.AddrPortFrom(Server(i), MediaPort))
	}
	return flows, onDevice(r.Edge, r.ingress, func(device *net.Interface) error {
		attached, err := link.AttachXDP(link.XDPOptions{Program: program, Interface: device.Index, Flags: link.XDPDriverMode})
		if err == nil {
			r.Defer(attached.Close)
		}
		return err
	})
}

// Only a flow's first packet meets these rules; connection tracking translates the rest.
const natRules = `table ip relay {
	map handsets { type inet_service : ipv4_addr . inet_service; elements = { %s } }
	map ports { type ipv4_addr : ipv4_addr . inet_service; elements = { %s } }
	chain in { type nat hook prerouting priority dstnat; dnat ip to udp dport map @handsets; }
	chain out { type nat hook postrouting priority srcnat; meta l4proto udp snat ip to ip daddr map @ports; }
}
`

// StartNftables relays with DNAT and SNAT, as a kernel module would.
func (r *Rig) StartNftables(ctx context.Context, count int) ([]traffic.Flow, error) {
	nft, err := find("nft", "nftables")
	if err != nil {
		return nil, err
	}
	flows := make([]traffic.Flow, count)
	var destinations, sources []string
	for i := range flows {
		port := uint16(10000 + 2*i)
		flows[i] = flow(i, MediaPort, netip.AddrPortFrom(EdgeCore.Addr(), port), netip.AddrPortFrom(EdgeAccess.Addr(), port))
		destinations = append(destinations, fmt.Sprintf("%d : %s . %d", port, Handset(i), MediaPort))
		sources = append(sources, fmt.Sprintf("%s : %s . %d", Handset(i), EdgeAccess.Addr(), port))
	}
	rules, err := r.write("relay.nft", fmt.Sprintf(natRules, strings.Join(destinations, ",\n"), strings.Join(sources, ",\n")))
	if err != nil {
		return nil, err
	}
	p, err := r.start(r.Edge, "nft", exec.Command(nft, "-f", rules))
	if err != nil {
		return nil, err
	}
	if err := p.wait(ctx); err != nil {
		return nil, err
	}
	return flows, errors.Join(
		r.Edge.Sysctl("net.ipv4.ip_forward", "1"),
		r.Edge.Sysctl("net.ipv4.ip_early_demux", "0"),             // it looks for a socket, and there is none
		r.Edge.Sysctl("net.netfilter.nf_conntrack_checksum", "0"), // a network card would have verified it
		r.Edge.Sysctl("net.netfilter.nf_conntrack_udp_timeout", "3600"),
	)
}
