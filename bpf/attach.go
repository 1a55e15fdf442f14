package bpf

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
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
	carriers, err := f.network.xdpDevicesOf(links)
	if err != nil {
		return err
	}
	for _, carrier := range carriers {
		if err := checkDriver(carrier, len(carriers) > 1); err != nil {
			return err
		}
	}
	return nil
}

// hook is a place for a program.
type hook struct {
	mode    Mode
	ifindex int
}

// attach makes the links that are missing, all or none. Those of an earlier run keep its program for now.
func (f *Forwarder) attach(mode Mode, links []netlink.Link) error {
	if err := f.canAttach(mode, links); err != nil {
		return err
	}
	targets, err := f.network.targets(mode, links)
	if err != nil {
		return err
	}
	var added []hook
	for _, target := range targets {
		h := hook{mode, target.Attrs().Index}
		if !f.network.runs(h, f.links[h]) {
			added = append(added, h)
			err = f.attachTo(h, target)
		}
		// Most drivers have queues for redirected frames only once a program is attached.
		if err == nil && mode == XDP && len(targets) > 1 {
			if features, known := xdpFeatures(target); known && features&xdpTransmit == 0 {
				err = fmt.Errorf("the driver of %s cannot send redirected frames", target.Attrs().Name)
			}
		}
		if err != nil {
			for _, h := range added {
				err = errors.Join(err, f.detach(h))
			}
			return err
		}
	}
	f.mode, f.devices = mode, links
	return nil
}

func (f *Forwarder) program(mode Mode) *ebpf.Program {
	if mode == XDP {
		return f.objects.ForwardXdp
	}
	return f.objects.ForwardTcx
}

func (f *Forwarder) attachTo(h hook, target netlink.Link) error {
	err := f.detach(h) // a link whose device has gone
	if err != nil {
		return err
	}
	var attached link.Link
	if h.mode == XDP {
		attached, err = link.AttachXDP(link.XDPOptions{Program: f.program(XDP), Interface: h.ifindex, Flags: link.XDPDriverMode})
		if err != nil {
			return fmt.Errorf("%s (MTU %d) refused native XDP: %w", target.Attrs().Name, target.Attrs().MTU, err)
		}
	} else {
		attached, err = link.AttachTCX(link.TCXOptions{Program: f.program(TCX), Interface: h.ifindex, Attach: ebpf.AttachTCXIngress})
		if err != nil {
			return fmt.Errorf("%s refused TCX: %w", target.Attrs().Name, err)
		}
	}
	f.links[h] = attached
	return nil
}

// commitLinks swaps the program on the links of the devices in use, pins those, and only then removes the others.
func (f *Forwarder) commitLinks() error {
	targets, err := f.network.targets(f.mode, f.devices)
	if err != nil {
		return err
	}
	var indexes []int
	for _, target := range targets {
		h := hook{f.mode, target.Attrs().Index}
		indexes = append(indexes, h.ifindex)
		err = errors.Join(err, f.links[h].Update(f.program(f.mode)), f.pins.pinLink(h, f.links[h]))
	}
	for h := range f.links {
		if h.mode != f.mode || !slices.Contains(indexes, h.ifindex) {
			err = errors.Join(err, f.detach(h))
		}
	}
	if f.mode == XDP {
		f.network.xdpDevices = indexes
	}
	return err
}

func (f *Forwarder) detach(h hook) error {
	attached := f.links[h]
	if attached == nil {
		return nil
	}
	delete(f.links, h)
	return destroy(attached)
}

// destroy detaches outright, since the kernel takes its time to free a link that was pinned.
func destroy(attached link.Link) error {
	return errors.Join(attached.Detach(), attached.Unpin(), attached.Close())
}

// runs reports whether a link is at this hook in this namespace, where an index alone could be another's.
func (n *network) runs(h hook, attached link.Link) bool {
	if attached == nil {
		return false
	}
	info, err := attached.Info()
	if err != nil {
		return false
	}
	if h.mode == XDP {
		device, err := n.handle.LinkByIndex(h.ifindex)
		return err == nil && device.Attrs().Xdp != nil && device.Attrs().Xdp.ProgId == uint32(info.Program)
	}
	found, err := link.QueryPrograms(link.QueryOptions{Target: h.ifindex, Attach: ebpf.AttachTCXIngress})
	return err == nil && slices.ContainsFunc(found.Programs, func(p link.AttachedProgram) bool {
		id, _ := p.LinkID()
		return id == info.ID
	})
}

func (n *network) targets(mode Mode, links []netlink.Link) ([]netlink.Link, error) {
	if mode == XDP {
		return n.xdpDevicesOf(links)
	}
	return links, nil
}

// xdpDevicesOf returns the devices on which XDP sees the links' frames, each once.
func (n *network) xdpDevicesOf(links []netlink.Link) ([]netlink.Link, error) {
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
