package survival

import (
	"path/filepath"

	"github.com/cilium/ebpf"
)

// entries counts what a pinned map holds, without asking the edge.
func (l *lab) entries(name string) (count int) {
	l.Helper()
	paths, err := filepath.Glob(filepath.Join(l.settings["fastpath.pin"], "layout-*-prog-*", name))
	if len(paths) != 1 {
		l.Fatalf("the map %s is pinned at %q, %v", name, paths, err)
	}
	m, err := ebpf.LoadPinnedMap(paths[0], nil)
	must(l, err)
	defer m.Close()
	var key, value []byte
	all := m.Iterate()
	for all.Next(&key, &value) {
		count++
	}
	must(l, all.Err())
	return count
}

// leftovers names what the edge or the kernel holds for sessions and calls.
func (l *lab) leftovers() (complaint string) {
	l.Helper()
	for _, metric := range []string{sessions, calls, mediaSockets, kernelFlows, missingFlows} {
		complaint += differs(metric, l.metric(metric), 0)
	}
	return complaint + differs("rules in the kernel", l.entries("rules"), 0) + differs("guarded ports", l.entries("ports"), 0)
}

func (l *lab) awaitEmpty() {
	l.Helper()
	l.awaitLonger(0, l.leftovers)
}
