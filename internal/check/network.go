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
	host, err := config.HostAddresses()
	if err == nil {
		c, err = c.Expand(host)
	}
	if err != nil {
		r.add(Error, "addresses", "%v", err)
		return
	}
	var media []netip.Addr
	for name, side := range c.Sides() {
		r.addresses(name+".sip", side.SIPAddresses())
		media = append(media, r.addresses(name+".media.addresses", side.Media.Addresses)...)
		r.ports(name+".media.ports", side.Media.Ports)
	}
	if admin := c.Admin.Listen.Addr(); len(r.addresses("admin.listen", []netip.Addr{admin})) > 0 && !admin.IsLoopback() {
		r.add(Warning, "admin.listen", "%s is not on loopback, and has no authentication", c.Admin.Listen)
	}
	if len(media) > 0 {
		r.forwarding(c.Fastpath.Mode, media)
	}
}

// addresses returns those that can be bound. Binding is the test, since it also
// allows for all of 127.0.0.0/8 and for ip_nonlocal_bind.
func (r *report) addresses(key string, addresses []netip.Addr) (usable []netip.Addr) {
	for _, address := range addresses {
		conn, err := net.ListenUDP("udp", &net.UDPAddr{IP: address.AsSlice()})
		switch {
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

func (r *report) forwarding(wanted config.Mode, addresses []netip.Addr) {
	const key = "fastpath.mode"
	plan := bpf.Config{Addresses: addresses}
	if err := plan.Mode.UnmarshalText([]byte(wanted)); err != nil {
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
}
