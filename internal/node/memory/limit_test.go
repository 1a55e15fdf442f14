package memory

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// files are the contents of a made-up /proc and /sys, by path.
type files map[string]string

func (f files) write(t *testing.T, root string) {
	t.Helper()
	for path, text := range f {
		path = filepath.Join(root, path)
		must(t, os.MkdirAll(filepath.Dir(path), 0o700))
		must(t, os.WriteFile(path+".new", []byte(text+"\n"), 0o600))
		must(t, os.Rename(path+".new", path)) // so that a watcher never reads half
	}
}

func inMiB(n int) string { return fmt.Sprint(n * mib) }

func mount(root, point, kind, options string) string {
	return fmt.Sprintf("35 31 0:32 %s %s rw,relatime shared:9 - %s cgroup %s", root, point, kind, options)
}

const (
	membership, mountinfo = "proc/7/cgroup", "proc/7/mountinfo"
	noLimitV1             = "9223372036854771712"
	// The process has 100 MiB of its own, and others have 900 of the machine's 8,192.
	ownMiB = 100
)

// machine has cgroup v2, and the process in its root, unless changes say otherwise.
func machine(t *testing.T, changes files) (root string) {
	page := os.Getpagesize()
	all := files{
		"proc/meminfo": "MemTotal: 8388608 kB\nMemFree: 1024 kB\nMemAvailable: 7364608 kB",
		"proc/7/statm": fmt.Sprintf("999999 %d %d 1 0 1 0", (ownMiB+500)*mib/page, 500*mib/page),
		membership:     "0::/", mountinfo: mount("/", "/cg", "cgroup2", "rw"),
	}
	maps.Copy(all, changes)
	root = t.TempDir()
	all.write(t, root)
	must(t, os.Symlink("7", filepath.Join(root, "proc/self")))
	return root
}

func (l *limits) describe() string {
	b, err := l.read(4 * ownMiB * mib) // most of it never touched
	return strings.ReplaceAll(fmt.Sprintf("%d of %d from %s, %v", b.room/mib, b.limit/mib, b.source, err), l.root, "")
}

func TestTheLimitAndTheRoomThatItLeaves(t *testing.T) {
	for name, c := range map[string]struct {
		files
		want string
	}{
		"no cgroup has a limit": {nil, "7292 of 8192 from machine, <nil>"},
		"a limit above the machine's memory": {
			files{"cg/memory.max": inMiB(9000), "cg/memory.high": "max"}, "7292 of 8192 from machine, <nil>",
		},
		"systemd's MemoryMax, with sockets, maps and page cache": {files{
			membership:                   "0::/system.slice/pocedge.service",
			"cg/system.slice/memory.max": "max", "cg/system.slice/memory.high": "max",
			"cg/system.slice/pocedge.service/memory.max": inMiB(1000), "cg/system.slice/pocedge.service/memory.high": "max",
			"cg/system.slice/pocedge.service/memory.current": inMiB(990),
			"cg/system.slice/pocedge.service/memory.stat": "anon " + inMiB(ownMiB) + "\nfile " + inMiB(810) + "\nshmem " + inMiB(10) + "\nsock " + inMiB(30) +
				"\ninactive_file " + inMiB(500) + "\nactive_file " + inMiB(300) + "\nslab_reclaimable " + inMiB(20),
		}, "930 of 1000 from /cg/system.slice/pocedge.service/memory.max, <nil>"},
		"memory.high in a container's namespace": {files{
			"cg/memory.max": inMiB(1000), "cg/memory.high": inMiB(800), "cg/memory.current": inMiB(ownMiB), "cg/memory.stat": "",
		}, "800 of 800 from /cg/memory.high, <nil>"},
		"an ancestor that others have nearly filled": {files{
			membership:        "0::/a/b/c", // which has no controller
			"cg/a/memory.max": inMiB(2000), "cg/a/memory.high": "max", "cg/a/memory.current": inMiB(1900), "cg/a/memory.stat": "",
			"cg/a/b/memory.max": inMiB(500), "cg/a/b/memory.high": "max", "cg/a/b/memory.current": inMiB(ownMiB), "cg/a/b/memory.stat": "",
		}, "200 of 500 from /cg/a/b/memory.max, <nil>"},
		"version 1 beside version 2": {files{
			membership:                  "5:cpu:/\n4:memory:/a\n0::/",
			mountinfo:                   mount("/", "/cpu", "cgroup", "rw,cpu") + "\n" + mount("/", "/mem", "cgroup", "rw,memory") + "\n" + mount("/", "/cg", "cgroup2", "rw"),
			"mem/memory.limit_in_bytes": noLimitV1, "mem/memory.stat": "hierarchical_memory_limit " + noLimitV1,
			"mem/a/memory.limit_in_bytes": inMiB(300), "mem/a/memory.usage_in_bytes": inMiB(290),
			"mem/a/memory.stat": "active_file 1\ntotal_inactive_file " + inMiB(100) + "\ntotal_active_file " + inMiB(50),
		}, "260 of 300 from /mem/a/memory.limit_in_bytes, <nil>"},
		"version 1 in a container, under a limit that it cannot see": {files{
			membership:                  `4:memory:/pods/a\x2db`,
			mountinfo:                   mount("/pods/a", "/other", "cgroup", "rw,memory") + "\n" + mount(`/pods/a\134x2db`, "/mem", "cgroup", "ro,memory"),
			"mem/memory.limit_in_bytes": noLimitV1, "mem/memory.usage_in_bytes": inMiB(ownMiB), "mem/memory.stat": "hierarchical_memory_limit " + inMiB(400),
		}, "400 of 400 from /mem/memory.stat, <nil>"},
		"a cgroup outside the namespace": {
			files{membership: "0::/../a", "a/memory.max": inMiB(1), "cg/memory.max": inMiB(1)}, "7292 of 8192 from machine, <nil>",
		},
		"nonsense": {
			files{"cg/memory.max": "much"}, `7292 of 8192 from machine, /cg/memory.max: strconv.ParseUint: parsing "much": invalid syntax`,
		},
	} {
		if got := (&limits{root: machine(t, c.files)}).describe(); got != c.want {
			t.Errorf("%s:\ngot  %s\nwant %s", name, got, c.want)
		}
	}
}

func TestAProcessThatIsMovedHasItsNewLimit(t *testing.T) {
	l := &limits{root: machine(t, files{"cg/a/memory.max": inMiB(500), "cg/a/memory.high": "max", "cg/a/memory.current": "0", "cg/a/memory.stat": ""})}
	l.describe()
	files{membership: "0::/a"}.write(t, l.root)
	if got := l.describe(); got != "500 of 500 from /cg/a/memory.max, <nil>" {
		t.Error(got)
	}
}

func BenchmarkOneLook(b *testing.B) {
	l := &limits{root: "/"}
	for b.Loop() {
		_, err := l.read(readHeap().mapped)
		must(b, err)
	}
}
