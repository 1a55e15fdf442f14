// Package survival kills, upgrades, starves and floods the pocedge binary under
// calls, on the real kernel, in networks that have no way out.
package survival

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/pocedge/pocedge/e2e/internal/testbed"
	"github.com/pocedge/pocedge/internal/testkit/kerneltest"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

var (
	seed = flag.Uint64("seed", 1, "decides the moments of the kills and which messages are lost")
	must = testbed.Must
)

type settings = testbed.Settings

// TestMain runs more tests at once than there are cores, since some only wait for
// a timer of SIP, and spares each edge the second that the race detector lingers at exit.
func TestMain(m *testing.M) {
	if err := errors.Join(flag.Set("test.parallel", "6"), os.Setenv("GORACE", "atexit_sleep_ms=0")); err != nil {
		panic(err)
	}
	m.Run()
}

// lab is an edge with a store and a pin, between handsets and a controlling server.
type lab struct {
	*testing.T
	handsetHost, edgeHost, coreHost *testenv.Host
	handsets, servers               *userAgent

	binary, file string
	settings     settings
	edge         *testenv.Process
	restarts     atomic.Int64
}

func newLab(t *testing.T, changes settings) *lab {
	t.Helper()
	l := &lab{T: t, file: filepath.Join(t.TempDir(), "pocedge.yaml")}
	l.handsetHost, l.edgeHost, l.coreHost = testbed.Network(t)
	l.binary = testenv.Binary(t)
	l.handsets = l.userAgent(l.handsetHost, "192.0.2.2:5060", "192.0.2.1:5060")
	l.servers = l.userAgent(l.coreHost, "198.51.100.2:5060", "198.51.100.1:5060")
	l.settings = settings{
		"access.sip":       "udp://192.0.2.1",
		"access.trusted":   "192.0.2.2",
		"core.sip":         "udp://198.51.100.1",
		"core.controllers": `[{uri: "sip:198.51.100.2"}]`,
		"state.dir":        t.TempDir(),
		"fastpath.mode":    "tcx",
		"fastpath.pin":     kerneltest.Pin(t),
		"admin.profiling":  "true",
		"timers.attempts":  "30", // so that a stalled test does not lose its call
	}
	l.configure(changes)
	return l
}

func (l *lab) configure(changes settings) {
	l.Helper()
	maps.Copy(l.settings, changes)
	must(l, os.WriteFile(l.file, []byte(l.settings.YAML(l)), 0o600))
}

func (l *lab) run(arguments ...string) *testenv.Process {
	l.Helper()
	return l.edgeHost.Run(exec.Command(l.binary, arguments...))
}

func (l *lab) launch() { l.edge = l.run("serve", "-c", l.file) }

func (l *lab) start() *lab {
	l.Helper()
	l.launch()
	l.edge.Await("msg=ready")
	return l
}

// stop ends the edge, which must have been running and free of faults.
func (l *lab) stop(signal syscall.Signal) {
	l.Helper()
	l.restarts.Add(1)
	l.edge.Signal(signal)
	if err := l.edge.Wait(); signal == syscall.SIGTERM && err != nil {
		l.Fatalf("the edge ended with %v", err)
	}
	if strings.Contains(l.edge.Output(), "internal fault") {
		l.Fatal("the edge had an internal fault")
	}
}

// fails runs a command that must end with an error that holds text.
func (l *lab) fails(text string, arguments ...string) {
	l.Helper()
	p := l.run(arguments...)
	if err := p.Wait(); err == nil || !strings.Contains(p.Output(), text) || strings.Contains(p.Output(), "goroutine ") {
		l.Fatalf("%s ended with %v; want an error that says %q", arguments, err, text)
	}
}

func (l *lab) ready() bool {
	_, ok := testbed.Get(l.edgeHost, "/readyz")
	return ok
}

func (l *lab) metrics() string {
	page, _ := testbed.Get(l.edgeHost, "/metrics")
	return page
}

func (l *lab) metric(prefix string) int {
	l.Helper()
	return testbed.Sum(l, l.metrics(), prefix)
}

func (l *lab) awaitMetric(prefix string, want int) {
	l.Helper()
	l.awaitLonger(0, func() string { return differs(prefix, l.metric(prefix), want) })
}

// awaitLonger waits until check has no complaint, which may take a timer of the edge.
func (l *lab) awaitLonger(timer time.Duration, check func() (complaint string)) {
	l.Helper()
	deadline := time.Now().Add(timer + testenv.Patience)
	for complaint := check(); complaint != ""; complaint = check() {
		if time.Now().After(deadline) {
			l.Fatal(complaint)
		}
		time.Sleep(20*time.Millisecond + timer/50)
	}
}

// each runs a parallel subtest for each forwarding mode.
func each(t *testing.T, modes []string, test func(*lab)) {
	for _, mode := range modes {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			test(newLab(t, settings{"fastpath.mode": mode}))
		})
	}
}

var kernelModes = []string{"tcx", "xdp"}

// released returns the binary as it is shipped, for tests in which the race detector's
// slow start or its memory, or the stacks of cgo's threads, would be in the way.
func released(t *testing.T) string {
	t.Helper()
	testenv.NeedRoot(t)
	path, err := buildRelease()
	must(t, err)
	return path
}

var buildRelease = sync.OnceValues(func() (string, error) {
	path, _ := filepath.Abs("../../bin/test-release/pocedge") // fails only without a working directory, as the build then does
	build := exec.Command("go", "build", "-buildvcs=false", "-trimpath", "-o", path, "../../cmd/pocedge")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if output, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("build pocedge: %w\n%s", err, output)
	}
	return path, nil
})
