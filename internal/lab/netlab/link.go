package netlab

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// End is one end of a cable.
type End struct {
	Namespace *Namespace
	Device    string
	Addresses []netip.Prefix // the address with its network's length, as in 192.0.2.1/24
	Bridge    string         // if set, the device becomes a port of this bridge
	GRO       bool           // see SetGRO
}

// Join connects two namespaces by a veth pair, with checksum offload on as the
// kernel leaves it. The first packet sent after it returns gets through.
func Join(a, b End) error {
	attrs := netlink.NewLinkAttrs()
	attrs.Name = a.Device
	veth := netlink.NewVeth(attrs)
	veth.PeerName = b.Device
	veth.PeerNamespace = netlink.NsFd(b.Namespace.handle)
	if err := a.Namespace.netlink.LinkAdd(veth); err != nil {
		return fmt.Errorf("join %s to %s: %w", a.Device, b.Device, err)
	}
	for _, step := range []func(End) error{End.configure, End.awaitReady, End.offload} {
		for _, end := range []End{a, b} {
			if err := step(end); err != nil {
				return fmt.Errorf("set up %s: %w", end.Device, err)
			}
		}
	}
	return nil
}

// AddBridge makes a switch without addresses, for the Bridge of an End.
func (ns *Namespace) AddBridge(name string) error {
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.Flags = name, net.FlagUp
	snooping := false // it would lose neighbour solicitations until it has learnt the groups
	if err := ns.netlink.LinkAdd(&netlink.Bridge{LinkAttrs: attrs, MulticastSnooping: &snooping}); err != nil {
		return fmt.Errorf("add bridge %s: %w", name, err)
	}
	return nil
}

// AddAddress gives a connected device one more address, usable on return.
func (ns *Namespace) AddAddress(device string, address netip.Prefix) error {
	end := End{Namespace: ns, Device: device, Addresses: []netip.Prefix{address}}
	err := end.configure()
	if err == nil {
		err = end.awaitReady()
	}
	if err != nil {
		return fmt.Errorf("add %s to %s: %w", address, device, err)
	}
	return nil
}

// AddRoute sends a network's traffic through a gateway, replacing any such route.
func (ns *Namespace) AddRoute(to netip.Prefix, via netip.Addr) error {
	if err := ns.netlink.RouteReplace(&netlink.Route{Dst: ipNet(to.Masked()), Gw: via.AsSlice()}); err != nil {
		return fmt.Errorf("route %s via %s: %w", to, via, err)
	}
	return nil
}

// SetGRO switches generic receive offload. A frame that XDP redirects into a
// veth is lost unless the far end has it on.
func (ns *Namespace) SetGRO(device string, on bool) error {
	value := struct{ command, data uint32 }{command: unix.ETHTOOL_SGRO}
	if on {
		value.data = 1
	}
	request := struct {
		name [unix.IFNAMSIZ]byte
		data unsafe.Pointer
		_    [16]byte // the rest of struct ifreq's union
	}{data: unsafe.Pointer(&value)}
	copy(request.name[:unix.IFNAMSIZ-1], device)
	return ns.Do(func() error {
		fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
			return fmt.Errorf("switch GRO on %s: %w", device, errno)
		}
		return nil
	})
}

func (e End) configure() error {
	nl := e.Namespace.netlink
	link, err := nl.LinkByName(e.Device)
	if err != nil {
		return err
	}
	if e.Bridge != "" {
		bridge, err := nl.LinkByName(e.Bridge)
		if err != nil {
			return fmt.Errorf("bridge %s: %w", e.Bridge, err)
		}
		if err := nl.LinkSetMaster(link, bridge); err != nil {
			return err
		}
	}
	for _, address := range e.Addresses {
		if err := nl.AddrAdd(link, &netlink.Addr{IPNet: ipNet(address), Flags: unix.IFA_F_NODAD}); err != nil {
			return fmt.Errorf("address %s: %w", address, err)
		}
	}
	return nl.LinkSetUp(link)
}

// offload comes last, since the other end learns that it may send XDP frames only if this one is up.
func (e End) offload() error {
	if !e.GRO {
		return nil
	}
	return e.Namespace.SetGRO(e.Device, true)
}

// awaitReady waits for what the kernel finishes in the background after a link
// comes up: its queue, its bridge port and its IPv6 addresses.
func (e End) awaitReady() error {
	const patience = 30 * time.Second
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		if ready, err := e.ready(); ready || err != nil {
			return err
		}
	}
	return fmt.Errorf("not up after %s", patience)
}

func (e End) ready() (bool, error) {
	link, err := e.Namespace.netlink.LinkByName(e.Device)
	if err != nil {
		return false, err
	}
	if link.Attrs().Flags&net.FlagLoopback == 0 && link.Attrs().OperState != netlink.OperUp {
		return false, nil
	}
	addresses, err := e.Namespace.netlink.AddrList(link, netlink.FAMILY_V6)
	if errors.Is(err, netlink.ErrDumpInterrupted) {
		return false, nil
	}
	tentative := func(a netlink.Addr) bool { return a.Flags&unix.IFA_F_TENTATIVE != 0 }
	if err != nil || slices.ContainsFunc(addresses, tentative) {
		return false, err
	}
	// An address answers only once its local route is in, which comes last.
	for _, address := range e.Addresses {
		routes, err := e.Namespace.netlink.RouteGet(address.Addr().AsSlice())
		if err != nil || len(routes) == 0 || routes[0].Type != unix.RTN_LOCAL {
			return false, nil //nolint:nilerr // no route yet is the state being waited out
		}
	}
	return true, nil
}

func ipNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}
