package bpf

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"runtime"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

const (
	macLength       = 6
	eventBufferSize = 1 << 20

	neighbourFresh = netlink.NUD_PERMANENT | netlink.NUD_NOARP | netlink.NUD_REACHABLE | netlink.NUD_DELAY | netlink.NUD_PROBE
)

// network asks the kernel about links, routes and neighbours. Its sockets tie it to the namespace it was opened in.
type network struct {
	handle     *netlink.Handle
	requests   *nl.SocketHandle // for what handle has no method for
	fib        *fib
	events     *nl.NetlinkSocket
	namespace  netns.NsHandle // not open where /proc is hidden
	links      map[int]netlink.Link
	fresh      map[neighbour][macLength]byte // the neighbours that need no confirming, kept true by events
	xdpDevices []int                         // in XDP mode, the only devices that a frame can leave by
}

type neighbour struct {
	ifindex int
	address netip.Addr
}

// nextHop is the link layer of a rule. The zero value leaves the flow's packets to user space.
type nextHop struct {
	ifindex   uint32
	mtu, vlan uint16
	macs      [2 * macLength]byte
}

func openNetwork() (*network, error) {
	handle, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, err
	}
	requests, err := nl.Subscribe(unix.NETLINK_ROUTE)
	if err != nil {
		handle.Close()
		return nil, err
	}
	events, err := subscribe()
	if err != nil {
		handle.Close()
		requests.Close()
		return nil, err
	}
	routes, err := openFIB()
	if err != nil {
		handle.Close()
		requests.Close()
		events.Close()
		return nil, err
	}
	n := &network{
		handle: handle, requests: &nl.SocketHandle{Socket: requests}, fib: routes, events: events,
		links: map[int]netlink.Link{}, fresh: map[neighbour][macLength]byte{},
	}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if n.namespace, err = netns.Get(); err != nil {
		n.namespace = netns.None()
	}
	return n, nil
}

// subscribe includes links and addresses, because routes vanish with them unannounced.
func subscribe() (*nl.NetlinkSocket, error) {
	events, err := nl.Subscribe(unix.NETLINK_ROUTE, unix.RTNLGRP_NEIGH, unix.RTNLGRP_LINK,
		unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV4_RULE,
		unix.RTNLGRP_IPV6_IFADDR, unix.RTNLGRP_IPV6_ROUTE, unix.RTNLGRP_IPV6_RULE)
	if err == nil {
		_ = events.SetReceiveBufferSize(eventBufferSize, true) // an overflow costs only a fresh look at every route
	}
	return events, err
}

// inside calls do in the network's namespace, whichever the calling thread is in.
func (n *network) inside(do func() error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if !n.namespace.IsOpen() {
		return do()
	}
	home, err := netns.Get()
	if err != nil {
		return err
	}
	defer home.Close()
	if home.Equal(n.namespace) {
		return do()
	}
	if err := netns.Set(n.namespace); err != nil {
		return err
	}
	err = do()
	if stuck := netns.Set(home); stuck != nil {
		runtime.LockOSThread() // once more, so that no other goroutine gets the thread
		return errors.Join(err, stuck)
	}
	return err
}

func (n *network) close() {
	n.handle.Close()
	n.requests.Close()
	n.fib.close()
	n.events.Close()
	_ = n.namespace.Close()
}

func (n *network) link(ifindex int) (netlink.Link, error) {
	if link, ok := n.links[ifindex]; ok {
		return link, nil
	}
	link, err := n.handle.LinkByIndex(ifindex)
	if err == nil {
		n.links[ifindex] = link
	}
	return link, err
}

// addresses returns the index of the link that holds each local address.
func (n *network) addresses() (map[netip.Addr]int, error) {
	all, err := n.handle.AddrList(nil, netlink.FAMILY_ALL)
	for errors.Is(err, netlink.ErrDumpInterrupted) {
		all, err = n.handle.AddrList(nil, netlink.FAMILY_ALL)
	}
	if err != nil {
		return nil, fmt.Errorf("listing addresses: %w", err)
	}
	holders := map[netip.Addr]int{}
	for _, a := range slices.Backward(all) {
		holders[toAddr(a.IP)] = a.LinkIndex
	}
	return holders, nil
}

func (n *network) linkWith(address netip.Addr) (netlink.Link, error) {
	if address.IsLoopback() {
		const loopbackIndex = 1
		return n.link(loopbackIndex)
	}
	holders, err := n.addresses()
	if err != nil {
		return nil, err
	}
	if index, ok := holders[address]; ok {
		return n.link(index)
	}
	return nil, fmt.Errorf("no interface has the address %v", address)
}

// carrier returns the device under a VLAN interface and the tag, or else the link itself.
func (n *network) carrier(link netlink.Link) (netlink.Link, uint16, error) {
	vlan, ok := link.(*netlink.Vlan)
	if !ok || vlan.VlanProtocol == netlink.VLAN_PROTOCOL_8021AD || vlan.NetNsID >= 0 {
		return link, 0, nil
	}
	parent, err := n.link(vlan.ParentIndex)
	return parent, uint16(vlan.VlanId), err
}

// resolve finds how a packet leaves. The neighbour is the one to watch, even while it gives no next hop.
func (n *network) resolve(route fibEntry, destination netip.Addr) (neighbour, nextHop) {
	link, err := n.link(route.ifindex)
	if err != nil {
		return neighbour{}, nextHop{}
	}
	h, ok := n.egress(link, route.mtu)
	if !ok {
		return neighbour{}, nextHop{}
	}
	next := route.neighbour(destination)
	mac, ok := n.hardwareAddress(next)
	if !ok {
		return next, nextHop{}
	}
	copy(h.macs[:], mac[:])
	return next, h
}

func (e fibEntry) neighbour(destination netip.Addr) neighbour {
	return neighbour{e.ifindex, cmp.Or(e.gateway, destination)}
}

// knows reports whether resolve would have nothing to ask the kernel.
func (n *network) knows(route fibEntry, destination netip.Addr) bool {
	link := n.links[route.ifindex]
	if vlan, ok := link.(*netlink.Vlan); ok && n.xdpDevices != nil {
		link = n.links[vlan.ParentIndex]
	}
	_, fresh := n.fresh[route.neighbour(destination)]
	return link != nil && fresh
}

// forgetAll follows a change that may have gone unannounced. The neighbours are read again at once, in one request.
func (n *network) forgetAll() {
	clear(n.links)
	clear(n.fresh)
	entries, _ := n.handle.NeighList(0, netlink.FAMILY_ALL) // one that is missed is asked for when it is needed
	for i := range entries {
		n.noteNeighbour(&entries[i], false)
	}
}

func (n *network) noteNeighbour(entry *netlink.Neigh, deleted bool) {
	switch key := (neighbour{entry.LinkIndex, toAddr(entry.IP)}); {
	case entry.Family != netlink.FAMILY_V4 && entry.Family != netlink.FAMILY_V6:
	case deleted || entry.State&neighbourFresh == 0 || len(entry.HardwareAddr) != macLength:
		delete(n.fresh, key)
	default:
		n.fresh[key] = [macLength]byte(entry.HardwareAddr)
	}
}

// egress returns the part of a next hop that the link decides.
func (n *network) egress(link netlink.Link, routeMTU int) (h nextHop, ok bool) {
	if !isEthernet(link) {
		return nextHop{}, false
	}
	device := link.Attrs()
	h.ifindex = uint32(device.Index)
	h.mtu = uint16(min(device.MTU, cmp.Or(routeMTU, device.MTU), math.MaxUint16))
	copy(h.macs[macLength:], device.HardwareAddr)
	if n.xdpDevices == nil {
		return h, true
	}
	carrier, vlan, err := n.carrier(link)
	if err != nil || !slices.Contains(n.xdpDevices, carrier.Attrs().Index) {
		return nextHop{}, false
	}
	h.ifindex, h.vlan = uint32(carrier.Attrs().Index), vlan
	return h, true
}

// hardwareAddress returns a neighbour's address if it is known. Forwarded packets never touch the
// neighbour table, so this also has the kernel resolve a missing entry and confirm a stale one.
func (n *network) hardwareAddress(next neighbour) (mac [macLength]byte, ok bool) {
	if mac, ok = n.fresh[next]; ok {
		return mac, true
	}
	entry := n.neighbourEntry(next)
	if entry.State&(neighbourFresh|netlink.NUD_INCOMPLETE) == 0 {
		// If this fails, the first packet that user space sends has the same effect.
		_ = n.handle.NeighSet(&netlink.Neigh{LinkIndex: next.ifindex, IP: next.address.AsSlice(), Flags: netlink.NTF_USE})
		entry = n.neighbourEntry(next)
	}
	n.noteNeighbour(&entry, false)
	if entry.State&(neighbourFresh|netlink.NUD_STALE) == 0 || len(entry.HardwareAddr) != macLength {
		return mac, false
	}
	return [macLength]byte(entry.HardwareAddr), true
}

// neighbourEntry gets one entry, where the netlink package could only list them all.
func (n *network) neighbourEntry(next neighbour) netlink.Neigh {
	request := nl.NewNetlinkRequest(unix.RTM_GETNEIGH, 0)
	request.Sockets = map[int]*nl.SocketHandle{unix.NETLINK_ROUTE: n.requests}
	request.AddData(&netlink.Ndmsg{Family: uint8(nl.GetIPFamily(next.address.AsSlice())), Index: uint32(next.ifindex)})
	request.AddData(nl.NewRtAttr(netlink.NDA_DST, next.address.AsSlice()))
	replies, err := request.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWNEIGH)
	if err != nil || len(replies) == 0 {
		return netlink.Neigh{}
	}
	entry, err := netlink.NeighDeserialize(replies[0])
	if err != nil {
		return netlink.Neigh{}
	}
	return *entry
}

func isEthernet(link netlink.Link) bool {
	return link.Attrs().EncapType == "ether" && len(link.Attrs().HardwareAddr) == macLength
}

func toAddr(ip net.IP) netip.Addr {
	address, _ := netip.AddrFromSlice(ip)
	return address.Unmap()
}
