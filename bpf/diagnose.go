package bpf

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// maxXDPMTU is what fits a page of 4 KiB beside XDP's headroom. Some drivers allow less.
const maxXDPMTU = 3498

// Obstacle is something that keeps a host from the kernel path, or from the best of it.
type Obstacle struct {
	Subject string // "kernel", "capabilities", "pin", or an interface's name
	Problem string
	Remedy  string
}

// Diagnose returns every obstacle that it can see, where [Plan] stops at the first.
// It attaches and pins nothing, and finds nothing in the way of mode Off.
func Diagnose(config Config) (obstacles []Obstacle) {
	if config.Mode == Off {
		return nil
	}
	f := newForwarder(config)
	defer f.Close()
	add := func(subject string, problem error, remedy string) {
		if problem != nil {
			obstacles = append(obstacles, Obstacle{subject, problem.Error(), remedy})
		}
	}

	var links []netlink.Link
	for _, d := range f.findDevices(config.Addresses) {
		add(d.name, d.unusable, "put the media address on an Ethernet interface, real or virtual")
		if d.unusable == nil {
			links = append(links, d.link)
		}
	}
	var host unix.Utsname
	_ = unix.Uname(&host) // fails only for a bad pointer
	tooOld, unprivileged := checkRelease(unix.ByteSliceToString(host.Release[:]), config.Mode), checkPrivilege()
	add("capabilities", unprivileged, "give the service AmbientCapabilities=CAP_BPF CAP_PERFMON CAP_NET_ADMIN, or the container the same three")
	add("kernel", tooOld, "run Linux 6.6 or later")
	if tooOld == nil && unprivileged == nil {
		add("kernel", tryLoading(), "allow the bpf system call in seccomp and the security module, and leave any user namespace")
	}
	if len(links) > 0 && (config.Mode == XDP || config.Mode == Auto && f.network.requirePhysical(links) == nil) {
		obstacles = append(obstacles, f.network.xdpObstacles(links)...)
	}
	if len(links) > 0 && config.Pin != "" {
		obstacles = append(obstacles, pinObstacles(config.Pin)...)
	}
	return obstacles
}

func checkRelease(release string, mode Mode) error {
	needed, what := [2]int{6, 6}, "TCX"
	if mode == XDP {
		needed, what = [2]int{5, 18}, "the XDP program"
	}
	var major, minor int
	_, err := fmt.Sscanf(release, "%d.%d", &major, &minor)
	if err == nil && (major < needed[0] || major == needed[0] && minor < needed[1]) {
		return fmt.Errorf("%s needs Linux %d.%d, and this is %s", what, needed[0], needed[1], release)
	}
	return nil
}

func (n *network) xdpObstacles(links []netlink.Link) (obstacles []Obstacle) {
	carriers, _ := n.xdpDevicesOf(links) // fails only for a link that has just gone
	for _, carrier := range carriers {
		device := carrier.Attrs()
		add := func(problem, remedy string) { obstacles = append(obstacles, Obstacle{device.Name, problem, remedy}) }
		switch err := checkDriver(carrier, len(carriers) > 1); {
		case err != nil && carrier.Type() == "veth":
			add(err.Error(), "run ethtool -K DEVICE gro on at the far end, or use mode tcx")
		case err != nil:
			add(err.Error(), "use mode tcx, or a card whose driver has XDP with redirect")
		}
		if device.MTU > maxXDPMTU {
			add(fmt.Sprintf("its MTU of %d is more than drivers allow with this XDP program", device.MTU),
				fmt.Sprintf("run ip link set %s mtu 1500, or use mode tcx", device.Name))
		}
	}
	return obstacles
}

func pinObstacles(pin string) []Obstacle {
	const effect = ", so media would pause during a restart"
	nearest, err := nearestOnBPFFS(pin)
	if errors.Is(err, errNotBPFFS) {
		return []Obstacle{{"pin", pin + " is not on a bpffs" + effect, "run mount -t bpf bpf " + filepath.Dir(pin)}}
	}
	if err == nil {
		err = checkWritable(nearest)
	}
	if err != nil {
		remedy := fmt.Sprintf("as root, run install -d -o %d -m 700 %s, and let that user search the directories above it", os.Geteuid(), pin)
		return []Obstacle{{"pin", "cannot " + err.Error() + effect, remedy}}
	}
	return nil
}
