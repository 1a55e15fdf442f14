// Package rig builds the networks of the benchmarks and runs the programs that are measured.
//
//	handsets 10.64.0.0/10 ── 192.0.2.0/24 ── edge ── 198.51.100.0/24 ── servers 10.128.0.0/24
package rig

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/pocedge/pocedge/internal/lab/bench/crowd"
	"github.com/pocedge/pocedge/internal/lab/netlab"
)

// The ports of handsets and servers. The edge takes SIP at the same port.
const (
	SIPPort   = 5060
	MediaPort = 40000
	FloorPort = 40002
)

// Where the edge takes SIP, and the two hosts next to it.
var (
	EdgeAccess = netip.AddrPortFrom(netip.MustParseAddr("192.0.2.1"), SIPPort)
	EdgeCore   = netip.AddrPortFrom(netip.MustParseAddr("198.51.100.1"), SIPPort)
	AccessHost = netip.MustParseAddr("192.0.2.2")
	CoreHost   = netip.MustParseAddr("198.51.100.2")
)

var (
	handsetNetwork = netip.MustParsePrefix("10.64.0.0/10")
	serverNetwork  = netip.MustParsePrefix("10.128.0.0/24")
)

// Handset returns the address of the i-th handset, which is its own.
func Handset(i int) netip.Addr {
	return netip.AddrFrom4([4]byte{10, byte(64 + i>>16), byte(i >> 8), byte(i)})
}

func handsetIndex(address netip.Addr) int {
	return int(binary.BigEndian.Uint32(address.AsSlice()) - binary.BigEndian.Uint32(Handset(0).AsSlice()))
}

// Server returns the address of the controlling server of the i-th call.
func Server(i int) netip.Addr { return netip.AddrFrom4([4]byte{10, 128, 0, byte(1 + i%250)}) }

// The devices. The edge's toward the core has a name of its own in each rig, see ingress.
const (
	accessDevice = "access"
	hostDevice   = "uplink"
)

// Rig is three hosts, of which the middle one has a core to itself.
type Rig struct {
	Access, Edge, Core *netlab.Namespace

	core      int
	ingress   string // names a kernel thread, which is found among those of the whole machine
	directory string
	processes []*Process // those that are measured
	threads   []int
	closers   []func() error
}

// New builds a rig whose edge runs on core.
func New(core int) (*Rig, error) {
	r, err := newHosts(core)
	if err != nil {
		return nil, err
	}
	if err := errors.Join(
		r.connect(accessDevice, EdgeAccess.Addr(), r.Access, AccessHost, handsetNetwork),
		r.connect(r.ingress, EdgeCore.Addr(), r.Core, CoreHost, serverNetwork),
	); err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

// newHosts returns a rig without its cables.
func newHosts(core int) (_ *Rig, err error) {
	r := &Rig{core: core, ingress: fmt.Sprintf("in%06x", rand.IntN(1<<24))}
	defer func() {
		if err != nil {
			r.Close()
		}
	}()
	for _, host := range []**netlab.Namespace{&r.Access, &r.Edge, &r.Core} {
		if *host, err = r.newHost(); err != nil {
			return nil, err
		}
	}
	if r.directory, err = os.MkdirTemp("", "pocedge-bench-"); err != nil {
		return nil, err
	}
	r.Defer(func() error { return os.RemoveAll(r.directory) })
	return r, nil
}

func (r *Rig) newHost() (*netlab.Namespace, error) {
	host, err := netlab.New()
	if err != nil {
		return nil, fmt.Errorf("the benchmark needs root: %w", err)
	}
	r.Defer(func() error { host.Close(); return nil })
	return host, nil
}

// connect joins a host to the edge, and has it answer for a whole network.
func (r *Rig) connect(device string, own netip.Addr, host *netlab.Namespace, address netip.Addr, network netip.Prefix) error {
	if err := netlab.Join(
		netlab.End{Namespace: r.Edge, Device: device, Addresses: []netip.Prefix{netip.PrefixFrom(own, 24)}},
		netlab.End{Namespace: host, Device: hostDevice, Addresses: []netip.Prefix{netip.PrefixFrom(address, 24)}},
	); err != nil {
		return err
	}
	return errors.Join(r.Edge.AddRoute(network, address), answerFor(host, network))
}

func answerFor(host *netlab.Namespace, network netip.Prefix) error {
	const loopback = 1
	return host.Netlink().RouteAdd(&netlink.Route{
		Dst:       &net.IPNet{IP: network.Addr().AsSlice(), Mask: net.CIDRMask(network.Bits(), 32)},
		LinkIndex: loopback, Type: unix.RTN_LOCAL, Table: unix.RT_TABLE_LOCAL, Scope: netlink.SCOPE_HOST,
	})
}

// Parties opens the sockets of the handsets and of the servers.
func (r *Rig) Parties() (handsets, servers *crowd.Party, err error) {
	return r.parties(func() (*crowd.Party, error) {
		return crowd.Listen(netip.AddrPortFrom(netip.IPv4Unspecified(), SIPPort), MediaPort, FloorPort)
	})
}

func (r *Rig) parties(listen func() (*crowd.Party, error)) (handsets, servers *crowd.Party, err error) {
	open := func(host *netlab.Namespace, party **crowd.Party) error {
		return host.Do(func() (err error) {
			if *party, err = listen(); err == nil {
				r.Defer((*party).Close)
			}
			return err
		})
	}
	err = errors.Join(open(r.Access, &handsets), open(r.Core, &servers))
	return handsets, servers, err
}

// Defer adds to what Close does.
func (r *Rig) Defer(f func() error) { r.closers = append(r.closers, f) }

// Close ends the rig's processes and removes its files. The kernel removes the rest.
// It does nothing to a nil or closed rig.
func (r *Rig) Close() {
	if r == nil {
		return
	}
	for _, f := range slices.Backward(r.closers) {
		_ = f() // a failure leaves nothing that outlives this process
	}
	r.closers = nil
}

// mount returns a new file system that is mounted nowhere, and ends with its last descriptor.
// It belongs to the network namespace of the calling thread.
func mount(kind string) (*os.File, error) {
	config, err := unix.Fsopen(kind, unix.FSOPEN_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("mount %s: %w", kind, err)
	}
	defer unix.Close(config)
	root := -1
	if err = unix.FsconfigCreate(config); err == nil {
		root, err = unix.Fsmount(config, unix.FSMOUNT_CLOEXEC, 0)
	}
	if err != nil {
		return nil, fmt.Errorf("mount %s: %w", kind, err)
	}
	return os.NewFile(uintptr(root), kind), nil
}
