package bpf

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Attachment is the mode that one interface got, and why.
type Attachment struct {
	Interface string
	Mode      Mode // XDP, TCX or Off
	Reason    string
}

// device is an interface that holds a media address.
type device struct {
	name     string
	link     netlink.Link
	unusable error
}

// attacher puts a program on all the links or on none.
type attacher func(Mode, []netlink.Link) error

// choose calls load once it knows of a device to attach to.
func (f *Forwarder) choose(load func() error, attach attacher) ([]Attachment, error) {
	config := f.config
	if config.Mode > Off || config.MaxFlows < 0 {
		return nil, fmt.Errorf("bpf: cannot forward %d flows in mode %v", config.MaxFlows, config.Mode)
	}
	devices := f.findDevices(config.Addresses)
	mode, reason := Off, "the mode is off"
	if config.Mode != Off {
		var err error
		mode, reason, err = f.chooseMode(config.Mode, devices, load, attach)
		if errors.Is(err, ErrPinInUse) {
			return nil, err
		}
		if err != nil && config.Mode != Auto {
			return nil, fmt.Errorf("cannot forward in mode %v: %w", config.Mode, err)
		}
		if err != nil {
			mode, reason = Off, err.Error()
		}
	}

	attachments := make([]Attachment, len(devices))
	for i, d := range devices {
		attachments[i] = Attachment{d.name, mode, reason}
		if d.unusable != nil && config.Mode != Off {
			attachments[i] = Attachment{d.name, Off, d.unusable.Error()}
		}
	}
	return attachments, nil
}

// chooseMode gives all usable devices one mode, because XDP can redirect only to a device that has it too.
func (f *Forwarder) chooseMode(wanted Mode, devices []device, load func() error, attach attacher) (Mode, string, error) {
	var links []netlink.Link
	for _, d := range devices {
		if d.unusable == nil {
			links = append(links, d.link)
		} else if wanted != Auto {
			return Off, "", d.unusable
		}
	}
	if len(links) == 0 {
		return Off, "", errors.New("no interface has a media address")
	}
	if err := checkPrivilege(); err != nil {
		return Off, "", err
	}
	if err := load(); err != nil {
		return Off, "", err
	}
	if wanted != Auto {
		return wanted, "the mode is " + wanted.String(), attach(wanted, links)
	}

	notXDP := f.network.requirePhysical(links)
	if notXDP == nil {
		notXDP = attach(XDP, links)
	}
	if notXDP == nil {
		return XDP, "every driver has native XDP", nil
	}
	return TCX, notXDP.Error(), attach(TCX, links)
}

func (f *Forwarder) findDevices(addresses []netip.Addr) []device {
	var err error
	if f.network, err = openNetwork(); err != nil {
		return []device{{name: "all", unusable: fmt.Errorf("cannot read the interfaces: %w", err)}}
	}
	return f.network.devicesOf(addresses)
}

func (n *network) devicesOf(addresses []netip.Addr) []device {
	var devices []device
	for _, address := range addresses {
		d := n.deviceOf(address.Unmap().WithZone(""))
		if !slices.ContainsFunc(devices, func(known device) bool { return known.name == d.name }) {
			devices = append(devices, d)
		}
	}
	return devices
}

func (n *network) deviceOf(address netip.Addr) device {
	link, err := n.linkWith(address)
	if err != nil {
		return device{name: address.String(), unusable: err}
	}
	d := device{name: link.Attrs().Name, link: link}
	switch {
	case link.Attrs().RawFlags&unix.IFF_LOOPBACK != 0:
		d.unusable = fmt.Errorf("%s is the loopback interface", d.name)
	case link.Type() == "dummy":
		d.unusable = fmt.Errorf("%s is a dummy interface, on which no packet arrives", d.name)
	case !isEthernet(link):
		d.unusable = fmt.Errorf("%s is not an Ethernet interface", d.name)
	}
	return d
}

func (n *network) requirePhysical(links []netlink.Link) error {
	for _, link := range links {
		carrier, _, err := n.carrier(link)
		if err != nil {
			return err
		}
		if carrier.Type() != "device" {
			return fmt.Errorf("%s is a virtual link (%s)", carrier.Attrs().Name, carrier.Type())
		}
	}
	return nil
}

func checkPrivilege() error {
	var sets [2]unix.CapUserData
	if err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]); err != nil {
		return fmt.Errorf("reading the capabilities: %w", err)
	}
	has := func(capability int) bool { return sets[capability/32].Effective&(1<<(capability%32)) != 0 }
	if has(unix.CAP_NET_ADMIN) && (has(unix.CAP_SYS_ADMIN) || has(unix.CAP_BPF) && has(unix.CAP_PERFMON)) {
		return nil
	}
	return errors.New("no privilege: the kernel path needs root, or CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN")
}
