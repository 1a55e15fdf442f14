package edge

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pocedge/pocedge/bpf"
	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/observe/event"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// This file opens and closes the relay and its kernel program.

// routeWait is far more than a look-up takes, and less than makes a peer repeat its request.
const routeWait = 100 * time.Millisecond

func (e *Edge) openMedia(clock sip.Clock) error {
	c := e.config
	kernel := bpf.Config{Addresses: slices.Concat(c.Access.Media.Addresses, c.Core.Media.Addresses), MaxFlows: c.Fastpath.Flows, Logger: e.log, RouteWait: routeWait}
	if e.journal != nil { // pinned flows are of no use without the state that they belong to
		kernel.Pin = c.Fastpath.Pin
	}
	err := kernel.Mode.UnmarshalText([]byte(c.Fastpath.Mode))
	if err == nil {
		e.kernel, e.attachments, err = bpf.Open(kernel)
	}
	if err != nil {
		return fmt.Errorf("fastpath.mode %s: %w", c.Fastpath.Mode, err)
	}
	relay := proxy.Config{
		Access: relaySide(c.Access), Core: relaySide(c.Core.Side),
		Kernel: e.kernel, MediaDSCP: c.DSCP.Media, FloorDSCP: c.DSCP.Floor, Limits: relayLimits(c.Limits),
		OnReport: func(r proxy.Report) { e.tell(event.Report(r)) }, Logger: e.log,
	}
	relay.Core.Symmetric = c.Core.SharePorts
	var descriptors unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &descriptors) == nil {
		relay.MaxSockets = c.MediaSockets(descriptors.Cur)
	}
	if clock != nil {
		relay.LatchClock = clock.Now
	}
	if e.observer.WantsRTCP() {
		relay.OnRTCP = func(p proxy.RTCP) { p.Observer.(*ports).tellRTCP(p) }
	}
	e.relay, err = proxy.New(relay)
	return err
}

func relayLimits(c config.Limits) proxy.Limits {
	return proxy.Limits{PacketsPerSecond: c.PacketsPerSecond, FloorPerSecond: c.FloorPerSecond}
}

func relaySide(c config.Side) proxy.SideConfig {
	return proxy.SideConfig{
		Addresses: c.Media.Addresses, Ports: proxy.PortRange(c.Media.Ports), Advertised: slices.Collect(maps.Values(c.Advertise)),
		LatchPrefix4: c.Media.LatchPrefix.IPv4, LatchPrefix6: c.Media.LatchPrefix.IPv6, SendTo: destinations[c.Media.SendTo],
	}
}

var destinations = map[config.Destination]proxy.Destination{
	config.ToSource: proxy.ToSource, config.ToSDPUnlessNAT: proxy.ToSDPUnlessNAT, config.ToSDP: proxy.ToSDP,
}

// closeMedia leaves the kernel's flows running if there is a store to take them up from.
func (e *Edge) closeMedia() error {
	closeRelay, closeKernel := e.relay.Close, e.kernel.Close
	if e.journal != nil {
		closeRelay, closeKernel = e.relay.Leave, e.kernel.Leave
	}
	if e.relay == nil {
		return closeKernel()
	}
	return errors.Join(closeRelay(), closeKernel())
}

// ForwardsInKernel is false if all RTP goes through user space.
func (e *Edge) ForwardsInKernel() bool { return e.kernel != nil }
