package demo

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"unicode/utf8"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

// run is `pocedge demo` with a temporary folder of its own, which also marks its child.
type run struct {
	*testenv.Process
	t          *testing.T
	temp, pcap string
}

func start(t *testing.T, privileged bool) run {
	t.Parallel()
	folder, err := os.MkdirTemp("", "demo") // unlike t.TempDir, within reach of another user
	must(t, err)
	t.Cleanup(func() { os.RemoveAll(folder) })
	r := run{t: t, temp: filepath.Join(folder, "tmp"), pcap: filepath.Join(folder, "demo.pcap")}
	binary, err := os.ReadFile(testenv.Binary(t))
	must(t, err)
	syscall.ForkLock.RLock() // or another test's child could hold the copy open for writing
	err = os.WriteFile(filepath.Join(folder, "pocedge"), binary, 0o755)
	syscall.ForkLock.RUnlock()
	must(t, errors.Join(err, os.Mkdir(r.temp, 0), os.Chmod(r.temp, 0o777), os.Chmod(folder, 0o777)))
	must(t, os.Chmod(filepath.Join(folder, "pocedge"), 0o755)) // whatever the umask

	cmd := exec.Command(filepath.Join(folder, "pocedge"), "demo", "--pcap", r.pcap)
	cmd.Env, cmd.SysProcAttr = []string{"TMPDIR=" + r.temp}, &syscall.SysProcAttr{Setpgid: true}
	if privileged {
		testenv.NeedRoot(t)
	} else if os.Geteuid() == 0 {
		const nobody = 65534
		cmd.SysProcAttr.Credential = &syscall.Credential{Uid: nobody, Gid: nobody}
	}
	r.Process = testenv.Start(t, cmd)
	return r
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// shows checks that the output matches the patterns, in their order.
func shows(t *testing.T, output string, patterns ...string) {
	t.Helper()
	for _, pattern := range patterns {
		at := regexp.MustCompile(pattern).FindStringIndex(output)
		if at == nil {
			t.Fatalf("the output does not go on to %q", pattern)
		}
		output = output[at[1]:]
	}
}

func (r run) edgeRuns() bool {
	commands, _ := filepath.Glob("/proc/[0-9]*/cmdline")
	for _, path := range commands {
		if line, _ := os.ReadFile(path); strings.Contains(string(line), r.temp) {
			return true
		}
	}
	return false
}

func (r run) leavesNothing() {
	if files, _ := os.ReadDir(r.temp); len(files) > 0 || r.edgeRuns() {
		r.t.Errorf("left behind: files %v, edge %t", files, r.edgeRuns())
	}
}

func (r run) tellsTheStory(first, last string) {
	must(r.t, r.Wait())
	shows(r.t, r.Output(), first, "INVITE factory · 200", "REFER crew · 202", "×─+ Connect, lost", "Connect, repeated",
		"Queued, position 1", "Request, pre-emptive", "Revoke, pre-empted", "REFER method=BYE · 202",
		"×═+ Ann's speech, left out", "Carol hears Ann again", `Disconnect \[primary\]`, "Disconnect ─",
		last, `equal, but for the \d\d+ that`, "The audio heard equals the audio sent")
	// Speech comes to another port than the first Disconnect, so either may be read first.
	shows(r.t, r.Output(), "Carol hears Ann again", "◄═+ Ann's speech", "Disconnect ─")
	for line := range strings.Lines(r.Output()) {
		if utf8.RuneCountInString(line) > 100 {
			r.t.Errorf("wider than 100 columns: %s", line)
		}
	}
	r.leavesNothing()

	seen := map[string]int{}
	for _, packet := range testenv.ReadFields(r.t, r.pcap, []string{"-Y", "udp.length > 8"}, "_ws.col.Protocol", "rtcp.app.name", "_ws.expert.message") {
		protocol, _, _ := strings.Cut(packet["_ws.col.Protocol"], "/")
		seen[protocol+packet["rtcp.app.name"]+packet["_ws.expert.message"]]++
	}
	if len(seen) != 4 || seen["SIP"] < 50 || seen["RTP"] < 1000 || seen["RTCP"] == 0 || seen["RTCPPoC1"] < 50 {
		r.t.Errorf("tshark finds %v in the capture", seen)
	}
}

func TestAsRootTheKernelForwards(t *testing.T) {
	start(t, true).tellsTheStory("network namespace", `kernel +\d{3}`)
}

func TestWithoutThePrivilegeItRunsOnLoopback(t *testing.T) {
	start(t, false).tellsTheStory("loopback .* user space", `kernel +0\n +user space +\d{3}`)
}

func TestCtrlCLeavesNothing(t *testing.T) {
	for _, privileged := range []bool{true, false} {
		t.Run(fmt.Sprint("privileged=", privileged), func(t *testing.T) {
			r := start(t, privileged)
			r.Await("Ann's speech")
			if !r.edgeRuns() {
				t.Fatal("the edge is not to be found")
			}
			must(t, syscall.Kill(-r.Pid(), syscall.SIGINT)) // as a terminal does
			if err := r.Wait(); err == nil || !strings.HasSuffix(r.Output(), "pocedge: interrupted\n") {
				t.Errorf("it ended with %v", err)
			}
			r.leavesNothing()
		})
	}
}

func TestKillTakesTheEdgeAlong(t *testing.T) {
	r := start(t, false)
	r.Await("INVITE")
	r.Signal(syscall.SIGKILL)
	testenv.Eventually(t, "the edge to end", func() bool { return !r.edgeRuns() })
	r.leavesNothing()
}

func TestOneLostPacketFailsTheDemo(t *testing.T) {
	t.Parallel()
	var (
		output  strings.Builder
		packets atomic.Int32
	)
	err := Run(t.Context(), Options{
		Program: testenv.Binary(t), Loopback: true, Out: &output,
		lose: func(user string, payload []byte) bool {
			return user == "Bob" && len(payload) == 172 && packets.Add(1) == 7
		},
	})
	if !errors.Is(err, errAudio) {
		t.Fatalf("got %v after\n%s", err, &output)
	}
	shows(t, output.String(), "Ann's speech, lost", "Ann +Bob .* WRONG: differs from packet 7 on", "Ann +Carol .* equal")
}
