package check

import "github.com/pocedge/pocedge/internal/config"

const (
	// socketsPerLeg are RTP, RTCP and floor.
	socketsPerLeg = 3
	// sharedSockets are what handsets with different addresses take on one media address, however many they are.
	sharedSockets = 256 * socketsPerLeg
	flowsPerCall  = 2
)

func mediaPorts(side config.Side) int {
	return len(side.Media.Addresses) * (int(side.Media.Ports.Last) - int(side.Media.Ports.First) + 1)
}

// capacity says how many calls to one server the ports, the descriptors and the kernel's table allow.
func (r *report) capacity(c config.Config, descriptors uint64) {
	sockets := c.MediaSockets(descriptors)
	forHandsets := min(mediaPorts(c.Access), len(c.Access.Media.Addresses)*sharedSockets, sockets-sockets/8)
	byPorts, byDescriptors := mediaPorts(c.Core.Side)/socketsPerLeg, (sockets-forHandsets)/socketsPerLeg
	unshared := min(byPorts, byDescriptors)

	if byDescriptors < byPorts {
		r.add(Warning, "descriptors", "the limit of %d leaves %d for media, which is enough for %d calls on ports of their own, while core.media.ports has room for %d; raise LimitNOFILE or ulimit -Hn",
			descriptors, sockets, byDescriptors, byPorts)
	} else {
		r.add(OK, "descriptors", "the limit of %d leaves %d for media, which covers core.media.ports, and keeps %d for SIP connections and files",
			descriptors, sockets, descriptors-uint64(sockets))
	}
	if c.Core.SharePorts {
		r.add(OK, "core.media.share_ports", "ports do not limit the calls to a server that sends from the ports in its SDP and has others for each call; any other server can have %d", unshared)
	} else {
		r.add(OK, "core.media.share_ports", "false, so a server can have at most %d calls", unshared)
	}
	if c.Fastpath.Mode != config.ModeOff {
		r.add(OK, "fastpath.flows", "the kernel can forward the speech of %d calls, and further calls go through user space", c.Fastpath.Flows/flowsPerCall)
	}
}
