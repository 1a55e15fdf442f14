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
	name := nl.NewRtAttr(nl.GENL_CTRL_ATTR_FAMILY_NAME, nl.ZeroTerminated("netdev"))
	family := askGeneric(nl.GENL_ID_CTRL, nl.GENL_CTRL_CMD_GETFAMILY, name, nl.GENL_CTRL_ATTR_FAMILY_ID)
	if len(family) != 2 {
		return 0, false
	}
	index := nl.NewRtAttr(netdevIfindex, nl.Uint32Attr(uint32(device.Attrs().Index)))
	value := askGeneric(nl.NativeEndian().Uint16(family), netdevGetDevice, index, netdevXDPFeatures)
	if len(value) != 8 {
		return 0, false
	}
	return nl.NativeEndian().Uint64(value), true
}

// askGeneric returns one attribute of the answer to a generic netlink command, or nil.
// It writes the header itself, since the library's Genlmsg reads two bytes past its own end.
func askGeneric(family uint16, command uint8, about *nl.RtAttr, wanted uint16) []byte {
	request := nl.NewNetlinkRequest(int(family), 0)
	request.AddRawData([]byte{command, 1, 0, 0})
	request.AddRawData(about.Serialize())
	replies, err := request.Execute(unix.NETLINK_GENERIC, 0)
	if err != nil || len(replies) == 0 {
		return nil
	}
	attributes, _ := nl.ParseRouteAttrAsMap(replies[0][nl.SizeofGenlmsg:]) // empty after an error
	return attributes[wanted].Value
}
