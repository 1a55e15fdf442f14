package bpf

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strconv"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

// The pin directory holds:
//
//	link-tcx-3         a link, by mode and interface index; links pass from run to run
//	layout-1-prog-57/  a run's programs and maps, by layout version and the id of the attached program
//	layout-spare/      the same while it is being filled
//
// Nothing else in it is touched.
const spareName = "layout-spare"

var (
	linkName = regexp.MustCompile(`^link-(xdp|tcx)-([0-9]{1,9})$`)
	runName  = regexp.MustCompile(`^layout-[0-9]+-prog-([0-9]{1,10})$`)
)

// ErrPinInUse means that another process has the pin directory open.
var ErrPinInUse = errors.New("another edge is using the pin")

var errNotBPFFS = errors.New("it is not on a bpffs")

// pinDirectory is locked for as long as it is open.
type pinDirectory struct {
	path string
	lock *os.File
}

// nearestOnBPFFS returns path, or as much of it as exists.
func nearestOnBPFFS(path string) (string, error) {
	var filesystem unix.Statfs_t
	err := unix.Statfs(path, &filesystem)
	switch parent := filepath.Dir(filepath.Clean(path)); {
	case errors.Is(err, unix.ENOENT) && parent != path:
		return nearestOnBPFFS(parent)
	case err != nil:
		return "", &fs.PathError{Op: "reach", Path: path, Err: err}
	case uint32(filesystem.Type) != unix.BPF_FS_MAGIC:
		return "", errNotBPFFS
	}
	return path, nil
}

func createPins(path string) (*pinDirectory, error) {
	if _, err := nearestOnBPFFS(path); err != nil {
		return nil, err
	}
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, err
	}
	if err := checkWritable(path); err != nil {
		return nil, err
	}
	return lockPins(path)
}

func checkWritable(path string) error {
	if err := unix.Faccessat(unix.AT_FDCWD, path, unix.W_OK|unix.X_OK, unix.AT_EACCESS); err != nil {
		return &fs.PathError{Op: "write to", Path: path, Err: err}
	}
	return nil
}

func lockPins(path string) (*pinDirectory, error) {
	lock, err := os.OpenFile(path, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, err
	}
	if err = unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		err = fmt.Errorf("%w %s", ErrPinInUse, path)
	}
	if err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return &pinDirectory{path, lock}, nil
}

func (d *pinDirectory) close() error {
	if d == nil {
		return nil
	}
	// Closing is not enough while a child process that is being started has a copy of the descriptor.
	return errors.Join(unix.Flock(int(d.lock.Fd()), unix.LOCK_UN), d.lock.Close())
}

// Remove takes all that an edge left under pin out of the kernel, whatever its layout, and reports
// whether there was anything. It fails with ErrPinInUse while an edge is running.
func Remove(pin string) (removed bool, err error) {
	if pin == "" {
		return false, nil
	}
	pin = filepath.Clean(pin)
	nearest, err := nearestOnBPFFS(pin)
	if errors.Is(err, errNotBPFFS) || err == nil && nearest != pin {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	d, err := lockPins(pin)
	if err != nil {
		return false, err
	}
	removed, err = d.empty()
	return removed, errors.Join(err, d.close())
}

func (d *pinDirectory) empty() (removed bool, err error) {
	links, err := d.links()
	if err != nil {
		return false, err
	}
	for _, attached := range links {
		err = errors.Join(err, destroy(attached))
	}
	runs, failure := d.removeRuns("")
	_ = os.Remove(d.path) // it may be a mount point, or hold the pins of others
	return len(links)+runs > 0, errors.Join(err, failure)
}

func (d *pinDirectory) links() (map[hook]link.Link, error) {
	entries, err := os.ReadDir(d.path)
	if err != nil {
		return nil, err
	}
	links := map[hook]link.Link{}
	for _, entry := range entries {
		parts := linkName.FindStringSubmatch(entry.Name())
		if parts == nil {
			continue
		}
		var h hook
		_ = h.mode.UnmarshalText([]byte(parts[1])) // the pattern has checked both
		h.ifindex, _ = strconv.Atoi(parts[2])
		attached, err := link.LoadPinnedLink(filepath.Join(d.path, entry.Name()), nil)
		if err != nil {
			for _, opened := range links {
				_ = opened.Close()
			}
			return nil, fmt.Errorf("%s: %w", entry.Name(), err)
		}
		links[h] = attached
	}
	return links, nil
}

func (d *pinDirectory) pinLink(h hook, attached link.Link) error {
	if d == nil {
		return nil
	}
	return attached.Pin(filepath.Join(d.path, fmt.Sprintf("link-%v-%d", h.mode, h.ifindex)))
}

// lastRun returns the path of the run whose program the links have, or else of any. There is more
// than one only if the process died while it was taking over.
func (d *pinDirectory) lastRun(links map[hook]link.Link) (path string) {
	running := map[string]bool{}
	for _, attached := range links {
		if info, err := attached.Info(); err == nil {
			running[fmt.Sprint(info.Program)] = true
		}
	}
	entries, _ := os.ReadDir(d.path) // links has just read it
	for _, entry := range entries {
		if parts := runName.FindStringSubmatch(entry.Name()); parts != nil && (path == "" || running[parts[1]]) {
			path = filepath.Join(d.path, entry.Name())
		}
	}
	return path
}

type pinnable interface{ Pin(path string) error }

// publish pins a run all at once, and returns its name.
func (d *pinDirectory) publish(attached *ebpf.Program, objects map[string]pinnable) (string, error) {
	info, err := attached.Info()
	if err != nil {
		return "", err
	}
	id, _ := info.ID()
	name, spare := fmt.Sprintf("layout-%d-prog-%d", layoutVersion, id), filepath.Join(d.path, spareName)
	if err := errors.Join(os.RemoveAll(spare), os.Mkdir(spare, 0o700)); err != nil {
		return "", err
	}
	for file, object := range objects {
		if err := object.Pin(filepath.Join(spare, file)); err != nil {
			return "", err
		}
	}
	return name, os.Rename(spare, filepath.Join(d.path, name))
}

func (d *pinDirectory) removeRuns(keep string) (count int, err error) {
	entries, err := os.ReadDir(d.path)
	for _, entry := range entries {
		if name := entry.Name(); name != keep && (name == spareName || runName.MatchString(name)) {
			count++
			err = errors.Join(err, os.RemoveAll(filepath.Join(d.path, name)))
		}
	}
	return count, err
}
