package bpf

import (
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pocedge/pocedge/internal/testkit/kerneltest"
)

func wantObstacles(t *testing.T, got []Obstacle, want ...Obstacle) {
	t.Helper()
	if len(got) != len(want) {
		t.Fatalf("got %q, want %q", got, want)
	}
	for i, w := range want {
		if g := got[i]; g.Subject != w.Subject || !strings.Contains(g.Problem, w.Problem) || !strings.Contains(g.Remedy, w.Remedy) {
			t.Errorf("got %q, want %q", g, w)
		}
	}
}

func TestDiagnoseNamesEveryObstacleAndItsRemedy(t *testing.T) {
	l, pin := newLab(t, false), kerneltest.Pin(t)
	diagnose := func(config Config) (obstacles []Obstacle) {
		must(t, l.edge.Do(func() error { obstacles = Diagnose(config); return nil }))
		return obstacles
	}
	must(t, l.edge.Netlink().LinkSetMTU(l.link(t, "core"), 9000))
	wantObstacles(t, diagnose(Config{Addresses: edgeAddresses, Pin: pin}))
	wantObstacles(t, diagnose(Config{Mode: Off, Addresses: []netip.Addr{loopback}, Pin: t.TempDir()}))
	wantObstacles(t, diagnose(Config{Mode: XDP, Addresses: []netip.Addr{loopback, edgeAddresses[2]}, Pin: filepath.Join(t.TempDir(), "pin")}),
		Obstacle{"lo", "loopback", "Ethernet"},
		Obstacle{"core", "the far end", "gro on"},
		Obstacle{"core", "MTU of 9000", "ip link set core mtu 1500"},
		Obstacle{"pin", "not on a bpffs", "mount -t bpf"})

	must(t, os.Mkdir(pin, 0o500))
	var obstacles []Obstacle
	l.withoutPrivilege(t, func() { obstacles = Diagnose(Config{Addresses: edgeAddresses, Pin: pin}) })
	wantObstacles(t, obstacles, Obstacle{"capabilities", "no privilege", "CAP_PERFMON"}, Obstacle{"pin", "permission denied", "install -d"})
}

func TestKernelReleases(t *testing.T) {
	for release, want := range map[string][2]bool{ // too old for TCX, and for XDP
		"4.19.0": {true, true}, "5.15.0-91-generic": {true, true}, "6.1.0-18-amd64": {true, false},
		"6.6-rc1": {}, "6.12.9+": {}, "7.0.0": {}, "": {},
	} {
		if got := [2]bool{checkRelease(release, TCX) != nil, checkRelease(release, XDP) != nil}; got != want {
			t.Errorf("%q: %v, want %v", release, got, want)
		}
	}
}
