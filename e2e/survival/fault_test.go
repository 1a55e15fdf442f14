package survival

import (
	"net"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/sip"
)

// These are faults that operators of other relays have reported, of the kinds that need a whole edge.

func TestSilenceMistakenForDeath(t *testing.T) {
	t.Parallel()
	l := newLab(t, nil).start()
	c := l.standingCall()
	offer := func(direction string) {
		res, err := c.access.request(sip.Invite, c.access.terminal.description()+"a="+direction+"\r\n")
		if must(l, err); res.Status != sip.StatusOK {
			t.Fatalf("the offer of %s got %s", direction, res.Status)
		}
	}
	const report = "\x80\xc9\x00\x01\x11\x22\x33\x44" // as a held phone sends it, the same every time
	reports := func() {
		for range 100 {
			send := func() { write(c.access.terminal.speech, []byte(report), c.access.speech) }
			must(l, l.crosses("report", send, c.core.terminal.heard, c.core.speech, report))
		}
	}
	offer("inactive")
	reports()
	l.stop(syscall.SIGKILL)
	l.start()
	reports()
	offer("sendrecv")
	must(l, c.works())
	l.awaitKernel(c)
}

func TestCleanupThatDependsOnOneMessage(t *testing.T) {
	t.Parallel()
	t.Run("the server never answers BYE", func(t *testing.T) {
		t.Parallel()
		l := newLab(t, nil).start()
		c := l.standingCall()
		l.servers.lose(1)
		must(l, c.access.bye())
		l.awaitEmpty()
	})
	t.Run("both BYEs are lost, and the edge restarts", func(t *testing.T) {
		t.Parallel()
		const interval = 90 * time.Second // the least that RFC 4028 allows; the edge acts after 60 s
		l := newLab(t, nil).start()
		l.awaitKernel(l.standingCall("Supported: timer", "Session-Expires: 90;refresher=uac"))
		l.handsets.lose(1)
		l.servers.lose(1)
		l.stop(syscall.SIGKILL)
		l.start().awaitMetric(kernelFlows, 2)
		l.awaitLonger(interval, l.leftovers)
	})
}

func device(l *lab, host *testenv.Host, name string) netlink.Link {
	l.Helper()
	found, err := host.Netlink().LinkByName(name)
	must(l, err)
	return found
}

func address(l *lab, text string) *netlink.Addr {
	parsed, err := netlink.ParseAddr(text)
	must(l, err)
	return parsed
}

func TestSilentLossOfTheFastPath(t *testing.T) {
	t.Parallel()
	each(t, kernelModes, func(l *lab) {
		c, edge := l.start().standingCall(), l.edgeHost.Netlink()
		l.awaitKernel(c)
		l.awaitMetric(missingFlows, 0)
		finish := l.talk(c)

		// The media address moves to a device that no program can serve, and back.
		access, loopback, own := device(l, l.edgeHost, "access"), device(l, l.edgeHost, "lo"), address(l, "192.0.2.1/32")
		must(l, edge.AddrAdd(loopback, own))
		must(l, edge.AddrAdd(access, address(l, "192.0.2.100/25")))
		must(l, edge.AddrDel(access, address(l, "192.0.2.1/24")))
		testenv.Eventually(l, "the metric to show the loss", func() bool { return l.metric(missingFlows) > 0 })
		must(l, c.takesTheFloor())
		must(l, edge.AddrAdd(access, address(l, "192.0.2.1/24")))
		must(l, edge.AddrDel(loopback, own))
		l.awaitMetric(missingFlows, 0)
		finish()
		l.awaitKernel(c)
	})
}

func TestACallFollowsChangesOfTheNetwork(t *testing.T) {
	t.Parallel()
	each(t, kernelModes, func(l *lab) {
		c, edge, core := l.start().standingCall(), l.edgeHost.Netlink(), l.coreHost.Netlink()
		cable := func(name string, addresses ...string) {
			far := l.coreHost.End("to-"+name, addresses[1:]...)
			far.GRO = true
			testenv.Join(l, l.edgeHost.End(name, addresses[0]), far)
		}
		recovers := func(from string) {
			l.Log("after", from)
			must(l, c.works())
			l.awaitKernel(c)
			l.awaitMetric(missingFlows, 0)
		}
		recovers("nothing")

		finish := l.talk(c)
		cable("spare", "203.0.113.1/24", "203.0.113.2/24")
		spare := device(l, l.edgeHost, "spare")
		l.edgeHost.Route("198.51.100.2/32", "203.0.113.2")
		testenv.Eventually(l, "speech on the new route", func() bool { return device(l, l.edgeHost, "spare").Attrs().Statistics.TxPackets > 100 })
		finish()
		if l.settings["fastpath.mode"] == "xdp" { // which cannot send by a device that has no program
			l.awaitMetric(missingFlows, 1)
		} else {
			recovers("a new route")
		}

		must(l, edge.LinkDel(spare))
		recovers("the loss of that route's device")

		must(l, l.coreHost.Sysctl("net.ipv4.conf.all.arp_notify", "1"))
		must(l, core.LinkSetHardwareAddr(device(l, l.coreHost, "eth0"), net.HardwareAddr{2, 0, 0, 0, 0, 9}))
		recovers("a new hardware address of the server")

		link, own := device(l, l.edgeHost, "core"), address(l, "198.51.100.1/24")
		must(l, edge.LinkSetDown(link))
		l.awaitMetric(missingFlows, 1)
		must(l, edge.LinkSetUp(link))
		recovers("the link was down")

		must(l, edge.AddrDel(link, own))
		testenv.Eventually(l, "the metric to show the loss", func() bool { return l.metric(missingFlows) > 0 })
		must(l, edge.AddrAdd(link, own))
		recovers("the address was away")

		must(l, edge.LinkDel(link))
		cable("core", "198.51.100.1/24", "198.51.100.2/24")
		recovers("the device was replaced")

		// Switching GRO on at the far end lets XDP attach, and no event says so.
		must(l, edge.LinkDel(device(l, l.edgeHost, "core")))
		testenv.Join(l, l.edgeHost.End("core", "198.51.100.1/24"), l.coreHost.End("to-core", "198.51.100.2/24"))
		must(l, c.works())
		must(l, l.coreHost.SetGRO("to-core", true))
		recovers("an obstacle that went unannounced")
		must(l, c.hangUp())
	})
}
