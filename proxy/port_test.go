package proxy

import (
	"errors"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/pocedge/pocedge/bpf"
)

func withAccessPorts(t *testing.T, count uint16) *rig {
	config := loopbackConfig()
	config.Access.Ports = PortRange{10000, 10000 + count - 1}
	return onLoopbackWith(t, config)
}

func handsetAt(i int) LegConfig {
	return LegConfig{Side: Access, Lines: linesAt(netip.AddrFrom4([4]byte{127, byte(128 + i>>16), byte(i >> 8), byte(i)}), 4000)}
}

func wantRefusal(t *testing.T, err error, cause string) {
	t.Helper()
	var refusal *AddressError
	if !errors.As(err, &refusal) || !strings.Contains(refusal.Cause, cause) || strings.ContainsAny(refusal.Cause, ".:") {
		t.Errorf("got %v, want a refusal that says %q and names no address", err, cause)
	}
}

func TestUnusableAddressesAreRefused(t *testing.T) {
	n := newNetwork(t, bpf.Off)
	for peer, cause := range map[string]string{
		"239.1.1.1:4000":          "multicast",
		"[ff0e::1]:4000":          "multicast",
		"169.254.1.1:4000":        "link-local",
		"[fe80::1]:4000":          "link-local",
		"127.0.0.1:4000":          "loopback",
		"[::ffff:127.0.0.1]:4000": "loopback",
		"[::1]:4000":              "loopback",
		"255.255.255.255:4000":    "broadcast",
	} {
		lines := []Line{{Kind: Floor, Peer: netip.MustParseAddrPort(peer)}}
		wantRefusal(t, n.Check(Access, lines), cause)
		_, err := n.OpenLeg(LegConfig{Side: Access, Lines: lines})
		wantRefusal(t, err, cause)
		must(t, n.Check(Access, []Line{{Kind: Off, Peer: lines[0].Peer}}))
	}
	wantRefusal(t, n.Check(Access, make([]Line, maxLines+1)), "more than 64")
}

func TestMediaLoop(t *testing.T) {
	config := loopbackConfig()
	config.Access.Advertised = []netip.Addr{netip.MustParseAddr("127.9.9.9")}
	r, own := onLoopbackWith(t, config), config.Core.Addresses[0]
	for _, line := range []Line{
		{Kind: RTP, Peer: netip.AddrPortFrom(own, 10000)},
		{Kind: Floor, Peer: netip.AddrPortFrom(own, 29999)},
		{Kind: RTP, Peer: netip.AddrPortFrom(own, 9999)}, // by its RTCP
		{Kind: RTP, Peer: netip.AddrPortFrom(own, 4000), RTCP: netip.MustParseAddrPort("127.9.9.9:10001")},
	} {
		wantRefusal(t, r.Check(Core, []Line{line}), "the edge's own ports")
	}
	must(t, r.Check(Core, linesAt(own, 4000))) // another program on the same host
}

func TestAddressFamilyConfusion(t *testing.T) {
	r := onLoopback(t)
	c := r.call()
	six := linesAt(netip.IPv6Loopback(), 4000)
	wantRefusal(t, r.Check(Access, six), "no IPv6 media address")
	wantRefusal(t, c.handset.leg.Update(six, netip.Addr{}), "IP version")

	mapped := c.handset.lines()
	mapped[speechLine].Peer = netip.AddrPortFrom(netip.AddrFrom16(c.handset.rtp.addr().Addr().As16()), c.handset.rtp.addr().Port())
	must(t, c.handset.leg.Update(mapped, netip.IPv6Loopback()))
	c.hear(c.handset.rtp, 1)
}

func TestALegTakesTheAddressThatSuitsItsPeer(t *testing.T) {
	n := newNetwork(t, bpf.Off)
	four, six := hostAddress(Core, IPv4, "1"), hostAddress(Core, IPv6, "1")
	for _, c := range []struct {
		config LegConfig
		want   netip.Addr
	}{
		{LegConfig{}, four},
		{LegConfig{Family: IPv6}, six},
		{LegConfig{Signalled: six.Next()}, six},
		{LegConfig{Near: six, Signalled: four.Next()}, six},
		{LegConfig{Near: six, Lines: linesAt(four.Next(), 4000)}, four},
	} {
		c.config.Side = Core
		equal(t, "address", n.open(c.config).Addr(), c.want)
	}

	config := loopbackConfig()
	near := config.Access.Addresses[0].Next()
	config.Access.Addresses = append(config.Access.Addresses, near)
	r := onLoopbackWith(t, config)
	for range 3 {
		equal(t, "preferred address", r.open(LegConfig{Near: near}).Addr(), near)
	}
}

func TestUnstableLocalPort(t *testing.T) {
	r := onLoopback(t)
	c := r.call()
	leg := c.server.leg
	ports := []uint16{leg.Port(0), leg.Port(1)}
	for _, lines := range [][]Line{hiddenLines(4000), {{Kind: Off}}, append(hiddenLines(6000), Line{Kind: Off}), append(c.server.lines(), Line{Kind: RTP})} {
		must(t, leg.Update(lines, netip.Addr{}))
		if got := []uint16{leg.Port(0), leg.Port(1)}; !slices.Equal(got, ports) {
			t.Fatalf("ports %v became %v", ports, got)
		}
	}
	c.talk(c.handset.rtp, 1)
	if port := leg.Port(2); port == 0 || port%2 != 0 {
		t.Errorf("the added line has port %d", port)
	}
}

func TestWrongMediaModel(t *testing.T) {
	r := withAccessPorts(t, 8)
	r.open(handsetAt(1))
	r.open(handsetAt(1))
	r.open(LegConfig{Lines: []Line{{Kind: RTP}, {Kind: Off}}})
	equal(t, "sockets for three RTP lines and two floor lines", r.Stats().Sockets, 8)
}

func TestPartialAllocationNotUndone(t *testing.T) {
	r := withAccessPorts(t, 6)
	busy, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(r.sides[Access].own[0], 10003)))
	must(t, err)
	defer busy.Close()

	three := []Line{{Kind: RTP}, {Kind: RTP}, {Kind: RTP}}
	for range 20 {
		_, err := r.OpenLeg(LegConfig{Lines: three})
		wantError(t, err, ErrNoPorts)
		equal(t, "sockets after a refusal", r.Stats().Sockets, 0)
	}

	handset := r.newPeer(Access)
	r.attach(handset, LegConfig{Lines: handset.lines()[:1]})
	c := r.connect(handset, r.peer(Core), usualPairs()[:1])
	wantError(t, handset.leg.Update(three, netip.Addr{}), ErrNoPorts)
	equal(t, "port of a line that was refused", handset.leg.Port(1), 0)
	c.hear(handset.rtp, 1)

	busy.Close()
	must(t, handset.leg.Update(three, netip.Addr{}))
}

func TestAllocatorAndKernelTableDisagree(t *testing.T) {
	r := withAccessPorts(t, 32)
	c := r.call()
	var last uint16
	for range 200 {
		leg := r.open(LegConfig{Lines: hiddenLines(4000)[:1]})
		if port := leg.Port(0); port == c.handset.leg.Port(0) || port == last {
			t.Fatalf("port %d is in use or has not rested", port)
		}
		last = leg.Port(0)
		leg.Close()
	}
	c.talk(c.handset.rtp, 1)
}

// callFromNAT connects a handset that has only RTP, and sends it from outside.
func (r *rig) callFromNAT(outside *port) call {
	handset := r.newPeer(Access)
	handset.rtp = outside
	r.attach(handset, LegConfig{Lines: hiddenLines(4000)[:1], Signalled: outside.addr().Addr()})
	return r.connect(handset, r.peer(Core), usualPairs()[:1])
}

func TestLegsOnOnePortStayApart(t *testing.T) {
	r := withAccessPorts(t, 2)
	ann, bob := r.callFromNAT(listenOn(t, "127.0.0.2")), r.callFromNAT(listenOn(t, "127.0.0.3")) // the same private address, behind two NATs
	ann.talk(ann.handset.rtp, 1)
	bob.handset.rtp.send(speech(handsetType, 0xb0b, 1))
	bob.server.rtp.expect(speech(serverType, 0xb0b, 1))
	for _, config := range []LegConfig{{Lines: hiddenLines(6000)[:1], Signalled: ann.handset.rtp.addr().Addr()}, {Lines: []Line{{Kind: RTP}}}} {
		_, err := r.OpenLeg(config)
		wantError(t, err, ErrNoPorts)
	}

	// Bob moves behind Ann's NAT, and must keep his port.
	moved := bob.handset.rtp.beside(listenOn(t, "127.0.0.2").UDPConn)
	must(t, bob.handset.leg.Update(hiddenLines(6000)[:1], moved.addr().Addr()))
	moved.send(speech(handsetType, 0xb0b, 2))
	bob.server.rtp.expect(speech(serverType, 0xb0b, 2))
	rebound := ann.handset.rtp.beside(listenOn(t, "127.0.0.2").UDPConn)
	rebound.send(nil)
	r.awaitDrops("stranger", 1)
	ann.talk(rebound, 2)
	r.settle()
	bob.hear(moved, 1)
	ann.handset.leg.Close()
	bob.hear(moved, 2)

	// A leg that has gone claims its address no more.
	r.callFromNAT(listenOn(t, "127.0.0.4")).handset.leg.Close()
	r.callFromNAT(listenOn(t, "127.0.0.4"))
}

func TestASharedPortRestsBeforeTheSamePeerGetsItAgain(t *testing.T) {
	r := onLoopback(t)
	for i := range shareAbove {
		r.open(handsetAt(i))
	}
	had := map[uint16]bool{}
	for range 60 {
		leg := r.open(handsetAt(shareAbove))
		if had[leg.Port(0)] {
			t.Fatalf("port %d came again", leg.Port(0))
		}
		had[leg.Port(0)] = true
		leg.Close()
	}
}

func TestIdleLegsCostLittle(t *testing.T) {
	heap := func() int {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int(stats.HeapAlloc)
	}
	const legs = 100_000
	r := onLoopback(t)
	before := heap()
	for i := range legs {
		config := handsetAt(2 * i)
		config.Signalled = config.Lines[0].Peer.Addr().Next() // behind NAT, the dearer case
		r.open(config)
	}
	each, sockets := (heap()-before)/legs, r.Stats().Sockets
	t.Logf("%d bytes a leg, %d sockets", each, sockets)
	if each > 620 || sockets > 1000 {
		t.Fail()
	}
}

func TestWrongConfigurationIsRefused(t *testing.T) {
	for want, spoil := range map[string]func(*Config){
		"core media: there is no address": func(c *Config) { c.Core.Addresses = nil },
		"ports 11-12":                     func(c *Config) { c.Access.Ports = PortRange{11, 12} },
		"0.0.0.0 is not an address":       func(c *Config) { c.Access.Addresses = []netip.Addr{netip.IPv4Unspecified()} },
		"cannot use 192.0.2.77":           func(c *Config) { c.Access.Addresses = []netip.Addr{netip.MustParseAddr("192.0.2.77")} },
		"latch prefix":                    func(c *Config) { c.Access.LatchPrefix4 = 33 },
		"destination":                     func(c *Config) { c.Core.SendTo = ToSDP + 1 },
		"DSCP":                            func(c *Config) { c.FloorDSCP = 64 },
	} {
		config := loopbackConfig()
		spoil(&config)
		if _, err := New(config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestTheEdgesOfAConfiguration(t *testing.T) {
	for i, c := range []struct {
		edit func(*SideConfig)
		ok   bool
	}{
		{func(c *SideConfig) { c.Ports.First = 0 }, false},
		{func(c *SideConfig) { c.LatchPrefix4 = -1 }, false},
		{func(c *SideConfig) { c.LatchPrefix6 = -1 }, false},
		{func(c *SideConfig) { c.LatchPrefix6 = 129 }, false},
		{func(c *SideConfig) { c.Addresses = append(c.Addresses, c.Addresses[0]) }, true},
	} {
		config := loopbackConfig()
		config.MediaDSCP = maxDSCP
		c.edit(&config.Access)
		r, err := New(config)
		if (err == nil) != c.ok || c.ok && (len(r.sides[Access].pools) != 1 || r.Close() != nil) {
			t.Errorf("case %d: %v", i, err)
		}
	}
}

func TestLegsAreSpreadOverTheAddressesOfTheirFamily(t *testing.T) {
	config := loopbackConfig()
	config.Access.Addresses = append(config.Access.Addresses, config.Access.Addresses[0].Next(), netip.IPv6Loopback())
	r := onLoopbackWith(t, config)
	legs := map[netip.Addr]int{}
	for range 4 {
		legs[r.open(LegConfig{}).Addr()]++
		legs[r.open(LegConfig{Near: config.Access.Addresses[0]}).Addr()]++
	}
	equal(t, "legs", [2]int{legs[config.Access.Addresses[0]], legs[config.Access.Addresses[1]]}, [2]int{6, 2})
	equal(t, "by the peer's family", r.open(LegConfig{Lines: linesAt(netip.IPv6Loopback(), 4000)}).Addr(), netip.IPv6Loopback())
}

func TestTwoFloorLinesShareAPairOfPortsUntilBothAreGone(t *testing.T) {
	r := withAccessPorts(t, 2)
	floor, speech := LegConfig{Lines: []Line{{Kind: Floor}}}, LegConfig{Lines: []Line{{Kind: RTP}}}
	refused := func(config LegConfig) {
		t.Helper()
		_, err := r.OpenLeg(config)
		wantError(t, err, ErrNoPorts)
	}
	r.open(floor).Close()
	r.expireIdle()
	first, second := r.open(floor), r.open(floor)
	equal(t, "ports", [2]uint16{first.Port(0), second.Port(0)}, [2]uint16{10000, 10001})
	state := second.State()
	second.Close()
	r.expireIdle()
	refused(floor) // it rests with its neighbour
	second, err := r.RestoreLeg(state, nil)
	must(t, err)
	first.Close()
	refused(speech)
	refused(floor)
	second.Close()
	r.open(speech)
	equal(t, "free pairs", len(r.sides[Access].pools[0].free), 0)
}

func TestPortsThatAreClosedAreSharedNoMore(t *testing.T) {
	r := withAccessPorts(t, 6)
	open := func(host int) *Leg { return r.open(LegConfig{Lines: handsetAt(host).Lines[:1]}) }
	legs := []*Leg{open(1), open(1), open(1)}
	for _, i := range []int{0, 2} {
		legs[i].Close()
		r.open(LegConfig{Lines: []Line{{Kind: RTP}}}) // has the port to itself
		guest := open(2)
		equal(t, "the shared port is another", guest.Port(0) != legs[i].Port(0), true)
		guest.Close()
	}
	equal(t, "ports to share", len(r.sides[Access].pools[0].shareable[shape{ports: 2}]), 1)
}

func TestWhoMayShareAPort(t *testing.T) {
	var index claimIndex
	one, two := endpoint{address: address{1}}, endpoint{address: address{2}}
	lines, both := []*line{{}, {}, {}}, []claim{{one, false}, {two, true}}
	index.replace(lines[0], nil, both)
	index.replace(lines[0], both, both)
	equal(t, "a weak claim beside a weak one", index.hasRoom([]claim{{two, true}}), true)
	equal(t, "a weak claim beside a strong one", index.hasRoom([]claim{{one, true}}), false)
	equal(t, "a strong claim beside a weak one", index.hasRoom([]claim{{two, false}}), false)

	index.replace(lines[1], nil, both[1:])
	index.replace(lines[2], nil, both[1:])
	equal(t, "claimants", len(index.appendClaimants(nil, two)), 3)
	index.replace(lines[1], both[1:], nil)
	index.replace(lines[0], both, nil)
	equal(t, "only the last claimant is left", slices.Equal(index.appendClaimants(nil, two), lines[2:]), true)
	index.replace(lines[2], both[1:], nil)
	equal(t, "hashes left", len(index.strong.first)+len(index.weak.first)+len(index.weak.more), 0)
}

func TestWhichOfTwoLinesAtOneAddressGetsAPacket(t *testing.T) {
	r := withAccessPorts(t, 2)
	ann, bob := r.callFromNAT(listenOn(t, "127.0.0.2")), r.callFromNAT(listenOn(t, "127.0.0.3"))
	nat := ann.handset.rtp.addr().Addr()
	elsewhere := func() *port { return ann.handset.rtp.beside(listenOn(t, nat.String()).UDPConn) }
	reaches := func(c call, from *port, ssrc uint32) {
		t.Helper()
		from.send(speech(handsetType, ssrc, 1))
		c.server.rtp.expect(speech(serverType, ssrc, 1))
	}
	reaches(ann, ann.handset.rtp, 1)
	must(t, bob.handset.leg.Update(hiddenLines(6000)[:1], nat))
	reaches(bob, elsewhere(), 2) // awaited
	reaches(ann, ann.handset.rtp, 2)
	r.sendDropped(elsewhere(), speech(handsetType, 2, 1), "stranger") // both have that SSRC now

	declared := elsewhere()
	must(t, bob.handset.leg.Update([]Line{{Kind: RTP, Peer: declared.addr()}}, nat))
	reaches(bob, declared, 2)
}

func TestOnceManyPortsAreOpenOnlyOtherPeersShareThem(t *testing.T) {
	r := onLoopback(t)
	open := func(host int) { r.open(LegConfig{Lines: handsetAt(host).Lines[1:]}) }
	for range shareAbove {
		open(0)
	}
	open(1)
	equal(t, "sockets with another peer", r.Stats().Sockets, shareAbove)
	open(0)
	equal(t, "sockets with the same peer again", r.Stats().Sockets, shareAbove+1)
}

func TestPortsComeFromAllOverTheRange(t *testing.T) {
	r := onLoopback(t)
	var highest uint16
	for range 100 {
		highest = max(highest, r.open(LegConfig{Lines: []Line{{Kind: RTP}}}).Port(0))
	}
	equal(t, "a port of the top quarter was given", highest > 17500, true)
}
