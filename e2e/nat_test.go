package e2e

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

// nft replaces a host's rules.
func (l *lab) nft(host *testenv.Host, rules string) {
	l.t.Helper()
	cmd := exec.Command(testenv.NeedProgram(l.t, "nft"), "-f", "-")
	cmd.Stdin = strings.NewReader("flush ruleset\n" + rules + "\n")
	must(l.t, host.Run(cmd).Wait())
}

// behindRouter moves the handset to 10.0.0.2, and returns its former site, which is now its router.
func (l *lab) behindRouter() *site {
	router, inner := l.handset, *l.handset
	inner.Host, inner.address = testenv.NewHost(l.t), ip("10.0.0.2")
	testenv.Join(l.t, inner.End("eth0", "10.0.0.2/24"), router.End("lan", "10.0.0.1/24"))
	inner.Route("192.0.2.0/24", "10.0.0.1")
	router.Forward()
	l.handset = &inner
	return router
}

// masquerade makes the router forget its bindings and take new ones from a range of ports.
func (l *lab) masquerade(router *site, ports string) {
	l.t.Helper()
	l.nft(router.Host, fmt.Sprintf(`table ip nat {
		chain out { type nat hook postrouting priority srcnat; ip saddr 10.0.0.0/24 ip protocol udp masquerade to :%s; }
	}`, ports))
	must(l.t, router.Do(func() error { return netlink.ConntrackTableFlush(netlink.ConntrackTable) }))
}

func (l *lab) forgetNeighbours() {
	l.t.Helper()
	neighbours, err := l.edge.Netlink().NeighList(0, netlink.FAMILY_V4)
	must(l.t, err)
	for _, neighbour := range neighbours {
		must(l.t, l.edge.Netlink().NeighDel(&neighbour))
	}
}

func TestHandsetBehindMasquerade(t *testing.T) {
	each(t, modes, func(l *lab, mode string) {
		router := l.behindRouter()
		l.masquerade(router, "40000-40999")
		stranger := l.terminal(l.addAddress(router, "192.0.2.66"), 0)
		l.serve(settings{"fastpath.mode": mode})
		c := l.newCall()
		c.openSession("incoming")

		// The stranger knows the ports and the SSRC. He comes first, and again in mid-call.
		stranger.aim(c.handsetSIP, 0)
		intrude := func() {
			forged := *c.ann
			l.expectDrops(4, func() {
				stranger.speech.send(nil, forged.next(1)[0])
				stranger.floor.send(nil, []byte(floorRequest))
			})
		}
		intrude()
		l.expectDrops(2, func() {
			c.phone.speech.send(nil)
			c.phone.floor.send(nil)
		})

		l.forgetNeighbours()
		c.coreSIP = l.play(l.core, "incoming")
		c.phone.floor.nextFloor(connect)
		c.aim()
		l.forgetNeighbours()
		c.server.talks(c.bob.next(100), c.phone)
		c.takeTurns()

		intrude()
		c.takeTurns()

		l.masquerade(router, "50000-50999")
		c.takeTurns()
		c.phone.talks(c.ann.next(100), c.server)
		c.server.talks(c.bob.next(100), c.phone)
		l.expectPath(mode, 300)

		c.coreSIP.pass("talking")
		c.phone.floor.nextFloor(disconnect)
		c.end(c.handsetSIP, "open")
		for _, s := range []*stream{stranger.speech, stranger.floor, c.server.speech, c.server.floor} {
			s.expectNothing()
		}
	})
}

func TestEdgeBehindOneToOneNAT(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	router := l.behindRouter()
	l.handset.Route("203.0.113.1/32", "10.0.0.1")
	l.edge.Route("10.0.0.0/24", "192.0.2.2")
	l.nft(router.Host, `table ip nat {
		chain in { type nat hook prerouting priority dstnat; ip daddr 203.0.113.1 dnat to 192.0.2.1; }
		chain out { type nat hook postrouting priority srcnat; ip saddr 192.0.2.1 snat to 203.0.113.1; }
	}`)
	l.handset.edge, l.handset.far = ip("203.0.113.1"), "192.0.2.1" // the handset must never see the local address
	l.serve(settings{"access.advertise": "{192.0.2.1: 203.0.113.1}", "access.trusted": "10.0.0.2"})
	referGroup(l, "refer-group")
}
