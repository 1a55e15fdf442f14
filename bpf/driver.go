package bpf

import (
	"fmt"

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

func checkDriver(carrier netlink.Link, redirects bool) error {
	name := carrier.Attrs().Name
	features, known := xdpFeatures(carrier)
	switch {
	case !known:
	case features&xdpBasic == 0 || redirects && features&xdpRedirect == 0:
		return fmt.Errorf("the driver of %s has no native XDP", name)
	case carrier.Type() == "veth" && features&xdpTransmit == 0:
		return fmt.Errorf("the far end of %s would lose every frame: it needs an XDP program, or GRO switched on while it is up", name)
	}
	return nil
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
