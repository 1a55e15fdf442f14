package memory

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/prometheus/procfs"
)

// controller is the file names of one version of the kernel's memory controller.
type controller struct {
	limits      []string
	usage       string
	reclaimable []string // keys of memory.stat
	// inherited is the key of memory.stat for the lowest limit above, even of cgroups that a container cannot see.
	inherited string
}

var (
	v1 = controller{
		limits: []string{"memory.limit_in_bytes"}, usage: "memory.usage_in_bytes",
		reclaimable: []string{"total_active_file", "total_inactive_file"}, inherited: "hierarchical_memory_limit",
	}
	// Above memory.high a process is not killed, but is slowed until it is of no use.
	v2 = controller{
		limits: []string{"memory.max", "memory.high"}, usage: "memory.current",
		reclaimable: []string{"active_file", "inactive_file", "slab_reclaimable"},
	}
)

// cgroups is the process's memory cgroup and those above it.
type cgroups struct {
	controller
	path    string   // as /proc/self/cgroup gave it
	folders []string // its own first
}

// read returns the allowances that are below the machine's.
func (c *cgroups) read(root string, proc procfs.FS, self procfs.Proc, machine int64) (all []allowance, err error) {
	if err := c.locate(root, proc, self); err != nil {
		return nil, err
	}
	for i, folder := range c.folders {
		a, err := c.readLimit(folder, i == len(c.folders)-1)
		if err == nil && a.limit < machine {
			a.charged, err = c.readCharged(folder)
			all = append(all, a)
		}
		if err != nil {
			return all, err
		}
	}
	return all, nil
}

// locate finds the folders, and does so again if the process has been moved.
func (c *cgroups) locate(root string, proc procfs.FS, self procfs.Proc) error {
	memberships, err := self.Cgroups()
	if errors.Is(err, fs.ErrNotExist) { // a kernel without cgroups
		return nil
	} else if err != nil {
		return err
	}
	// Where both versions are mounted, the controller is in version 2 only if it is not in version 1.
	found, mounted := v1, func(m *procfs.MountInfo) bool { _, ok := m.SuperOptions["memory"]; return ok && m.FSType == "cgroup" }
	i := slices.IndexFunc(memberships, func(m procfs.Cgroup) bool { return slices.Contains(m.Controllers, "memory") })
	if i < 0 {
		found, mounted = v2, func(m *procfs.MountInfo) bool { return m.FSType == "cgroup2" }
		i = slices.IndexFunc(memberships, func(m procfs.Cgroup) bool { return m.HierarchyID == 0 })
	}
	if i < 0 || memberships[i].Path == c.path {
		return nil
	}
	mounts, err := proc.GetProcMounts(self.PID)
	if err != nil {
		return err
	}
	*c = cgroups{controller: found, path: memberships[i].Path}
	for _, m := range mounts {
		if folders := foldersUnder(root, m, c.path); mounted(m) && len(folders) > len(c.folders) {
			c.folders = folders
		}
	}
	return nil
}

// unescape undoes the escapes of mountinfo. The names of systemd's units often hold a backslash.
var unescape = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`).Replace

// foldersUnder returns as much of a cgroup and its ancestors as a mount shows. A container's may begin at any of them.
func foldersUnder(root string, m *procfs.MountInfo, cgroup string) (folders []string) {
	below, shown := strings.CutPrefix(cgroup+"/", strings.TrimSuffix(unescape(m.Root), "/")+"/")
	if below = filepath.Clean("./" + below); !shown || !filepath.IsLocal(below) {
		return nil
	}
	for ; ; below = filepath.Dir(below) {
		if folders = append(folders, filepath.Join(root, unescape(m.MountPoint), below)); below == "." {
			return folders
		}
	}
}

func (c controller) readLimit(folder string, topmost bool) (allowance, error) {
	a := allowance{limit: math.MaxInt64}
	for _, name := range c.limits {
		file := filepath.Join(folder, name)
		limit, err := readBytes(file)
		switch {
		case errors.Is(err, fs.ErrNotExist): // the root, or a cgroup that the controller is not enabled for
			return a, nil
		case err != nil:
			return a, err
		case limit < a.limit:
			a.source, a.limit = file, limit
		}
	}
	if !topmost || c.inherited == "" {
		return a, nil
	}
	limit, err := sumStat(folder, c.inherited)
	if limit > 0 && limit < a.limit {
		a.source, a.limit = filepath.Join(folder, "memory.stat"), limit
	}
	return a, err
}

// readCharged leaves out the page cache, which the store fills and the kernel takes back. Sockets, BPF maps and tmpfs stay in.
func (c controller) readCharged(folder string) (int64, error) {
	usage, err := readBytes(filepath.Join(folder, c.usage))
	if err != nil {
		return 0, err
	}
	reclaimable, err := sumStat(folder, c.reclaimable...)
	return usage - reclaimable, err
}

func readBytes(file string) (int64, error) {
	text, err := os.ReadFile(file)
	if err != nil {
		return 0, err
	}
	return parseBytes(file, string(text))
}

func sumStat(folder string, keys ...string) (sum int64, err error) {
	file := filepath.Join(folder, "memory.stat")
	text, err := os.ReadFile(file)
	if err != nil {
		return 0, err
	}
	for line := range strings.Lines(string(text)) {
		if key, value, _ := strings.Cut(line, " "); slices.Contains(keys, key) {
			n, err := parseBytes(file, value)
			if err != nil {
				return 0, err
			}
			sum += n
		}
	}
	return sum, nil
}

func parseBytes(file, text string) (int64, error) {
	if text = strings.TrimSpace(text); text == "max" {
		return math.MaxInt64, nil
	}
	n, err := strconv.ParseUint(text, 10, 64)
	if err != nil {
		return 0, fmt.Errorf("%s: %w", file, err)
	}
	return int64(min(n, math.MaxInt64)), nil
}
