package config

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/pocedge/pocedge/sip"
)

// crossCheck finds keys that are each well formed but do not fit together.
func (d *decoder) crossCheck(c *Config) {
	cross := crossChecker{d, slices.Clone(d.problems)}
	cross.sockets(c)
	cross.state(c)
	for name, side := range c.Sides() {
		cross.tls(name, side)
		cross.advertise(name, side)
		cross.server(name+".proxy", side.Proxy, name, side, c)
	}
	for i, controller := range c.Core.Controllers {
		path := fmt.Sprintf("core.controllers[%d]", i)
		if c.Core.Proxy == "" {
			cross.server(path+".uri", controller.URI, "core", &c.Core.Side, c)
		}
		same := func(other Controller) bool { return other.Domain == controller.Domain && other.URI == controller.URI }
		if first := slices.IndexFunc(c.Core.Controllers, same); first < i {
			other := fmt.Sprintf("core.controllers[%d]", first)
			cross.conflict(path, other, "has the same domain and uri as %s", other)
		}
	}
}

type crossChecker struct {
	*decoder
	malformed []problem
}

// conflict blames path, or other if only that one is in the file. It is silent
// where either is malformed, since the value compared was then not the one written.
func (x crossChecker) conflict(path, other, format string, args ...any) {
	for _, p := range x.malformed {
		if p.path == "" || related(p.path, path) || related(p.path, other) {
			return
		}
	}
	line, written := x.lines[path]
	if !written {
		if line, written = x.lines[other]; !written {
			return
		}
		path += " (by default)"
	}
	x.report(line, path, format, args...)
}

// claim is a run of ports that a key takes on one address.
type claim struct {
	path, text string
	stream     bool
	address    netip.Addr
	ports      PortRange
}

func socketClaim(path, text string, stream bool, socket netip.AddrPort) claim {
	return claim{path, text, stream, socket.Addr(), PortRange{socket.Port(), socket.Port()}}
}

func listenerClaim(l sip.Endpoint, path string) claim {
	return socketClaim(path, l.String(), l.Transport != sip.UDP, l.Addr)
}

func (a claim) overlaps(b claim) bool {
	return a.stream == b.stream && a.ports.First != 0 && a.ports.Overlaps(b.ports) &&
		(covers(a.address, b.address) || covers(b.address, a.address))
}

// covers reports whether listening on local includes address.
func covers(local, address netip.Addr) bool {
	return local == address || local.IsUnspecified() && local.Is4() == address.Is4()
}

func (x crossChecker) sockets(c *Config) {
	claims := []claim{socketClaim("admin.listen", c.Admin.Listen.String(), true, c.Admin.Listen)}
	for name, side := range c.Sides() {
		for _, listener := range side.SIP {
			claims = append(claims, listenerClaim(listener, name+".sip"))
		}
		for _, address := range side.Media.Addresses {
			text := fmt.Sprintf("%s on %s", side.Media.Ports, address)
			claims = append(claims, claim{name + ".media.ports", text, false, address, side.Media.Ports})
		}
	}
	for i, later := range claims {
		// Media addresses that repeat one another are merged by Expand.
		clashes := func(earlier claim) bool {
			return earlier.overlaps(later) && (earlier.path != later.path || strings.HasSuffix(later.path, ".sip"))
		}
		if j := slices.IndexFunc(claims[:i], clashes); j >= 0 {
			x.conflict(later.path, claims[j].path, "%s overlaps %s of %s", later.text, claims[j].text, claims[j].path)
		}
	}
}

func (x crossChecker) tls(name string, side *Side) {
	certificate, key := name+".tls.certificate", name+".tls.key"
	secure := slices.ContainsFunc(side.SIP, func(l sip.Endpoint) bool { return l.Transport == sip.TLS })
	switch {
	case side.TLS.Certificate != "" && side.TLS.Key == "":
		x.conflict(certificate, name+".tls", "needs %s too", key)
	case side.TLS.Certificate == "" && side.TLS.Key != "":
		x.conflict(key, name+".tls", "needs %s too", certificate)
	case side.TLS.Certificate == "" && secure:
		x.conflict(name+".sip", name+".tls", "a tls:// listener needs %s and %s", certificate, key)
	}
}

func (x crossChecker) advertise(name string, side *Side) {
	own := append(side.SIPAddresses(), side.Media.Addresses...)
	for _, local := range slices.SortedFunc(maps.Keys(side.Advertise), netip.Addr.Compare) {
		path := name + ".advertise." + local.String()
		if public := side.Advertise[local]; public.Is4() != local.Is4() {
			x.conflict(path, path, "expected a public address of the same family, got %s", public)
		} else if !slices.ContainsFunc(own, func(a netip.Addr) bool { return covers(a, local) }) {
			x.conflict(path, name, "is not among this side's SIP or media addresses; the form is LOCAL: PUBLIC")
		}
	}
}

// server checks that a side can send to a URI, and would not be sending to the edge itself.
func (x crossChecker) server(path string, uri sip.URI, name string, side *Side, c *Config) {
	to, numeric := endpointOf(uri)
	if !numeric {
		return
	}
	target := to.Addr.Addr()
	if !slices.ContainsFunc(side.SIPAddresses(), func(a netip.Addr) bool { return a.Is4() == target.Is4() }) {
		x.conflict(path, name+".sip", "%s.sip has no listener of the same address family as %s", name, target)
	}
	for owner, other := range c.Sides() {
		if slices.Contains(other.SIP, to) {
			x.conflict(path, owner+".sip", "%s is the edge's own listener in %s.sip", to, owner)
		}
	}
}
