package survival

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"

	"github.com/pocedge/pocedge/sip"
)

func TestSIGTERMLeavesCallsStanding(t *testing.T) {
	t.Parallel()
	each(t, []string{"tcx", "xdp", "off"}, func(l *lab) {
		c, inKernel := l.start().standingCall(), l.settings["fastpath.mode"] != "off"
		if inKernel {
			l.awaitKernel(c)
			finish := l.talk(c)
			l.stop(syscall.SIGTERM)
			finish()
			finish = l.talk(c) // with no process at all, and then through the start
			l.start()
			finish()
		} else {
			l.stop(syscall.SIGTERM)
			l.start()
		}
		must(l, c.works())
		must(l, c.hangUp())
		must(l, c.access.expect(sip.StatusOK, sip.Bye))
		l.stop(syscall.SIGTERM)
		l.start().awaitMetric(sessions, 0)
	})
}

// kernelObjects returns, for each pinned link and program and each map that those
// use, a function that reports whether the kernel still has it.
func (l *lab) kernelObjects() map[string]func() bool {
	l.Helper()
	objects, pin := map[string]func() bool{}, l.settings["fastpath.pin"]
	exists := func(object interface{ Close() error }, err error) bool {
		if err == nil {
			must(l, object.Close())
		}
		return !errors.Is(err, os.ErrNotExist)
	}
	links, err := filepath.Glob(filepath.Join(pin, "link-*"))
	if len(links) != 2 {
		l.Fatalf("the pinned links are %q, %v", links, err)
	}
	for _, path := range links {
		attached, err := link.LoadPinnedLink(path, nil)
		must(l, err)
		info, err := attached.Info()
		must(l, errors.Join(err, attached.Close()))
		objects[path] = func() bool { return exists(link.NewFromID(info.ID)) }
		objects["the program"] = func() bool { return exists(ebpf.NewProgramFromID(info.Program)) }

		program, err := ebpf.NewProgramFromID(info.Program)
		must(l, err)
		about, err := program.Info()
		must(l, errors.Join(err, program.Close()))
		ids, _ := about.MapIDs()
		for _, id := range ids {
			objects[fmt.Sprint("map ", id)] = func() bool { return exists(ebpf.NewMapFromID(id)) }
		}
	}
	return objects
}

func TestCleanupLeavesNothingInTheKernel(t *testing.T) {
	t.Parallel()
	each(t, kernelModes, func(l *lab) {
		c := l.start().standingCall()
		l.awaitKernel(c)
		objects := l.kernelObjects()
		l.fails("another edge is using", "cleanup", "-c", l.file)
		l.awaitKernel(c)

		l.stop(syscall.SIGKILL)
		for _, want := range []string{"removed", "nothing is pinned"} {
			cleanup := l.run("cleanup", "-c", l.file)
			must(l, cleanup.Wait())
			cleanup.Await(want)
		}
		l.awaitLonger(0, func() string { // the kernel frees them a moment later
			var left []string
			for name, exists := range objects {
				if exists() {
					left = append(left, "the kernel still has "+name)
				}
			}
			return strings.Join(left, "; ")
		})
		if _, err := os.Stat(l.settings["fastpath.pin"]); !errors.Is(err, os.ErrNotExist) {
			l.Errorf("the pin is still there: %v", err)
		}

		l.start().awaitKernel(c) // as after a reboot
		must(l, c.works())
	})
}

func TestKernelFlowsThatNoStoredCallOwnsAreRemoved(t *testing.T) {
	t.Parallel()
	l := newLab(t, nil).start()
	l.awaitKernel(l.standingCall())
	l.stop(syscall.SIGKILL)
	if rules := l.rules(); rules != 2 {
		t.Fatalf("%d rules outlived the process", rules)
	}
	l.configure(settings{"state.dir": t.TempDir()})
	l.start().awaitEmpty()
}

func TestDrainLetsTheCallEndAndThenReleasesItsSession(t *testing.T) {
	t.Parallel()
	l := newLab(t, nil).start()
	c, other := l.standingCall(), l.subscriber()
	idle := l.session(other)
	finish := l.talk(c)

	drain := l.run("drain", "--wait", "--admin", "127.0.0.1:9360")
	must(l, idle.ended.await("the idle session's BYE"))
	l.refusesNewWork(other)
	finish()
	must(l, c.works())
	if drain.Exited() {
		t.Fatal("the command did not wait for the call")
	}

	must(l, c.core.bye())
	must(l, c.access.ended.await("the last session's BYE"))
	must(l, drain.Wait())
	l.awaitEmpty()
	l.stop(syscall.SIGTERM)
	l.start().standingCall()
}

func (l *lab) refusesNewWork(s *subscriber) {
	l.Helper()
	res, err := s.handset.dialog(sip.NewToken(), sip.Address{URI: newUser()}, sip.Address{URI: factory}).request(sip.Invite, s.handset.description())
	must(l, err)
	if res.Status != sip.StatusServiceUnavailable || res.Headers.Get("Retry-After") == "" || l.ready() {
		l.Fatalf("an INVITE got %s with Retry-After %q, and /readyz says %t", res.Status, res.Headers.Get("Retry-After"), l.ready())
	}
}
