package bpf

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// From linux/netdev.h.
const (
	netdevGetDevice   = 1
	netdevIfindex     = 1
	netdevXDPFeatures = 3

	xdpBasic    = 1 << 0
	xdpRedirect = 1 << 1
	xdpTransmit = 1 << 2
)

// canAttach is the attacher that only looks.
func (f *Forwarder) canAttach(mode Mode, links []netlink.Link) error {
	if mode == TCX {
		_, err := link.QueryPrograms(link.QueryOptions{Target: links[0].Attrs().Index, Attach: ebpf.AttachTCXIngress})
		if err != nil {
			return fmt.Errorf("TCX needs Linux 6.6 or later: %w", err)
		}
		return nil
	}
	carriers, err := f.network.carriers(links)
	if err != nil {
		return err
	}
	for _, carrier := range carriers {
		name := carrier.Attrs().Name
		features, known := xdpFeatures(carrier)
		switch {
		case !known:
		case features&xdpBasic == 0 || len(carriers) > 1 && features&xdpRedirect == 0:
			return fmt.Errorf("the driver of %s has no native XDP", name)
		case carrier.Type() == "veth" && features&xdpTransmit == 0:
			return fmt.Errorf("the far end of %s would lose every frame: it needs an XDP program, or GRO switched on while it is up", name)
		}
	}
	return nil
}

func (f *Forwarder) attach(mode Mode, links []netlink.Link) error {
	err := f.canAttach(mode, links)
	switch {
	case err != nil:
	case mode == XDP:
		err = f.attachXDP(links)
	default:
		err = f.attachTCX(links)
	}
	if err != nil {
		return errors.Join(err, f.detach())
	}
	return nil
}

func (f *Forwarder) attachXDP(links []netlink.Link) error {
	carriers, err := f.network.carriers(links)
	if err != nil {
		return err
	}
	var indexes []int
	for _, carrier := range carriers {
		device := carrier.Attrs()
		attached, err := link.AttachXDP(link.XDPOptions{Program: f.objects.ForwardXdp, Interface: device.Index, Flags: link.XDPDriverMode})
		if err != nil {
			return fmt.Errorf("%s (MTU %d) refused native XDP: %w", device.Name, device.MTU, err)
		}
		f.links = append(f.links, attached)
		// Most drivers have queues for redirected frames only once a program is attached.
		if features, known := xdpFeatures(carrier); known && len(carriers) > 1 && features&xdpTransmit == 0 {
			return fmt.Errorf("the driver of %s cannot send redirected frames", device.Name)
		}
		indexes = append(indexes, device.Index)
	}
	f.network.xdpDevices = indexes
	return nil
}

func (f *Forwarder) attachTCX(links []netlink.Link) error {
	for _, l := range links {
		attached, err := link.AttachTCX(link.TCXOptions{Program: f.objects.ForwardTcx, Interface: l.Attrs().Index, Attach: ebpf.AttachTCXIngress})
		if err != nil {
			return fmt.Errorf("%s refused TCX: %w", l.Attrs().Name, err)
		}
		f.links = append(f.links, attached)
	}
	return nil
}

func (f *Forwarder) detach() error {
	var err error
	for _, attached := range f.links {
		err = errors.Join(err, attached.Close())
	}
	f.links = nil
	return err
}

// carriers returns the devices on which XDP sees the links' frames, each once.
func (n *network) carriers(links []netlink.Link) ([]netlink.Link, error) {
	var carriers []netlink.Link
	for _, l := range links {
		carrier, _, err := n.carrier(l)
		if err != nil {
			return nil, err
		}
		if !slices.ContainsFunc(carriers, func(c netlink.Link) bool { return c.Attrs().Index == carrier.Attrs().Index }) {
			carriers = append(carriers, carrier)
		}
	}
	return carriers, nil
}

// xdpFeatures asks what a driver can do. Kernels before 6.3 do not say.
func xdpFeatures(device netlink.Link) (features uint64, known bool) {
	family, err := netlink.GenlFamilyGet("netdev")
	if err != nil {
		return 0, false
	}
	request := nl.NewNetlinkRequest(int(family.ID), 0)
	request.AddRawData([]byte{netdevGetDevice, 1, 0, 0})
	request.AddRawData(nl.NewRtAttr(netdevIfindex, nl.Uint32Attr(uint32(device.Attrs().Index))).Serialize())
	replies, err := request.Execute(unix.NETLINK_GENERIC, 0)
	if err != nil || len(replies) == 0 {
		return 0, false
	}
	attributes, err := nl.ParseRouteAttrAsMap(replies[0][nl.SizeofGenlmsg:])
	if value := attributes[netdevXDPFeatures].Value; err == nil && len(value) == 8 {
		return nl.NativeEndian().Uint64(value), true
	}
	return 0, false
}
