package survival

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/prometheus/procfs"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/sip"
)

// childCgroup makes a cgroup with a memory limit beneath the test's own, which it leaves as it is.
func childCgroup(t *testing.T, limit int) (folder string) {
	t.Helper()
	self, err := procfs.Self()
	must(t, err)
	memberships, err := self.Cgroups()
	must(t, err)
	parent, limitFile := "", ""
	for _, m := range memberships {
		if slices.Contains(m.Controllers, "memory") {
			parent, limitFile = "/sys/fs/cgroup/memory"+m.Path, "memory.limit_in_bytes"
		} else if m.HierarchyID == 0 && parent == "" {
			parent, limitFile = "/sys/fs/cgroup"+m.Path, "memory.max"
		}
	}
	if _, err := os.Stat(filepath.Join(parent, "cgroup.procs")); err != nil {
		t.Skipf("cannot find the test's cgroup: %v", err)
	}
	if folder, err = os.MkdirTemp(parent, "pocedge-test-"); err != nil {
		t.Skipf("cannot make a cgroup: %v", err)
	}
	t.Cleanup(func() {
		testenv.Eventually(t, "the cgroup to be removed", func() bool { return os.Remove(folder) == nil })
	})
	if err := os.WriteFile(filepath.Join(folder, limitFile), fmt.Append(nil, limit), 0); err != nil {
		t.Skipf("a cgroup beneath the test's cannot have a memory limit: %v", err)
	}
	return folder
}

// startIn starts the edge in a cgroup, so that all its memory is charged there.
func (l *lab) startIn(cgroup string) *lab {
	l.Helper()
	l.binary = released(l.T)
	l.edge = l.edgeHost.Run(exec.Command("sh", "-c", `echo $$ >"$0"/cgroup.procs && exec "$@"`, cgroup, l.binary, "serve", "-c", l.file))
	l.edge.Await("msg=ready")
	return l
}

func TestHugeSessionsAreRefusedBeforeTheCgroupKillsTheEdge(t *testing.T) {
	t.Parallel()
	const limit, size = 96 << 20, 60_000
	l := newLab(t, settings{"limits.trusted_requests_per_second": "100000"})
	c := l.startIn(childCgroup(t, limit)).standingCall()
	finish := l.talk(c)
	if got := l.metric("pocedge_memory_limit_bytes"); got != limit {
		t.Fatalf("the edge takes its limit for %d", got)
	}

	f, padding := l.flood("192.0.2.2:5070"), "a=tool:"+strings.Repeat("x", size)+"\r\n"
	for i := range 2 * limit / size {
		write(f.conn, f.request(sip.Invite, i, sdp(distinctAddress(i+1), 7000, 7002)+padding), f.edge)
		if i%20 == 0 { // a request of the call's, behind them in the edge's queue
			must(l, c.access.stands())
		}
	}
	must(l, c.takesTheFloor())
	finish()
	if refused := l.metric(`pocedge_limit_hits_total{limit="memory"}`); f.answered.Load() == 0 || refused == 0 || !l.ready() {
		t.Errorf("%d sessions were opened and %d refused for lack of memory; ready: %t", f.answered.Load(), refused, l.ready())
	}
	l.edge.Await("new work is refused")
	l.stop(syscall.SIGTERM)
}
