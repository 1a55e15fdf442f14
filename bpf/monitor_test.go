package bpf

import (
	"bytes"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

// awaitForwarding sends on the real links until a packet gets through. Nothing here relays in user space.
func (b *bench) awaitForwarding() {
	b.t.Helper()
	handset, server := b.handset.UDP(fromHandset[0].Remote.String()), b.server.UDP(toServer[0].Remote.String())
	defer handset.Close()
	defer server.Close()
	testenv.Eventually(b.t, "a packet to be forwarded", func() bool {
		b.flow.State().Done(1)
		_, _ = handset.WriteToUDPAddrPort(rtp(97, nil), fromHandset[0].Local) // may draw an ICMP error
		must(b.t, server.SetReadDeadline(time.Now().Add(20*time.Millisecond)))
		data := make([]byte, 100)
		n, _ := server.Read(data)
		return bytes.Equal(data[:n], rtp(106, nil))
	})
	b.awaitStranded(0)
}

func (b *bench) awaitStranded(want int) {
	b.t.Helper()
	testenv.Eventually(b.t, "stranded flows", func() bool { return b.Stats().Stranded == want })
}

func TestAnInterfaceThatIsMadeAnewGetsTheProgram(t *testing.T) {
	for _, mode := range []Mode{TCX, XDP} {
		b := newBenchIn(t, mode)
		must(t, b.flow.Set(rule(fromHandset[0], toServer[0])))
		b.awaitForwarding()
		must(t, b.edge.Netlink().LinkDel(b.link(t, "access")))
		b.awaitStranded(1)

		far := b.handset.End("eth0", "192.0.2.2/24")
		far.GRO = mode == XDP
		testenv.Join(t, b.edge.End("access", "192.0.2.1/24"), far)
		b.awaitForwarding()
		b.wantPrograms(t, 1, 1)
	}
}

func TestAnInterfaceThatRefusesTheProgramGetsItOnceMended(t *testing.T) {
	b := newBenchIn(t, XDP)
	must(t, b.flow.Set(rule(fromHandset[0], toServer[0])))
	must(t, b.edge.Netlink().LinkDel(b.link(t, "access")))
	far := b.handset.End("eth0", "192.0.2.2/24")
	far.GRO = true
	testenv.Join(t, b.edge.End("access"), far)
	setMTU := func(mtu int) {
		peer, err := b.handset.Netlink().LinkByName("eth0")
		must(t, err)
		must(t, b.handset.Netlink().LinkSetMTU(peer, mtu))
		must(t, b.edge.Netlink().LinkSetMTU(b.link(t, "access"), mtu))
	}
	setMTU(9000)
	must(t, b.edge.AddAddress("access", netip.MustParsePrefix("192.0.2.1/24")))
	testenv.Eventually(t, "the refusal", func() (refused bool) {
		b.withHost(func() { refused = strings.Contains(b.attachError, "MTU 9000") })
		return refused
	})
	b.awaitStranded(1)
	setMTU(1500)
	b.awaitForwarding()
}

func TestAnAddressThatGoesAndComesBack(t *testing.T) {
	b := newBench(t)
	must(t, b.flow.Set(rule(fromHandset[0], toServer[0])))
	for device, address := range map[string]string{"access": "192.0.2.1/24", "core": "198.51.100.1/24"} {
		b.awaitForwarding()
		parsed, err := netlink.ParseAddr(address)
		must(t, err)
		must(t, b.edge.Netlink().AddrDel(b.link(t, device), parsed))
		b.awaitStranded(1)
		b.awaitNextHop(nil)
		must(t, b.edge.AddAddress(device, netip.MustParsePrefix(address)))
	}
	b.awaitForwarding()
}

func TestALostSubscriptionIsMadeAgain(t *testing.T) {
	b := newBench(t)
	must(t, b.flow.Set(rule(fromHandset[0], toServer[0])))
	b.awaitNextHop(b.realServerMAC())
	b.withHost(func() {
		b.network.events.Close()
		b.pin(toServer[0].Remote.Addr(), serverMAC)
	})
	b.awaitNextHop(serverMAC)
	b.pin(toServer[0].Remote.Addr(), b.realServerMAC())
	b.awaitNextHop(b.realServerMAC())
}

func TestEventsLostToAnOverflowAreMadeUpFor(t *testing.T) {
	b := newBench(t)
	must(t, b.flow.Set(rule(fromHandset[0], toServer[0])))
	b.awaitNextHop(b.realServerMAC())
	b.withHost(func() { // which holds the listener up
		must(t, b.network.events.SetReceiveBufferSize(1, false))
		for other := netip.MustParseAddr("198.51.100.10"); other.As4()[3] < 200; other = other.Next() {
			b.pin(other, serverMAC)
		}
		b.pin(toServer[0].Remote.Addr(), serverMAC)
		b.wantOverflow()
	})
	b.awaitNextHop(serverMAC)
}

func (b *bench) wantOverflow() {
	t := b.t
	var table []byte
	must(t, b.edge.Do(func() (err error) { table, err = os.ReadFile("/proc/thread-self/net/netlink"); return err }))
	const dropsColumn = 8
	for line := range strings.Lines(string(table)) {
		if drops, _ := strconv.Atoi(strings.Fields(line)[dropsColumn]); drops > 0 {
			return
		}
	}
	t.Errorf("no socket overflowed:\n%s", table)
}
