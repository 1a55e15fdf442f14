// Package cluster tests nodes of the pocedge binary with real Redis, Kamailio and
// keepalived, on the files in deploy/cluster. Each test builds its own networks,
// which have no way out.
package cluster

import (
	"errors"
	"flag"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/pocedge/pocedge/internal/lab/netlab"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

// TestMain runs more tests at once than there are cores, since they mostly wait.
func TestMain(m *testing.M) {
	if err := errors.Join(flag.Set("test.parallel", "4"), os.Setenv("GORACE", "atexit_sleep_ms=0")); err != nil {
		panic(err)
	}
	m.Run()
}

const redisPassword = "never-in-a-log"

// lab is two switched networks, with the addresses of deploy/cluster:
//
//	                            access 192.0.2.0/24      core 198.51.100.0/24
//	handsets 10.0.0.2 ── NAT .100 ─┤                      ├─ .10 controller
//	                  Kamailio .5 ─┼── hosts .11, .12, … ─┼─ .20 Redis
//	                                   nodes .1, .2 float
type lab struct {
	testing.TB
	wiring, router, phones, balancer, core *testenv.Host

	hosts    int
	logLevel string
	redis    *testenv.Process
	kamailio string // its folder
	// patient has keepalived take over after 1.6 s of silence. The shipped 0.32 s
	// would let a stall of the machine move the addresses before the test does.
	patient bool
}

func newLab(t testing.TB) *lab {
	t.Helper()
	l := &lab{TB: t, logLevel: "debug"}
	testenv.NeedRoot(t)
	testenv.Binary(t) // before Kamailio begins to miss the nodes
	for _, host := range []**testenv.Host{&l.wiring, &l.router, &l.phones, &l.balancer, &l.core} {
		*host = testenv.NewHost(t)
	}
	l.must(errors.Join(l.wiring.AddBridge("access"), l.wiring.AddBridge("core")))
	l.plug(l.router.End("access", "192.0.2.100/24"), "router")
	l.plug(l.balancer.End("access", "192.0.2.5/24"), "kamailio")
	l.plug(l.core.End("core", "198.51.100.10/24", "198.51.100.20/24"), "servers")
	testenv.Join(t, l.phones.End("eth0", "10.0.0.2/24"), l.router.End("lan", "10.0.0.1/24"))
	l.phones.Route("192.0.2.0/24", "10.0.0.1")
	l.router.Forward()
	l.nft(l.router, `table ip nat {
		chain out { type nat hook postrouting priority srcnat; ip saddr 10.0.0.0/24 masquerade random; }
	}`)
	l.startRedis()
	l.startKamailio()
	return l
}

// plug connects a device to the switch of its name.
func (l *lab) plug(end netlab.End, port string) {
	l.Helper()
	socket := l.wiring.End(port)
	socket.Bridge = end.Device
	testenv.Join(l, end, socket)
}

func (l *lab) command(program string, args ...string) *exec.Cmd {
	l.Helper()
	return exec.Command(testenv.NeedProgram(l, program), args...)
}

// runFamily starts a program whose children must die with it.
func (l *lab) runFamily(host *testenv.Host, program string, args ...string) *testenv.Process {
	l.Helper()
	cmd := l.command(program, args...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID}
	return host.Run(cmd)
}

// nft replaces a host's rules.
func (l *lab) nft(host *testenv.Host, rules string) {
	l.Helper()
	l.must(host.Run(l.command("nft", "-f", l.write(l.TempDir(), "rules", "flush ruleset\n"+rules+"\n"))).Wait())
}

// startRedis starts a server that keeps nothing on disk.
func (l *lab) startRedis() {
	l.Helper()
	l.redis = l.core.Run(l.command("redis-server", "--bind", "198.51.100.20", "--save", "", "--dir", l.TempDir(), "--requirepass", redisPassword))
	l.redis.Await("Ready to accept connections")
}

func (l *lab) killRedis() {
	l.redis.Signal(syscall.SIGKILL)
	_ = l.redis.Wait() // it was killed
}

func (l *lab) shipped(name string) string {
	l.Helper()
	text, err := os.ReadFile(filepath.Join("../../deploy/cluster", name))
	l.must(err)
	return string(text)
}

func (l *lab) write(folder, name, text string) string {
	l.Helper()
	path := filepath.Join(folder, name)
	l.must(os.WriteFile(path, []byte(text), 0o600))
	return path
}

func (l *lab) must(err error) {
	l.Helper()
	if err != nil {
		l.Fatal(err)
	}
}

func (l *lab) await(what string, done func() bool) {
	l.Helper()
	testenv.Eventually(l, what, done)
}

var kamailioAddress = netip.MustParseAddrPort("192.0.2.5:5060")

func (l *lab) startKamailio() {
	l.Helper()
	// Not TempDir, whose path can be too long for a socket.
	folder, err := os.MkdirTemp("", "kamailio")
	l.must(err)
	l.Cleanup(func() { os.RemoveAll(folder) })
	l.kamailio = folder
	l.write(folder, "dispatcher.list", l.shipped("dispatcher.list"))
	l.write(folder, "version", "id(int,auto) table_name(string) table_version(int)\n0:subscriber:7\n")
	l.write(folder, "subscriber", subscribers())
	define := func(name, value string) string { return fmt.Sprintf("%s=%q", name, value) }
	server := l.runFamily(l.balancer, "kamailio", "-DD", "-E", "-f", "../../deploy/cluster/kamailio.cfg", "-Y", folder, "-w", folder, "-m", "64",
		"-A", define("NODES", folder+"/dispatcher.list"), "-A", define("CONTROL", "unix:"+folder+"/ctl"),
		"-A", define("DB_URL", "text://"+folder), "-A", "NAT_PING_SECONDS=10")
	l.await("Kamailio to start", func() bool {
		if server.Exited() {
			l.Fatal("Kamailio has ended")
		}
		return l.kamcmd("core.uptime") == nil
	})
}

func (l *lab) kamcmd(command string) error {
	output, err := l.command("kamcmd", "-s", "unix:"+l.kamailio+"/ctl", command).CombinedOutput()
	if err != nil || strings.HasPrefix(string(output), "error") {
		return fmt.Errorf("kamcmd %s: %s", command, output)
	}
	return nil
}

// The flags of a node in Kamailio's list.
const open, closed = "0", "4"

// balance gives Kamailio a new list of nodes.
func (l *lab) balance(nodes map[int]string) {
	l.Helper()
	list := ""
	for node, flags := range nodes {
		list += fmt.Sprintf("1 sip:192.0.2.%d:5060 %s\n", node, flags)
	}
	l.write(l.kamailio, "dispatcher.list", list)
	l.must(l.kamcmd("dispatcher.reload"))
}
