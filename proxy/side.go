package proxy

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync/atomic"
)

// Side is one of the edge's two networks.
type Side uint8

// The sides.
const (
	Access Side = iota // toward handsets
	Core               // toward controlling servers
)

func (s Side) String() string {
	if s == Access {
		return "access"
	}
	return "core"
}

func (s Side) other() Side { return s ^ 1 }

// Family is an IP version.
type Family uint8

// The families.
const (
	AnyFamily Family = iota
	IPv4
	IPv6
)

func familyOf(a netip.Addr) Family {
	switch {
	case a.Unmap().Is4():
		return IPv4
	case a.Is6():
		return IPv6
	}
	return AnyFamily
}

// PortRange includes both its ends.
type PortRange struct{ First, Last uint16 }

func (r PortRange) size() int { return int(r.Last) - int(r.First) + 1 }

func (r PortRange) contains(port uint16) bool { return r.First <= port && port <= r.Last }

// Destination is where a side sends a stream whose packets come from elsewhere than its SDP says.
type Destination uint8

// The destinations.
const (
	ToSource       Destination = iota // back to where they come from (RFC 4961)
	ToSDPUnlessNAT                    // to the source only if its address differs too, and not just its port
	ToSDP
)

// SideConfig describes one side.
type SideConfig struct {
	Addresses  []netip.Addr
	Ports      PortRange
	Advertised []netip.Addr // what a 1:1 NAT makes of Addresses, so that loops through it are refused

	// A stream latches on a source that shares this many bits with an address that signalling named.
	// Zero means the whole address.
	LatchPrefix4, LatchPrefix6 int

	SendTo Destination

	// Symmetric says that peers send from the ports in their SDP. Once ports or sockets are scarce, legs whose peers
	// have the same address can then share ports. Such a leg takes packets from no other source than its SDP names.
	Symmetric bool
}

type side struct {
	relay            *Relay
	name             Side
	ports            PortRange
	own              []netip.Addr
	prefix4, prefix6 int
	sendTo           Destination
	symmetric        bool
	habits           habits
	pools            []*pool
	nextPool         atomic.Uint32
}

func newSide(r *Relay, name Side, config SideConfig) (*side, error) {
	s := &side{
		relay: r, name: name, ports: config.Ports, sendTo: config.SendTo,
		symmetric: config.Symmetric, habits: habits{suspicion: map[address]int{}},
		prefix4: cmp.Or(config.LatchPrefix4, 32), prefix6: cmp.Or(config.LatchPrefix6, 128),
	}
	switch {
	case len(config.Addresses) == 0:
		return nil, errors.New("there is no address")
	case s.ports.First == 0 || len(evenPorts(s.ports)) == 0:
		return nil, fmt.Errorf("ports %d-%d must start above 0, and hold an even port and the one after it", s.ports.First, s.ports.Last)
	case s.prefix4 < 0 || s.prefix4 > 32 || s.prefix6 < 0 || s.prefix6 > 128:
		return nil, errors.New("a latch prefix is at most 32 bits for IPv4 and 128 for IPv6")
	case s.sendTo > ToSDP:
		return nil, errors.New("the destination to send to is unknown")
	}
	for _, a := range config.Addresses {
		if a = plain(a); slices.Contains(s.own, a) {
			continue
		}
		if !a.IsGlobalUnicast() && !a.IsLoopback() {
			return nil, fmt.Errorf("%v is not an address that peers can be told to send to", a)
		}
		if err := checkBindable(a); err != nil {
			return nil, fmt.Errorf("cannot use %v: %w", a, err)
		}
		s.own = append(s.own, a)
		s.pools = append(s.pools, newPool(s, a))
	}
	for _, a := range config.Advertised {
		s.own = append(s.own, plain(a))
	}
	return s, nil
}

func (s *side) latchPrefix(a netip.Addr) int {
	if a.Is4() {
		return s.prefix4
	}
	return s.prefix6
}

// network returns the part of an address that latching compares.
func (s *side) network(a address) address {
	ip := a.addr()
	bits := s.latchPrefix(ip)
	if bits == ip.BitLen() {
		return a
	}
	return netip.PrefixFrom(ip, bits).Masked().Addr().As16()
}

func (s *side) has(family Family) bool {
	return slices.ContainsFunc(s.pools, func(p *pool) bool { return familyOf(p.address) == family })
}

// familyFor settles AnyFamily.
func (s *side) familyFor(config LegConfig) Family {
	if config.Family != AnyFamily {
		return config.Family
	}
	for _, l := range config.Lines {
		if peer, _ := l.peers(); peer.IsValid() {
			return familyOf(peer.Addr())
		}
	}
	for _, hint := range []netip.Addr{config.Near, config.Signalled} {
		if family := familyOf(hint); s.has(family) {
			return family
		}
	}
	return familyOf(s.pools[0].address)
}

// poolsOf returns the pools of a family, starting with near's, or else with another each time to spread the legs.
func (s *side) poolsOf(family Family, near netip.Addr) []*pool {
	pools := slices.DeleteFunc(slices.Clone(s.pools), func(p *pool) bool { return familyOf(p.address) != family })
	if len(pools) < 2 {
		return pools
	}
	first := slices.IndexFunc(pools, func(p *pool) bool { return p.address == plain(near) })
	if first < 0 {
		first = int(s.nextPool.Add(1) % uint32(len(pools)))
	}
	return slices.Concat(pools[first:], pools[:first])
}
