package check

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"

	"github.com/pocedge/pocedge/bpf"
	"github.com/pocedge/pocedge/internal/config"
)

func (r *report) network(c config.Config) {
	floating := c.State.Clustered()
	var media []netip.Addr
	for name, side := range c.Sides() {
		r.addresses(name+".sip", side.SIPAddresses(), floating)
		media = append(media, r.addresses(name+".media.addresses", side.Media.Addresses, floating)...)
		r.ports(name+".media.ports", side.Media.Ports)
	}
	r.addresses("admin.listen", []netip.Addr{c.Admin.Listen.Addr()}, false)
	if len(media) > 0 {
		r.forwarding(c, media)
	}
}

// addresses returns those that can be bound. Binding is the test, since it also
// allows for all of 127.0.0.0/8 and for ip_nonlocal_bind.
func (r *report) addresses(key string, addresses []netip.Addr, floating bool) (usable []netip.Addr) {
	for _, address := range addresses {
		conn, err := net.ListenUDP("udp", &net.UDPAddr{IP: address.AsSlice()})
		switch {
		case errors.Is(err, syscall.EADDRNOTAVAIL) && floating:
			r.add(Warning, key, "%s is not an address of this host now, which is right only for a standby", address)
		case errors.Is(err, syscall.EADDRNOTAVAIL):
			r.add(Error, key, "%s is not an address of this host; under NAT, a public address belongs in advertise", address)
		case err != nil:
			r.add(Error, key, "%v", err)
		default:
			conn.Close()
			usable = append(usable, address)
		}
	}
	if len(usable) == len(addresses) {
		r.add(OK, key, "the host has %s", strings.Trim(fmt.Sprint(usable), "[]"))
	}
	return usable
}

// ports warns of media ports that the kernel may hand to any other program.
func (r *report) ports(key string, media config.PortRange) {
	ephemeral, reserved, err := localPorts()
	if err != nil {
		r.add(Warning, key, "cannot read the ephemeral ports: %v", err)
		return
	}
	for port := int(max(media.First, ephemeral.First)); port <= int(min(media.Last, ephemeral.Last)); port++ {
		if !slices.ContainsFunc(reserved, config.PortRange{First: uint16(port), Last: uint16(port)}.Overlaps) {
			r.add(Warning, key, "%s overlaps the ephemeral ports %s; move it, or add it to net.ipv4.ip_local_reserved_ports", media, ephemeral)
			return
		}
	}
	r.add(OK, key, "%s is safe from the ephemeral ports %s", media, ephemeral)
}

// localPorts reads settings that hold for IPv6 too, despite their names.
func localPorts() (ephemeral config.PortRange, reserved []config.PortRange, err error) {
	text, err := os.ReadFile("/proc/sys/net/ipv4/ip_local_port_range")
	if err != nil {
		return ephemeral, nil, err
	}
	if _, err := fmt.Sscan(string(text), &ephemeral.First, &ephemeral.Last); err != nil {
		return ephemeral, nil, err
	}
	text, err = os.ReadFile("/proc/sys/net/ipv4/ip_local_reserved_ports")
	for item := range strings.SplitSeq(string(text), ",") {
		var ports config.PortRange // written as PORT or FIRST-LAST
		if n, _ := fmt.Sscanf(item, "%d-%d", &ports.First, &ports.Last); n > 0 {
			ports.Last = max(ports.First, ports.Last)
			reserved = append(reserved, ports)
		}
	}
	return ephemeral, reserved, err
}

func (r *report) forwarding(c config.Config, addresses []netip.Addr) {
	const key = "fastpath.mode"
	plan := bpf.Config{Addresses: addresses}
	if c.State.Dir != "" || c.State.Clustered() { // without state the edge pins nothing
		plan.Pin = c.Fastpath.Pin
	}
	if err := plan.Mode.UnmarshalText([]byte(c.Fastpath.Mode)); err != nil {
		r.add(Error, key, "%v", err)
		return
	}
	attachments, err := bpf.Plan(plan)
	if err != nil {
		r.add(Error, key, "%v", err)
	}
	for _, a := range attachments {
		verdict, mode := OK, a.Mode.String()
		if a.Mode == bpf.Off {
			mode = "user space"
			if plan.Mode != bpf.Off {
				verdict = Warning
			}
		}
		r.add(verdict, "interface "+a.Interface, "forwards in %s: %s", mode, a.Reason)
	}
	for _, obstacle := range bpf.Diagnose(plan) {
		r.add(Warning, "kernel path", "%s: %s; %s", obstacle.Subject, obstacle.Problem, obstacle.Remedy)
	}
}
