package e2e

import (
	"fmt"
	"net"
	"net/netip"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/sip"
)

func TestHandsetsThatHaveLeftTheSubnetHoldUpNoOtherCall(t *testing.T) {
	t.Parallel()
	const crowd = 200
	l := newLab(t)
	// The kernel never gives up on a neighbour, so that an edge that waits does so for ever.
	must(t, l.edge.Sysctl("net.ipv4.neigh.access.retrans_time_ms", "600000"))
	l.serve(settings{"access.sip": "udp://192.0.2.1", "access.trusted": "192.0.2.0/24", "log.level": "warn"})
	user := func(i int) sip.URI { return sip.NewURI(fmt.Sprint("user", i), "poc.example") }
	peerAt := func(s *site) *siptest.Peer {
		return siptest.Over(t, s.UDP(s.address.String()+":5060"), netip.AddrPortFrom(s.edge, 5060))
	}
	register := func(s *site, uri sip.URI) *siptest.Peer {
		p := peerAt(s)
		p.NewDialog(uri, uri).Send(sip.Register, "").Gets(sip.StatusOK)
		return p
	}
	for i := range crowd {
		s := l.addAddress(l.handset, fmt.Sprint("192.0.2.", 10+i))
		register(s, user(i))
		l.leave(s)
	}
	present, server := register(l.handset, user(crowd)), peerAt(l.core)

	offer := func(s *site) string {
		return fmt.Sprintf("v=0\r\no=- 1 1 IN IP4 %s\r\ns=-\r\nc=IN IP4 %[1]s\r\nt=0 0\r\nm=audio 4000 RTP/AVP 8\r\nm=application 4002 udp TBCP\r\n", s.address)
	}
	invite := func(i int) *siptest.Sent {
		return server.NewDialog("sip:bob@poc.example", user(i)).Send(sip.Invite, offer(l.core), "Contact: <sip:call@198.51.100.2>;isfocus")
	}
	for i := range crowd {
		invite(i)
		server.Sync()
	}
	call := invite(crowd)
	present.Expect("INVITE").Reply(sip.StatusOK, offer(l.handset))
	call.Confirm()
	present.Expect("ACK")
	if unsent := l.metric(`pocedge_drops_total{reason="sip_unsent"}`); unsent > 0 {
		t.Errorf("%d messages were not sent", unsent)
	}
}

// leave takes an address off the access network, and out of the edge's neighbours.
func (l *lab) leave(s *site) {
	l.t.Helper()
	own, err := s.Netlink().LinkByName("eth0")
	must(l.t, err)
	must(l.t, s.Netlink().AddrDel(own, &netlink.Addr{IPNet: &net.IPNet{IP: s.address.AsSlice(), Mask: net.CIDRMask(24, 32)}}))
	access, err := l.edge.Netlink().LinkByName("access")
	must(l.t, err)
	must(l.t, l.edge.Netlink().NeighDel(&netlink.Neigh{LinkIndex: access.Attrs().Index, IP: s.address.AsSlice()}))
}
