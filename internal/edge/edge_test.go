package edge

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/node/store"
	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

func TestAStartThatFailsSaysWhyAndLeavesNoSocketOpen(t *testing.T) {
	r := newRig(t, withStore)
	r.goDown(0) // the ports are fixed from here on
	missing, taken := filepath.Join(t.TempDir(), "missing", "file"), []sip.Endpoint{{Transport: sip.UDP, Addr: r.server.Addr()}}
	noKey := config.TLS{Certificate: os.DevNull, Key: os.DevNull}
	fails := func(want string, c config.Config, options Options) {
		t.Helper()
		options.Log = slog.New(slog.DiscardHandler)
		if _, err := Start(c, options); err == nil || !strings.Contains(err.Error(), want) {
			t.Fatalf("got %v; want %q", err, want)
		}
	}
	for _, c := range []struct {
		want    string
		checked bool // by Check too
		spoil   func(*config.Config)
	}{
		{"missing", true, func(c *config.Config) { c.Users.File = missing }},
		{"access.tls", true, func(c *config.Config) { c.Access.TLS = noKey }},
		{"core.tls", true, func(c *config.Config) { c.Core.TLS = noKey }},
		{"missing", false, func(c *config.Config) { c.Charging.File = filepath.Join(os.DevNull, "missing") }},
		{"fastpath.mode", false, func(c *config.Config) { c.Fastpath.Mode = "novel" }},
		{"access.sip", false, func(c *config.Config) { c.Access.SIP = taken }},
		{"core.sip", false, func(c *config.Config) { c.Core.SIP = taken }},
		{"::1", false, func(c *config.Config) { c.Core.Proxy = "sip:[::1]" }},
		{"::1", false, func(c *config.Config) {
			c.Core.Controllers = []config.Controller{{Domain: "*", URI: "sip:[::1]", Weight: 1}}
		}},
	} {
		spoilt := r.config
		c.spoil(&spoilt)
		fails(c.want, spoilt, Options{})
		equal(t, "Check finds "+c.want, Check(spoilt) != nil, c.checked)
	}
	damaged := &memory{records: store.Changes{store.UserPrefix + ann: []byte("nonsense")}}
	fails("damaged", r.config, Options{Store: damaged})
	fails("damaged", r.config, Options{Store: damaged, Cluster: directory{}})
	r.start()
	equal(t, "forwards in the kernel", r.edge.ForwardsInKernel(), false)
	equal(t, "talk of a restart", r.log.count("restored"), 0)
	equal(t, "waits for repeats", look(r, func() bool { return r.edge.access.resumed != nil }), false)
}

func TestAStoppedEdgeFreesItsPortsAndTellsOperatorsSo(t *testing.T) {
	for name, stop := range map[string]func(*Edge) error{"Close": (*Edge).Close, "Abandon": (*Edge).Abandon} {
		r := newRig(t, withStore)
		a := r.handset(ann, 2).open()
		server := a.callOut()
		server.tells(a, tbcp.Granted{})
		r.advance(time.Second)
		e, id, writes := r.edge, r.calls(api.Query{})[0].ID, r.store.copy().writes
		check(t, stop(e))
		check(t, e.Close())
		equal(t, name+" stores the last figures", r.store.copy().writes-writes, map[string]int{"Close": 1}[name])
		_, status := e.Status()
		_, ladder := e.Ladder(id)
		_, sessions := e.Sessions(api.Query{User: "ann"})
		for _, err := range []error{e.Ready(), e.Hangup(id), e.Reload(r.config), status, ladder, sessions} {
			equal(t, fmt.Sprint("after ", name, ": ", err), errors.Is(err, errStopped), true)
		}
		for _, address := range []netip.AddrPort{a.Target, server.Target, a.edgeRTP} {
			conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(address))
			check(t, err)
			conn.Close()
		}
	}
}

func TestADrainReleasesSessionsAtAPace(t *testing.T) {
	r := newRig(t)
	gateway := r.handset(ann, 2)
	for i := range drainBatch + 1 {
		gateway.uri = sip.NewURI(fmt.Sprint("user", i), "poc.example")
		gateway.invite(factory).Confirm()
	}
	gateway.Sync()
	r.edge.CancelDrain()
	for range 2 {
		r.edge.Drain()
		equal(t, "sessions left", r.status().Sessions.Total, 1)
	}
	r.advance(drainInterval)
	equal(t, "the state", r.status().State, api.Drained)
	r.advance(3 * drainInterval)
	equal(t, "lines", [2]int{r.log.count("msg=drained"), r.log.count("called off")}, [2]int{1, 0})
}

func TestReloadReachesEveryPart(t *testing.T) {
	r := newRig(t, func(c *config.Config) {
		for _, side := range []*config.Side{&c.Access, &c.Core.Side} {
			side.SIP = append(side.SIP, sip.Endpoint{Transport: sip.TCP, Addr: side.SIP[0].Addr})
		}
	})
	a := r.handset(ann, 2).open()
	a.callOut()
	next := r.config
	next.Access.Trusted, next.Core.Trusted = []netip.Prefix{netip.MustParsePrefix(accessNet + "0/24")}, []netip.Prefix{netip.MustParsePrefix(coreNet + "0/24")}
	next.Limits.Connections, next.Limits.FloorPerSecond = 1, 1
	check(t, r.edge.Reload(next))
	equal(t, "warnings", r.log.count("next start"), 0)
	r.handset(bob, 200).open()
	r.party(siptest.NewPeer(t, coreNet+"200", r.server.Target), crew).invite(bob, focus).Confirm()
	for i, side := range []proxy.Side{proxy.Access, proxy.Core} {
		for range 2 {
			conn, err := net.Dial("tcp", r.edge.Endpoints(side)[1].Addr.String())
			check(t, err)
			defer conn.Close()
		}
		r.hits(sip.LimitConnections, i+1)
	}
	for range 10 {
		a.send(tbcp.Request{})
	}
	testenv.Eventually(t, "the floor's limit", func() bool { return slices.Max(slices.Collect(maps.Values(r.status().Drops))) > 0 })

	next.Timers.T15 *= 2
	check(t, r.edge.Reload(next))
	equal(t, "warnings", r.log.count("next start"), 1)
}

func TestWhatIsNotSIPIsCountedAmongTheDrops(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2)
	a.Write("nonsense")
	a.Sync()
	equal(t, "drops", slices.Max(slices.Collect(maps.Values(r.status().Drops))), 1)
}

func TestAnAdvertisedAddressIsTheEdgesOwn(t *testing.T) {
	public := netip.MustParseAddr(accessNet + "100")
	r := newRig(t, func(c *config.Config) {
		c.Access.Advertise = map[netip.Addr]netip.Addr{c.Access.Media.Addresses[0]: public}
	})
	a := r.handset(ann, 2).open()
	equal(t, "the address in SDP", a.edgeRTP.Addr(), public)
	for address, want := range map[netip.AddrPort]bool{a.Target: true, netip.AddrPortFrom(public, a.Target.Port()): true, r.server.Target: true, a.Addr(): false} {
		equal(t, fmt.Sprint("listens at ", address), r.edge.listensAt(address), want)
	}
	equal(t, "listens by TCP", r.edge.listensBy(sip.TCP, a.Target), false)
}
