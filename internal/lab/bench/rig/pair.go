package rig

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"strconv"

	"github.com/vishvananda/netlink"

	"github.com/pocedge/pocedge/internal/lab/netlab"
)

var redisServer = netip.AddrPortFrom(CoreHost, 6379)

// Pair is a rig whose edge has two hosts, with a switch on each side and Redis in the core.
// The host in Edge has the node's addresses.
type Pair struct {
	*Rig
	Standby *netlab.Namespace
}

// side is one of the edge's two networks.
type side struct {
	device         string
	floating, next netip.Addr
	host           *netlab.Namespace // that has next
	behind         netip.Prefix
}

func (p *Pair) sides() []side {
	return []side{
		{accessDevice, EdgeAccess.Addr(), AccessHost, p.Access, handsetNetwork},
		{p.ingress, EdgeCore.Addr(), CoreHost, p.Core, serverNetwork},
	}
}

// NewPair builds a pair whose edges both run on core. Redis runs with the load.
func NewPair(ctx context.Context, core int) (_ *Pair, err error) {
	redis, err := find("redis-server", "redis-server")
	if err != nil {
		return nil, err
	}
	p := &Pair{}
	if p.Rig, err = newHosts(core); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			p.Close()
		}
	}()
	if p.Standby, err = p.newHost(); err != nil {
		return nil, err
	}
	for _, s := range p.sides() {
		if err := s.connect(p.Edge, p.Standby); err != nil {
			return nil, err
		}
	}
	if err := p.changeAddresses(p.Edge, (*netlink.Handle).AddrAdd); err != nil {
		return nil, err
	}
	server, err := p.start(p.Core, "redis-server", exec.Command(redis,
		"--bind", redisServer.Addr().String(), "--port", strconv.Itoa(int(redisServer.Port())), "--save", "", "--protected-mode", "no"))
	if err != nil {
		return nil, err
	}
	return p, server.await(ctx, func() error {
		conn, err := p.Edge.DialContext(ctx, "tcp", redisServer.String())
		if err != nil {
			return err
		}
		return conn.Close()
	})
}

// connect plugs each of the edge's hosts into a switch, with an address that stays its own.
func (s side) connect(hosts ...*netlab.Namespace) error {
	if err := s.host.AddBridge(hostDevice); err != nil {
		return err
	}
	own := s.next
	for i, host := range hosts {
		own = own.Next()
		if err := netlab.Join(
			netlab.End{Namespace: host, Device: s.device, Addresses: []netip.Prefix{netip.PrefixFrom(own, 24)}},
			netlab.End{Namespace: s.host, Device: fmt.Sprint("port", i), Bridge: hostDevice},
		); err != nil {
			return err
		}
		if err := host.AddRoute(s.behind, s.next); err != nil {
			return err
		}
	}
	return errors.Join(s.host.AddAddress(hostDevice, netip.PrefixFrom(s.next, 24)), answerFor(s.host, s.behind))
}

// Withdraw takes the addresses from the owner's host, and points the neighbours at the standby's,
// as keepalived's gratuitous ARP would. The two hosts then change places.
func (p *Pair) Withdraw() error {
	err := p.changeAddresses(p.Edge, (*netlink.Handle).AddrDel)
	p.Edge, p.Standby = p.Standby, p.Edge
	for _, s := range p.sides() {
		err = errors.Join(err, s.announce(p.Edge))
	}
	return err
}

// Promote gives the addresses to the host that stood by.
func (p *Pair) Promote() error { return p.changeAddresses(p.Edge, (*netlink.Handle).AddrAdd) }

func (s side) announce(owner *netlab.Namespace) error {
	device, deviceErr := owner.Netlink().LinkByName(s.device)
	bridge, bridgeErr := s.host.Netlink().LinkByName(hostDevice)
	if err := errors.Join(deviceErr, bridgeErr); err != nil {
		return err
	}
	return s.host.Netlink().NeighSet(&netlink.Neigh{
		LinkIndex: bridge.Attrs().Index, IP: s.floating.AsSlice(), HardwareAddr: device.Attrs().HardwareAddr, State: netlink.NUD_REACHABLE,
	})
}

func (p *Pair) changeAddresses(host *netlab.Namespace, change func(*netlink.Handle, netlink.Link, *netlink.Addr) error) error {
	for _, s := range p.sides() {
		device, err := host.Netlink().LinkByName(s.device)
		if err == nil {
			err = change(host.Netlink(), device, &netlink.Addr{IPNet: &net.IPNet{IP: s.floating.AsSlice(), Mask: net.CIDRMask(24, 32)}})
		}
		if err != nil {
			return fmt.Errorf("move %s: %w", s.floating, err)
		}
	}
	return nil
}

// AddStandby starts an edge on the host that lacks the addresses, and does not wait for it.
func (p *Pair) AddStandby(options EdgeOptions) (*Edge, error) {
	e, err := p.newEdge(p.Standby, options)
	if err != nil {
		return nil, err
	}
	return e, e.Start()
}
