package bpf

import (
	"bytes"
	"log/slog"
	"net/netip"
	"runtime"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

var (
	edgeAddresses = []netip.Addr{netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("2001:db8:2::1"), netip.MustParseAddr("198.51.100.1")}
	loopback      = netip.MustParseAddr("127.0.0.1")
)

// lab is an edge with a veth to each of two hosts.
type lab struct{ edge, handset, server *testenv.Host }

func newLab(t testing.TB, farGRO bool) lab {
	l := lab{testenv.NewHost(t), testenv.NewHost(t), testenv.NewHost(t)}
	handset, server := l.handset.End("eth0", "192.0.2.2/24", "2001:db8:2::2/64"), l.server.End("eth0", "198.51.100.2/24", "2001:db8:1::2/64")
	handset.GRO, server.GRO = farGRO, farGRO
	testenv.Join(t, l.edge.End("access", "192.0.2.1/24", "2001:db8:2::1/64"), handset)
	testenv.Join(t, l.edge.End("core", "198.51.100.1/24", "2001:db8:1::1/64"), server)
	return l
}

func (l lab) open(t testing.TB, config Config) (f *Forwarder, attachments []Attachment, err error) {
	if config.Logger == nil {
		config.Logger = slog.New(slog.DiscardHandler)
	}
	err = l.edge.Do(func() (err error) {
		f, attachments, err = Open(config)
		return err
	})
	t.Cleanup(func() { must(t, f.Close()) })
	return f, attachments, err
}

func (l lab) link(t testing.TB, name string) netlink.Link {
	t.Helper()
	link, err := l.edge.Netlink().LinkByName(name)
	must(t, err)
	return link
}

func TestOpenAndPlanAgreeOnEachInterface(t *testing.T) {
	both := func(mode Mode, reason string) []Attachment {
		return []Attachment{{"access", mode, reason}, {"core", mode, reason}}
	}
	l := newLab(t, true)
	for _, c := range []struct {
		mode      Mode
		addresses []netip.Addr
		want      []Attachment
	}{
		{Auto, edgeAddresses, both(TCX, "access is a virtual link (veth)")},
		{XDP, edgeAddresses, both(XDP, "the mode is xdp")},
		{TCX, edgeAddresses, both(TCX, "the mode is tcx")},
		{Off, edgeAddresses, both(Off, "the mode is off")},
		{Auto, []netip.Addr{loopback, loopback}, []Attachment{{"lo", Off, "lo is the loopback interface"}}},
		{Auto, []netip.Addr{edgeAddresses[0], loopback}, []Attachment{{"access", TCX, "access is a virtual link (veth)"}, {"lo", Off, "lo is the loopback interface"}}},
	} {
		config := Config{Mode: c.mode, Addresses: c.addresses, MaxFlows: 4}
		var planned []Attachment
		must(t, l.edge.Do(func() (err error) { planned, err = Plan(config); return err }))
		f, opened, err := l.open(t, config)
		must(t, err)
		if diff := cmp.Diff(c.want, opened) + cmp.Diff(c.want, planned); diff != "" {
			t.Errorf("%v on %v: %s", c.mode, c.addresses, diff)
		}
		if (f == nil) != (c.want[0].Mode == Off) {
			t.Errorf("%v on %v: the forwarder is %v", c.mode, c.addresses, f)
		}
		must(t, f.Close())
	}
}

func wantRefusal(t *testing.T, l lab, config Config, reason string) {
	t.Helper()
	if _, _, err := l.open(t, config); err == nil || !strings.Contains(err.Error(), reason) {
		t.Errorf("mode %v gave %v, want an error with %q", config.Mode, err, reason)
	}
}

func TestNamedModeStopsWithTheReason(t *testing.T) {
	l := newLab(t, true)
	wantRefusal(t, l, Config{Mode: TCX, Addresses: []netip.Addr{edgeAddresses[0], loopback}}, "lo is the loopback interface")
	wantRefusal(t, l, Config{Mode: XDP, Addresses: []netip.Addr{netip.MustParseAddr("203.0.113.9")}}, "no interface has the address 203.0.113.9")
}

func TestSilentDriverPrecondition(t *testing.T) {
	wantRefusal(t, newLab(t, false), Config{Mode: XDP, Addresses: edgeAddresses}, "the far end of access would lose every frame")
}

func TestMTUAtAttach(t *testing.T) {
	l := newLab(t, true)
	far, err := l.server.Netlink().LinkByName("eth0")
	must(t, err)
	must(t, l.server.Netlink().LinkSetMTU(far, 8901))
	must(t, l.edge.Netlink().LinkSetMTU(l.link(t, "core"), 8901))

	wantRefusal(t, l, Config{Mode: XDP, Addresses: edgeAddresses, MaxFlows: 4}, "core (MTU 8901) refused native XDP")
	if l.link(t, "access").Attrs().Xdp.Attached {
		t.Error("the program stayed on the interface that took it")
	}
	if _, got, err := l.open(t, Config{Addresses: edgeAddresses, MaxFlows: 4}); err != nil || got[1].Mode != TCX {
		t.Errorf("auto gave %v, %v", got, err)
	}
}

func (l lab) withoutPrivilege(t *testing.T, do func()) {
	result := make(chan error)
	go func() {
		runtime.LockOSThread() // for good: the thread ends with the goroutine
		var none [2]unix.CapUserData
		err := netns.Set(l.edge.Handle())
		if err == nil {
			err = unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &none[0])
		}
		if err == nil {
			do()
		}
		result <- err
	}()
	must(t, <-result)
}

func TestWithoutPrivilegeAutoSaysSoOnce(t *testing.T) {
	l := newLab(t, false)
	var log bytes.Buffer
	var f *Forwarder
	var auto, named error
	l.withoutPrivilege(t, func() {
		f, _, auto = Open(Config{Addresses: edgeAddresses, Logger: slog.New(slog.NewTextHandler(&log, nil))})
		_, _, named = Open(Config{Mode: TCX, Addresses: edgeAddresses})
	})
	must(t, auto)
	if f != nil || strings.Count(log.String(), "\n") != 1 || !strings.Contains(log.String(), "user space") || !strings.Contains(log.String(), "CAP_BPF") {
		t.Errorf("forwarder %v, log:\n%s", f, &log)
	}
	if named == nil || !strings.Contains(named.Error(), "no privilege") {
		t.Errorf("tcx gave %v", named)
	}
}

func TestModeText(t *testing.T) {
	for text, want := range map[string]Mode{"auto": Auto, "XDP": XDP, "Tcx": TCX, "off": Off} {
		got := Mode(9)
		if err := got.UnmarshalText([]byte(text)); err != nil || got != want {
			t.Errorf("%q gave %v, %v", text, got, err)
		}
	}
	if err := new(Mode).UnmarshalText([]byte("fast")); err == nil || !strings.Contains(err.Error(), "auto, xdp, tcx or off") {
		t.Errorf("an unknown mode gave %v", err)
	}
}
