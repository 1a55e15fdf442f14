package deploy

import (
	"debug/elf"
	"fmt"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

var capabilities = map[string]int{"CAP_BPF": unix.CAP_BPF, "CAP_PERFMON": unix.CAP_PERFMON, "CAP_NET_ADMIN": unix.CAP_NET_ADMIN}

// buildPackages makes versions 1.0.0 and 1.0.1 for this machine's architecture.
func buildPackages(t *testing.T) (dist string) {
	dist = t.TempDir()
	for _, version := range []string{"1.0.0", "1.0.1"} {
		run(t, exec.Command("make", "-C", "..", "package", "ARCHES="+runtime.GOARCH, "VERSION="+version, "DIST="+dist))
	}
	return dist
}

// TestPackage follows the manual (docs/operating.md, upgrading.md and the token of observing.md)
// from installing to removing, under a real systemd.
func TestPackage(t *testing.T) {
	testenv.NeedRoot(t)
	for _, program := range []string{"make", "man", "logrotate", "rpm"} {
		testenv.NeedProgram(t, program)
	}
	dist := buildPackages(t)
	m := boot(t, dist)
	handsets := wire(t, m.Host)

	t.Log("install")
	m.sh("dpkg -i /mnt/pocedge_1.0.0*.deb")
	checkInstalled(m)
	checkPrivileges(m)

	t.Log("first call, on loopback")
	m.sh(`for user in ann bob; do echo secret | pocedge user add $user -c /etc/pocedge/pocedge.yaml; done
		systemctl reload pocedge`)
	testenv.Eventually(t, "the reload", func() bool { return m.holds("journalctl -u pocedge | grep msg=reloaded") })
	m.sh(`pocedge controller >/dev/null 2>&1 &
		POCEDGE_PASSWORD=secret pocedge handset --user ann --listener bob
		kill $!`)
	m.expect("pocedge status; pocedge calls --state ended", "serving", "ann@poc.example")

	t.Log("a call in the kernel, across a restart, a crash and an upgrade")
	m.sh(`sed -i 's/127.0.0.1:5060/192.0.2.1:5060/; s/127.0.0.1:5062/198.51.100.1:5060/; s/127.0.0.1:5070/198.51.100.10:5060/' /etc/pocedge/pocedge.yaml
		systemctl restart pocedge`)
	checkAsTheService(m)
	hangUp := talk(t, handsets)
	for _, event := range []string{
		"systemctl restart pocedge",
		"systemctl kill -s KILL pocedge",
		"dpkg -i /mnt/pocedge_1.0.1*.deb",
	} {
		awaitKernelPackets(t, m.Host, "")
		before := m.sh("systemctl show -P InvocationID pocedge")
		m.sh(event)
		testenv.Eventually(t, "a new edge after "+event, func() bool {
			return m.holds(`[ "$(systemctl show -P InvocationID pocedge)" != ` + before + ` ] && systemctl is-active pocedge`)
		})
	}
	awaitKernelPackets(m.t, m.Host, "")
	hangUp()
	m.expect("/proc/$(systemctl show -P MainPID pocedge)/exe version", "pocedge 1.0.1 ")
	checkRotation(m, handsets)

	t.Log("a token, and a drain")
	m.sh(`head -c 24 /dev/urandom | base64 | install -m 0640 -g pocedge /dev/stdin /etc/pocedge/token
		sed -i 's/# token_file/token_file/' /etc/pocedge/pocedge.yaml
		systemctl restart pocedge
		if pocedge status; then exit 1; fi
		pocedge drain --wait --token-file /etc/pocedge/token
		pocedge user remove bob -c /etc/pocedge/pocedge.yaml`)

	t.Log("remove")
	m.sh("systemctl stop pocedge")
	if m.programs() != 1 {
		t.Errorf("a stopped edge left %d programs on its interface, want 1", m.programs())
	}
	m.sh("systemctl start pocedge")
	m.sh("dpkg --remove pocedge")
	if attached := m.programs(); attached > 0 || m.holds("systemctl is-active pocedge || mountpoint /run/pocedge/bpf") {
		t.Errorf("the service, its mount or its %d programs outlived the package", attached)
	}
	m.sh(`test -s /etc/pocedge/users; test -s /var/lib/pocedge/state.db
		rm /etc/pocedge/token
		dpkg --purge pocedge
		test ! -e /etc/pocedge; test ! -e /var/lib/pocedge; test -s /var/log/pocedge/charging.jsonl.1`)

	t.Log("the same from the .rpm")
	m.sh("rpm -U --nodeps /mnt/pocedge-1.0.0*.rpm; rpm -U --nodeps /mnt/pocedge-1.0.1*.rpm")
	m.expect("/proc/$(systemctl show -P MainPID pocedge)/exe version; systemctl is-enabled pocedge; rpm -qc pocedge", "pocedge 1.0.1 ", "/etc/pocedge/pocedge.yaml")
	m.sh("rpm -e pocedge")
	if m.holds("systemctl is-active pocedge || mountpoint /run/pocedge/bpf") {
		t.Error("the service or its mount outlived the .rpm")
	}

	binary, err := elf.Open(filepath.Join(dist, "pocedge-linux-"+runtime.GOARCH))
	must(t, err)
	defer binary.Close()
	if binary.Section(".interp") != nil {
		t.Error("the binary is not static")
	}
}

func checkInstalled(m *machine) {
	m.sh("systemctl is-enabled pocedge && systemctl is-active pocedge")
	if complaints := m.sh("systemd-analyze verify pocedge.service run-pocedge-bpf.mount"); complaints != "" {
		m.t.Error(complaints)
	}
	m.sh("systemd-analyze security --threshold 25 pocedge.service")
	m.expect("pocedge version", "pocedge 1.0.0 ")
	m.expect("man pocedge serve", "SIGHUP", "--config")
	m.expect("bash -c '. /usr/share/bash-completion/completions/pocedge; complete -p'", "__start_pocedge")
}

// checkPrivileges compares the running process with what the unit says.
func checkPrivileges(m *machine) {
	const status = "/proc/$(systemctl show -P MainPID pocedge)/status"
	m.expect("cat "+status, "Uid:\t"+m.sh("id -u pocedge")+"\t", "NoNewPrivs:\t1", "Seccomp:\t2")
	var wanted uint64
	for name := range strings.FieldsSeq(regexp.MustCompile(`AmbientCapabilities=(.*)`).FindStringSubmatch(read(m.t, "systemd/pocedge.service"))[1]) {
		bit, known := capabilities[name]
		if !known {
			m.t.Fatalf("the unit grants %s", name)
		}
		wanted |= 1 << bit
	}
	m.expect("cat "+status, fmt.Sprintf("CapEff:\t%016x", wanted), fmt.Sprintf("CapBnd:\t%016x", wanted))
}

// checkAsTheService runs the command of docs/troubleshooting.md, and the same without capabilities.
func checkAsTheService(m *machine) {
	command := regexp.MustCompile(`sudo (setpriv.*\n.*)`).FindStringSubmatch(read(m.t, "../docs/troubleshooting.md"))[1]
	if findings := m.sh(command); !strings.Contains(findings, "forwards in tcx") || strings.Contains(findings, "kernel path") {
		m.t.Errorf("check finds obstacles for the service:\n%s", findings)
	}
	m.expect("setpriv --reuid pocedge --regid pocedge --init-groups pocedge check -c /etc/pocedge/pocedge.yaml", "forwards in user space", "AmbientCapabilities=")
}

func checkRotation(m *machine, handsets *testenv.Host) {
	const file = "/var/log/pocedge/charging.jsonl"
	records := func(count int, files string) {
		testenv.Eventually(m.t, fmt.Sprint(count, " records in ", files), func() bool {
			return m.holds(fmt.Sprintf("[ $(cat %s | wc -l) = %d ]", files, count))
		})
	}
	records(4, file) // two calls so far, each with two users
	m.sh("logrotate --force --state /tmp/logrotate /etc/logrotate.d/pocedge")
	hangUp := talk(m.t, handsets)
	awaitKernelPackets(m.t, m.Host, "")
	hangUp()
	records(2, file)
	records(4, file+".1")
}

// programs counts those on the interface toward the handsets.
func (m *machine) programs() int {
	device, err := m.Netlink().LinkByName("access")
	must(m.t, err)
	var attached *link.QueryResult
	must(m.t, m.Do(func() (err error) {
		attached, err = link.QueryPrograms(link.QueryOptions{Target: device.Attrs().Index, Attach: ebpf.AttachTCXIngress})
		return err
	}))
	return len(attached.Programs)
}
