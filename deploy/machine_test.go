package deploy

import (
	"io"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

// machine is a host that runs systemd on a scratch root.
type machine struct {
	*testenv.Host
	t    *testing.T
	init string // systemd's process, as this test numbers it
}

// boot starts a machine that sees the folder shared as /mnt.
func boot(t *testing.T, shared string) *machine {
	m := &machine{Host: testenv.NewHost(t), t: t}
	testenv.NeedProgram(t, "systemd-sysusers")
	testenv.NeedProgram(t, "dpkg")
	script := exec.Command("unshare", "--mount", "sh", "testdata/boot", t.TempDir(), shared)
	power, err := script.StdinPipe()
	must(t, err)
	process := m.Run(script)
	t.Cleanup(func() { m.shutDown(power, process) })
	process.Await("parent of systemd")
	parent := regexp.MustCompile(`systemd: (\d+)`).FindStringSubmatch(process.Output())[1]
	testenv.Eventually(t, "systemd to start", func() bool {
		child, _ := os.ReadFile("/proc/" + parent + "/task/" + parent + "/children")
		name, _ := os.ReadFile("/proc/" + strings.TrimSpace(string(child)) + "/comm")
		m.init = strings.TrimSpace(string(child))
		return string(name) == "systemd\n"
	})
	testenv.Eventually(t, "the boot to end", func() bool { return m.holds("systemctl is-active multi-user.target") })
	return m
}

func (m *machine) shutDown(power io.Closer, process *testenv.Process) {
	if m.t.Failed() && m.init != "" {
		journal, _ := m.shell("journalctl --no-pager -n 80").CombinedOutput()
		m.t.Logf("journal:\n%s", journal)
	}
	power.Close()
	must(m.t, process.Wait())
}

func (m *machine) shell(script string) *exec.Cmd {
	command := exec.Command("nsenter", "--target", m.init, "--all", "sh", "-ec", "umask 022; "+script)
	command.Env = []string{"PATH=/usr/sbin:/usr/bin"}
	return command
}

// sh runs a script as the machine's root, and fails the test if it fails.
func (m *machine) sh(script string) string {
	m.t.Helper()
	return run(m.t, m.shell(script))
}

func (m *machine) holds(script string) bool { return m.shell(script).Run() == nil }

// expect fails the test unless the script prints each of the texts.
func (m *machine) expect(script string, texts ...string) {
	m.t.Helper()
	contains(m.t, m.sh(script), texts...)
}
