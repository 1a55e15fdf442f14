// Package e2e tests the pocedge binary on the real kernel, against SIP software
// written by others. Each test builds its own networks, which have no way out.
package e2e

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/pocedge/pocedge/e2e/internal/testbed"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

var modes = []string{"xdp", "tcx", "off"}

// TestMain runs more tests at once than there are cores, since they mostly wait,
// and spares each edge the second that the race detector lingers at exit.
func TestMain(m *testing.M) {
	if err := errors.Join(flag.Set("test.parallel", "4"), os.Setenv("GORACE", "atexit_sleep_ms=0")); err != nil {
		panic(err)
	}
	m.Run()
}

// site is one of the edge's neighbours.
type site struct {
	*testenv.Host
	role      string     // "handset" or "controller"
	address   netip.Addr // its own
	edge      netip.Addr // where it sends SIP
	far       string     // how the other side's addresses begin
	transport string     // SIPp's -t
}

// lab is an edge between a handset's network and a core network.
type lab struct {
	t             *testing.T
	handset, core *site
	edge          *testenv.Host
	server        *testenv.Process
	peers         []*sipp
}

var (
	ip   = netip.MustParseAddr
	must = testbed.Must
)

func newLab(t *testing.T) *lab {
	t.Helper()
	handset, edge, core := testbed.Network(t)
	return &lab{
		t: t, edge: edge,
		handset: &site{handset, "handset", ip("192.0.2.2"), ip("192.0.2.1"), "198.51.100.", "u1"},
		core:    &site{core, "controller", ip("198.51.100.2"), ip("198.51.100.1"), "192.0.2.", "u1"},
	}
}

func (l *lab) accessOverIPv6() {
	l.handset.address, l.handset.edge, l.core.far = ip("2001:db8:a::2"), ip("2001:db8:a::1"), "2001:db8:a:"
}

func (l *lab) coreOverIPv6() {
	l.core.address, l.core.edge, l.handset.far = ip("2001:db8:c::2"), ip("2001:db8:c::1"), "2001:db8:c:"
}

// addAddress gives a site's host one more address on its link to the edge.
func (l *lab) addAddress(s *site, address string) *site {
	l.t.Helper()
	must(l.t, s.AddAddress("eth0", netip.MustParsePrefix(address+"/24")))
	other := *s
	other.address = ip(address)
	return &other
}

type settings = testbed.Settings

// serve starts the edge. At the end of the test it must still be running, and must stop cleanly.
func (l *lab) serve(changes settings) {
	t := l.t
	t.Helper()
	controller := "sip:" + netip.AddrPortFrom(l.core.address, 5060).String()
	if l.core.transport == "t1" {
		controller += ";transport=tcp"
	}
	all := settings{
		"access.sip":       `["udp://192.0.2.1", "tcp://192.0.2.1", "udp://[2001:db8:a::1]", "tcp://[2001:db8:a::1]"]`,
		"access.trusted":   `[192.0.2.2, "2001:db8:a::2"]`,
		"core.sip":         fmt.Sprintf(`["udp://%s", "tcp://%[1]s"]`, netip.AddrPortFrom(l.core.edge, 5060)),
		"core.controllers": fmt.Sprintf(`[{uri: %q}]`, controller),
		"users.override":   "sip:chief@poc.example",
		"timers.attempts":  "30",  // so that a stalled test does not lose its call
		"timers.failover":  "20s", // likewise
		"log.level":        "debug",
	}
	maps.Copy(all, changes)
	l.server = l.edge.Run(exec.Command(testenv.Binary(t), "serve", "-c", writeFile(t, t.TempDir(), "pocedge.yaml", all.YAML(t))))
	l.await("the edge to be ready", func() bool {
		_, ready := l.get("/readyz")
		return ready
	})
	server := l.server
	t.Cleanup(func() {
		if l.server != server { // the test killed it and started another
			return
		}
		l.server.Signal(syscall.SIGCONT)
		l.server.Signal(syscall.SIGTERM)
		if err := l.server.Wait(); err != nil {
			t.Errorf("the edge ended with %v", err)
		}
	})
}

// await is testenv.Eventually, but gives up as soon as the edge or a scenario has failed.
func (l *lab) await(what string, done func() bool) {
	l.t.Helper()
	testenv.Eventually(l.t, what, func() bool {
		l.t.Helper()
		if l.server != nil && l.server.Exited() {
			l.t.Fatalf("the edge ended while we waited for %s", what)
		}
		for _, peer := range l.peers {
			if failure := peer.failure(); failure != "" {
				l.t.Fatalf("%s failed while we waited for %s: %s", peer.name, what, failure)
			}
		}
		return done()
	})
}

func (l *lab) get(path string) (body string, ok bool) { return testbed.Get(l.edge, path) }

func (l *lab) metric(prefix string) int {
	l.t.Helper()
	page, _ := l.get("/metrics")
	return testbed.Sum(l.t, page, prefix)
}

func (l *lab) relayed(path string) int {
	l.t.Helper()
	return l.metric(`pocedge_packets_total{path="` + path + `"}`)
}

// expectDrops runs send and waits until the edge has accounted for that many packets
// without relaying them: as drops, or as datagrams for a port that is closed.
// This is how a test knows that a packet is not merely late.
func (l *lab) expectDrops(count int, send func()) {
	l.t.Helper()
	absorbed := func() int {
		snmp, err := os.ReadFile(fmt.Sprintf("/proc/%d/net/snmp", l.server.Pid()))
		must(l.t, err)
		var received, noPort int
		_, err = fmt.Sscanf(string(snmp[strings.LastIndex(string(snmp), "\nUdp: ")+1:]), "Udp: %d %d", &received, &noPort)
		must(l.t, err)
		return noPort + l.metric("pocedge_drops_total")
	}
	before := absorbed()
	send()
	l.await(fmt.Sprint(count, " packets to be dropped"), func() bool { return absorbed() >= before+count })
}

// freeze stops the edge's process and waits until every thread has stopped.
func (l *lab) freeze() {
	l.t.Helper()
	l.server.Signal(syscall.SIGSTOP)
	l.await("the edge to stop", func() bool {
		threads, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", l.server.Pid()))
		must(l.t, err)
		for _, thread := range threads {
			if status, _ := os.ReadFile(thread); !strings.Contains(string(status), "State:\tT") {
				return false
			}
		}
		return len(threads) > 0
	})
}

// each runs a parallel subtest, with a lab of its own, for each name.
func each(t *testing.T, names []string, test func(l *lab, name string)) {
	t.Parallel()
	for _, name := range names {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(newLab(t), name)
		})
	}
}

func writeFile(t *testing.T, folder, name, text string) string {
	t.Helper()
	path := filepath.Join(folder, name)
	must(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}
