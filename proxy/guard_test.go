package proxy

import (
	"net/netip"
	"regexp"
	"strconv"
	"testing"

	"github.com/pocedge/pocedge/bpf"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

// unreachables is how many datagrams the host has had no socket for, and so answered with an ICMP error.
func unreachables(t *testing.T, host *testenv.Host) (count int) {
	for file, pattern := range map[string]string{"snmp": `Udp: \d+ (\d+)`, "snmp6": `Udp6NoPorts\s+(\d+)`} {
		n, err := strconv.Atoi(string(regexp.MustCompile(pattern).FindSubmatch(readNet(t, host, file))[1]))
		must(t, err)
		count += n
	}
	return count
}

// socketAt gives the access network another host address, and opens a socket on it.
func (n *network) socketAt(family Family, host string) *port {
	address := hostAddress(Access, family, host)
	must(n.t, n.hosts[Access].AddAddress("eth0", netip.PrefixFrom(address, address.BitLen())))
	return &port{UDPConn: n.hosts[Access].UDP(netip.AddrPortFrom(address, 0).String()), t: n.t}
}

func TestStrangersAreDroppedInTheKernel(t *testing.T) {
	inModes(t, kernelModes, func(t *testing.T, n *network) {
		var strangers uint64
		for _, family := range []Family{IPv4, IPv6} {
			n.families[Access] = family
			c, stranger := n.call(), n.socketAt(family, "66")
			for _, p := range []*port{c.handset.rtp, c.handset.rtcp, c.handset.floor} {
				p.beside(stranger.UDPConn).send(speech(handsetType, handsetSSRC, 1))
				strangers++
			}
			n.awaitDrops("stranger", strangers)
			equal(t, "dropped in the kernel", n.kernel.Stats().Drops["stranger"], strangers)

			// Once signalling names it, it latches; and the old peer is the stranger.
			must(t, c.handset.leg.Update(linesAt(stranger.addr().Addr(), 4000), netip.Addr{}))
			c.talk(c.handset.rtp.beside(stranger.UDPConn), 2)
			c.handset.rtp.send(speech(handsetType, handsetSSRC, 3))
			strangers++
			n.awaitDrops("stranger", strangers)
			equal(t, "dropped in the kernel", n.kernel.Stats().Drops["stranger"], strangers)

			// The port is the host's again a while after the leg is closed.
			c.handset.leg.Close()
			n.expireIdle()
			n.awaitClosed()
			own := &port{n.edge.UDP(c.handset.rtp.edge.String()), t, c.handset.rtp.addr()}
			c.handset.rtp.send([]byte("for another program"))
			own.expect([]byte("for another program"))
			must(t, own.Close())
		}
	})
}

func TestTheKernelLetsThroughWhatCouldLatch(t *testing.T) {
	t.Parallel()
	n := newHosts(t, bpf.TCX)
	n.adjust = func(c *Config) { c.Access.LatchPrefix4, c.Access.LatchPrefix6 = 27, 120 }
	n.startEdge(t, 0)
	for i, family := range []Family{IPv4, IPv6} {
		n.families[Access] = family
		c := n.call()
		c.talk(c.handset.rtp.beside(n.socketAt(family, "30").UDPConn), 1)
		c.handset.rtp.beside(n.socketAt(family, "130").UDPConn).send(speech(handsetType, handsetSSRC, 2))
		n.awaitDrops("stranger", uint64(i+1))
		equal(t, "dropped in the kernel", n.kernel.Stats().Drops["stranger"], uint64(i+1))
	}

	// Before the answer, anybody may be the server.
	handset, server := n.peer(Access), n.newPeer(Core)
	n.attach(server, LegConfig{Side: Core, Family: IPv4, Lines: []Line{{Kind: RTP}, {Kind: Floor}}})
	c := call{n.Join(handset.leg, server.leg), handset, server}
	server.rtp.send(speech(serverType, serverSSRC, 1))
	c.awaitHeld(t, 1)
	must(t, server.leg.Update(server.lines(), netip.Addr{}))
	must(t, c.Connect(usualPairs()))
	handset.rtp.expect(speech(handsetType, serverSSRC, 1))
}

func TestPeersGetNoICMPErrorWhileTheProcessIsDown(t *testing.T) {
	inPinnedModes(t, kernelModes, func(t *testing.T, n *network) {
		n.families[Core] = IPv6
		c := n.call()
		s := n.store(c)
		n.leave()
		sendToEveryPort := func() {
			for _, p := range []*peer{c.handset, c.server} {
				p.rtp.send(nil)
				p.rtcp.send(nil)
				p.floor.send(nil)
			}
			c.talk(c.handset.rtp, 1)
			c.hear(c.handset.rtp, 1)
		}
		sendToEveryPort()

		// Another program that takes a port gets its packets, whoever sends them.
		stranger := c.handset.floor.beside(n.socketAt(IPv4, "66").UDPConn)
		own := &port{n.edge.UDP(stranger.edge.String()), t, stranger.addr()}
		stranger.send([]byte("for another program"))
		own.expect([]byte("for another program"))
		must(t, own.Close())
		n.awaitClosed()

		n.startEdge(t, 8) // in other maps, and with nothing restored yet
		sendToEveryPort()
		n.awaitDrops("edge_down", 12)
		equal(t, "ICMP errors", unreachables(t, n.edge), 0)
		n.rejoin(c, s)
		n.leave()

		removed, err := bpf.Remove(n.pin)
		must(t, err)
		equal(t, "removed", removed, true)
		c.handset.rtp.send(speech(handsetType, handsetSSRC, 2))
		testenv.Eventually(t, "an ICMP error", func() bool { return unreachables(t, n.edge) == 1 })
		c.server.rtp.expectNothing()
	})
}
