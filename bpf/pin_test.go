package bpf

import (
	"bytes"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"

	"github.com/pocedge/pocedge/internal/testkit/kerneltest"
)

// programs returns how many programs each of the edge's two interfaces has.
func (l lab) programs(t *testing.T) (counts [2]int) {
	t.Helper()
	for i, name := range []string{"access", "core"} {
		device := l.link(t, name).Attrs()
		must(t, l.edge.Do(func() error {
			found, err := link.QueryPrograms(link.QueryOptions{Target: device.Index, Attach: ebpf.AttachTCXIngress})
			if err == nil {
				counts[i] = len(found.Programs)
			}
			return err
		}))
		if device.Xdp.Attached {
			counts[i]++
		}
	}
	return counts
}

func (l lab) wantPrograms(t *testing.T, access, core int) {
	t.Helper()
	if got := l.programs(t); got != [2]int{access, core} {
		t.Errorf("the interfaces have %v programs, want %d and %d", got, access, core)
	}
}

// leaveFlows leaves a run with some flows behind.
func (l lab) leaveFlows(t *testing.T, config Config, count uint16) {
	t.Helper()
	f, _, err := l.open(t, config)
	must(t, err)
	for i := range count {
		flow, err := f.NewFlow(uint64(i + 1))
		must(t, err)
		must(t, flow.Set(rule(numbered(fromHandset[0], i), toServer[0])))
		defer flow.Leave()
	}
	must(t, f.Leave())
}

func pinned(t *testing.T, mode Mode) Config {
	return Config{Mode: mode, Addresses: edgeAddresses, MaxFlows: 4, Pin: kerneltest.Pin(t)}
}

func wantRemoved(t *testing.T, pin string, want bool) {
	t.Helper()
	if removed, err := Remove(pin); err != nil || removed != want {
		t.Errorf("Remove(%q) gave %v, %v", pin, removed, err)
	}
}

func TestTwoEdgesCannotShareAPin(t *testing.T) {
	l, config := newLab(t, false), pinned(t, Auto)
	first, _, err := l.open(t, config)
	must(t, err)
	_, _, second := newLab(t, false).open(t, config)
	_, removal := Remove(config.Pin)
	if !errors.Is(second, ErrPinInUse) || !errors.Is(removal, ErrPinInUse) {
		t.Errorf("Open gave %v, and Remove %v", second, removal)
	}
	config.Mode = Off
	_, _, err = l.open(t, config)
	must(t, err)
	l.wantPrograms(t, 1, 1)

	must(t, first.Close())
	l.wantPrograms(t, 0, 0)
	wantRemoved(t, config.Pin, false)
}

func TestRemoveTakesAllThatIsOursAtOnce(t *testing.T) {
	for _, mode := range []Mode{TCX, XDP} {
		l, config := newLab(t, true), pinned(t, mode)
		l.leaveFlows(t, config, 2)
		l.wantPrograms(t, 1, 1)
		for _, name := range []string{"layout-9-prog-1", spareName, "somebody-elses"} {
			must(t, os.MkdirAll(filepath.Join(config.Pin, name, "inside"), 0o700))
		}
		held, err := (&pinDirectory{path: config.Pin}).links() // as by a tool that is looking at them
		must(t, err)
		wantRemoved(t, config.Pin+"/", true)
		l.wantPrograms(t, 0, 0)
		for _, attached := range held {
			must(t, attached.Close())
		}
		if left, _ := os.ReadDir(config.Pin); len(left) != 1 || left[0].Name() != "somebody-elses" {
			t.Errorf("left: %v", left)
		}
		wantRemoved(t, config.Pin, false)
	}
	for _, pin := range []string{"", t.TempDir(), filepath.Join(t.TempDir(), "missing")} {
		wantRemoved(t, pin, false)
	}
}

func TestAPinOffTheBPFFSIsOneWarning(t *testing.T) {
	var log bytes.Buffer
	l, pin := newLab(t, false), filepath.Join(t.TempDir(), "pin")
	l.leaveFlows(t, Config{Mode: TCX, Addresses: edgeAddresses, MaxFlows: 4, Pin: pin, Logger: slog.New(slog.NewTextHandler(&log, nil))}, 1)
	l.wantPrograms(t, 0, 0)
	if _, err := os.Stat(pin); err == nil || strings.Count(log.String(), "WARN") != 1 || !strings.Contains(log.String(), "not on a bpffs") {
		t.Errorf("the directory: %v; the log:\n%s", err, &log)
	}
}

func TestAnInterfaceNoLongerUsedLosesTheProgram(t *testing.T) {
	l, config := newLab(t, false), pinned(t, TCX)
	l.leaveFlows(t, config, 1)
	config.Addresses = edgeAddresses[:1]
	l.leaveFlows(t, config, 0)
	l.wantPrograms(t, 1, 0)
}

// Interface indexes repeat from namespace to namespace, as when a container is replaced.
func TestLinksOfAnotherNamespaceAreNotTakenForOurs(t *testing.T) {
	for _, mode := range []Mode{TCX, XDP} {
		before, after, config := newLab(t, true), newLab(t, true), pinned(t, mode)
		before.leaveFlows(t, config, 1)
		after.leaveFlows(t, config, 0)
		before.wantPrograms(t, 0, 0)
		after.wantPrograms(t, 1, 1)
	}
}

func TestAFailedStartLeavesTheFlowsRunning(t *testing.T) {
	l, config := newLab(t, false), pinned(t, TCX)
	l.leaveFlows(t, config, 2)
	wrong := config
	wrong.Mode = XDP
	wantRefusal(t, l, wrong, "the far end")
	l.wantPrograms(t, 1, 1)
	if f, _, err := l.open(t, config); err != nil || f.Stats().Flows != 2 {
		t.Errorf("got %v, %+v", err, f.Stats())
	}
}

func TestDamagedPinsAreReplaced(t *testing.T) {
	for _, missing := range append(slices.Clone(pinnedMaps), layoutFile) {
		l, config := newLab(t, false), pinned(t, TCX)
		l.leaveFlows(t, config, 2)
		files, err := filepath.Glob(filepath.Join(config.Pin, "layout-*", missing))
		must(t, err)
		must(t, os.Remove(files[0]))
		if f, _, err := l.open(t, config); err != nil || f.Stats().Flows != 0 {
			t.Errorf("without %s: %v, %+v", missing, err, f.Stats())
		}
		l.wantPrograms(t, 1, 1)
	}
}

func TestASmallerTableKeepsEveryFlowThatIsRunning(t *testing.T) {
	l, config := newLab(t, false), pinned(t, TCX)
	l.leaveFlows(t, config, 4)
	config.MaxFlows = 3
	f, _, err := l.open(t, config)
	must(t, err)
	if _, err := f.NewFlow(5); err == nil || f.Stats().Flows != 4 {
		t.Errorf("a fifth flow gave %v beside %d", err, f.Stats().Flows)
	}
	f.Restored()
	flow, err := f.NewFlow(5)
	must(t, err)
	flow.Close()
}

func TestAnEdgeThatNeverRestoresDoesNotRenewTheLease(t *testing.T) {
	l, config := newLab(t, false), pinned(t, TCX)
	l.leaveFlows(t, config, 1)
	f, _, err := l.open(t, config)
	must(t, err)
	renewed := func() (is bool) {
		f.whileOpen(func() {
			start := monotonic()
			f.renew()
			is = f.control.all[0].Lease >= start+uint64(defaultLease)
		})
		return is
	}
	before := renewed()
	if f.Restored(); before || !renewed() {
		t.Errorf("renewed before Restored: %t, and after: %t", before, renewed())
	}
}
