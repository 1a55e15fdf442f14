package survival

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/pocedge/pocedge/internal/config"
)

// values reads a pinned map, without asking the edge.
func (l *lab) values(name string) (values [][]byte) {
	l.Helper()
	paths, err := filepath.Glob(filepath.Join(l.settings["fastpath.pin"], "layout-*-prog-*", name))
	if len(paths) != 1 {
		l.Fatalf("the map %s is pinned at %q, %v", name, paths, err)
	}
	m, err := ebpf.LoadPinnedMap(paths[0], nil)
	must(l, err)
	defer m.Close()
	if m.Flags()&unix.BPF_F_MMAPABLE != 0 {
		memory, err := unix.Mmap(m.FD(), 0, int(m.MaxEntries()*m.ValueSize()), unix.PROT_READ, unix.MAP_SHARED)
		must(l, err)
		defer func() { must(l, unix.Munmap(memory)) }()
		return slices.Collect(slices.Chunk(slices.Clone(memory), int(m.ValueSize())))
	}
	var key, value []byte
	all := m.Iterate()
	for all.Next(&key, &value) {
		values = append(values, slices.Clone(value))
	}
	must(l, all.Err())
	return values
}

// rules counts the live ones, by the layout that is pinned beside them.
func (l *lab) rules() (count int) {
	l.Helper()
	var layout map[string]struct {
		Value map[string]struct{ Offset, Size int }
	}
	must(l, json.Unmarshal(l.values("layout")[0], &layout))
	live := layout["rules"].Value[".live"]
	for _, rule := range l.values("rules") {
		if slices.Max(rule[live.Offset:][:live.Size]) != 0 {
			count++
		}
	}
	return count
}

// leftovers names what the edge or the kernel holds for sessions and calls.
func (l *lab) leftovers() (complaint string) {
	l.Helper()
	for _, metric := range []string{sessions, calls, mediaSockets, kernelFlows, missingFlows} {
		complaint += differs(metric, l.metric(metric), 0)
	}
	return complaint + differs("rules in the kernel", l.rules(), 0) + differs("guarded ports", len(l.values("ports")), l.boundMediaPorts())
}

// boundMediaPorts counts the sockets in the default ranges. They stay open and guarded for a while after their last call.
func (l *lab) boundMediaPorts() (count int) {
	l.Helper()
	defaults := config.Default()
	for _, table := range []string{"udp", "udp6"} {
		text, err := os.ReadFile(fmt.Sprintf("/proc/%d/net/%s", l.edge.Pid(), table))
		must(l, err)
		for _, local := range regexp.MustCompile(`(?m)^ *\d+: \w+:(\w+)`).FindAllSubmatch(text, -1) {
			port, err := strconv.ParseUint(string(local[1]), 16, 16)
			must(l, err)
			if uint16(port) >= defaults.Access.Media.Ports.First && uint16(port) <= defaults.Core.Media.Ports.Last {
				count++
			}
		}
	}
	return count
}

func (l *lab) awaitEmpty() {
	l.Helper()
	l.awaitLonger(0, l.leftovers)
}
