package main

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pocedge/pocedge/internal/lab/audio"
	"github.com/pocedge/pocedge/internal/lab/handset/probe"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

// lab is an edge and a controller on their default ports, in a namespace of their own.
type lab struct {
	*testing.T
	host *testenv.Host
	edge *testenv.Process
}

func newLab(t *testing.T, access string) lab {
	t.Parallel()
	l := lab{T: t, host: testenv.NewHost(t)}
	l.start("controller")
	l.edge = l.start("serve", "-c", l.file("edge.yaml", "fastpath: {mode: off}\n"+access))
	testenv.Eventually(t, "the edge and the controller", func() bool {
		_, _, status := l.probe("--chat ready --stay 1ms --timeout 2s --local 127.0.0.2")
		return status == nil
	})
	return l
}

const trustAll = "access: {trusted: [127.0.0.0/8]}"

func (l lab) must(err error) {
	l.Helper()
	if err != nil {
		l.Fatal(err)
	}
}

func (l lab) file(name, content string) string {
	path := filepath.Join(l.TempDir(), name)
	l.must(os.WriteFile(path, []byte(content), 0o600))
	return path
}

func (l lab) start(args ...string) *testenv.Process {
	return l.host.Run(exec.Command(testenv.Binary(l), args...))
}

func (l lab) handset(args string) *testenv.Process {
	return l.start(strings.Fields("handset " + args)...)
}

func (l lab) probe(args string) (report probe.Report, output string, status error) {
	l.Helper()
	process := l.handset("--json " + args)
	status = process.Wait()
	l.must(json.NewDecoder(strings.NewReader(process.Output())).Decode(&report))
	if report.OK != (status == nil) {
		l.Fatalf("status %v with %s", status, process.Output())
	}
	return report, process.Output(), status
}

func (l lab) succeeds(args string) probe.Report {
	l.Helper()
	report, output, status := l.probe(args)
	if status != nil {
		l.Fatalf("handset %s: %s", args, output)
	}
	return report
}

func (l lab) fails(args, cause string) probe.Report {
	l.Helper()
	report, output, _ := l.probe(args)
	if !strings.Contains(report.Error, cause) {
		l.Errorf("handset %s: got %s, want a failure with %q", args, output, cause)
	}
	return report
}

func (l lab) wav(speech []int16) string {
	path := l.file("speech.wav", "")
	recording, err := audio.Record(path)
	l.must(err)
	l.must(recording.Write(speech))
	l.must(recording.Close())
	return path
}

func TestHandsetRecordsWhatAnotherSays(t *testing.T) {
	l := newLab(t, trustAll)
	speech := audio.Sweep(500, 400*time.Millisecond)
	want := audio.ALaw.Decode(audio.ALaw.Encode(speech))
	for i, answer := range []string{"auto", "manual"} {
		heard := l.file("heard.wav", "")
		bob := l.handset(fmt.Sprintf("--user bob%d --hear 1 --answer %s --record %s", i, answer, heard))
		bob.Await("ready")
		report := l.succeeds(fmt.Sprintf("--user ann --name Ann --call bob%d --talk %s", i, l.wav(speech)))
		l.must(bob.Wait())
		if got, err := audio.ReadFile(heard); !slices.Equal(got, want) {
			t.Errorf("%s: the recording differs: %d samples of %d, %v", answer, len(got), len(want), err)
		}
		if report.PacketsSent != 20 || *report.PressToGrant <= 0 || report.LossPercent != nil {
			t.Errorf("%s: got %+v", answer, report)
		}
		bob.Await("heard 0.40 s from Ann <sip:ann@poc.example> in 20 packets, 0 lost")
		if rang := strings.Contains(bob.Output(), "ringing"); rang != (answer == "manual") {
			t.Errorf("%s: rang is %t", answer, rang)
		}
	}
}

func TestProbeMeasuresLossAtItsListener(t *testing.T) {
	l := newLab(t, trustAll)
	for _, call := range []string{"", "--chat lobby --codec pcmu", "--call bob,nobody"} {
		if r := l.succeeds("--user ann --listener bob " + call); r.PacketsSent != 50 || r.PacketsHeard != 50 || *r.LossPercent != 0 {
			t.Errorf("%q: got %+v", call, r)
		}
	}
	// Every tenth speech packet on its way from the controller to the edge is dropped.
	rule := "add table ip t; add chain ip t c { type filter hook input priority 0; };" +
		"add rule ip t c udp dport 20000-29999 udp length 180 numgen inc mod 10 0 drop"
	l.must(l.host.Run(exec.Command(testenv.NeedProgram(t, "nft"), rule)).Wait())
	if r := l.fails("--user ann --listener bob", "10.0% of the speech was lost"); r.PacketsLost != 5 {
		t.Errorf("got %+v", r)
	}
	l.succeeds("--user ann --listener bob --max-loss 10")
}

func TestProbeSaysWhatFailed(t *testing.T) {
	l := newLab(t, trustAll)
	l.fails("--call nobody", "the call failed: 480")
	l.fails("--chat alone", "the floor was not granted: sole participant")
	l.fails("--hear 1 --timeout 2s", "timed out waiting for burst 1 of 1")
	l.fails("--listener bob --max-grant 1us", "the floor took")
	l.fails("--edge udp://127.0.0.1:5999 --timeout 100ms", "no answer from udp://127.0.0.1:5999")
	l.fails("--edge tcp://127.0.0.1:5999", "connection refused")

	overTCP := l.handset("--stay 1h --edge tcp://127.0.0.1 --keepalive 50ms")
	overTCP.Await("ready")
	l.edge.Signal(syscall.SIGKILL)
	if overTCP.Await("the session has ended"); overTCP.Wait() == nil {
		t.Error("a probe that lost its session succeeded")
	}
}

func TestHandsetLogsInOverEveryTransport(t *testing.T) {
	certificate, key := testenv.Certificate(t, "127.0.0.1")
	users := filepath.Join(t.TempDir(), "users")
	for _, name := range []string{"ann", "bob"} {
		if run(t.Context(), environment{strings.NewReader("sésame\n"), io.Discard, io.Discard}, []string{"user", "add", name, "--file", users}) != 0 {
			t.Fatal("cannot add", name)
		}
	}
	l := newLab(t, fmt.Sprintf("users: {file: %q}\naccess: {trusted: [127.0.0.2], tls: {certificate: %q, key: %q}, "+
		"sip: [udp://127.0.0.1:5060, tcp://127.0.0.1:5060, tls://127.0.0.1:5061]}", users, certificate, key))
	login := "--user ann --listener bob --sessions 2 --password-file " + l.file("password", "\ufeffsésame\r\n")
	for _, edge := range []string{"udp://127.0.0.1", "tcp://127.0.0.1", "tls://127.0.0.1 --ca " + certificate} {
		if r := l.succeeds(login + " --edge " + edge); r.PacketsHeard != 50 {
			t.Errorf("%s: got %+v", edge, r)
		}
	}
	l.fails(login+" --edge tls://127.0.0.1", "certificate signed by unknown authority")
	l.fails("--user ann", "401 Unauthorized (the right password is needed)")
	l.fails("--user ann --password-file "+l.file("wrong", "guess"), "403 Forbidden (wrong user or password)")

	fromEnvironment := exec.Command(testenv.Binary(t), "handset", "--user", "ann")
	fromEnvironment.Env = []string{passwordVariable + "=sésame"}
	l.must(l.host.Run(fromEnvironment).Wait())
}

func TestALockedSessionShutsTheOtherOut(t *testing.T) {
	l := newLab(t, trustAll)
	bob := l.handset("--user bob --chat one --chat two --lock 2 --hear 1")
	bob.Await("[1] connected")
	bob.Await("[2] connected")
	l.succeeds("--user ann --chat one")
	l.succeeds("--user carol --chat two")
	l.must(bob.Wait())
	if out := bob.Output(); !strings.Contains(out, "[2] heard 1.00 s") || strings.Contains(out, "[1] heard") {
		t.Error("bob did not hear the second session alone")
	}
}

func TestHandsetRefusesBadOptions(t *testing.T) {
	for args, want := range map[string]string{
		"--edge http://x": "--edge", "--answer maybe": "expected one of auto, manual", "--primary 2": "one of the 1 sessions",
		"--sessions 1000": "at most 16", "--call ,": "nobody is named", "--t11 0": "at least 10ms", "--max-loss NaN": "from 0 to 100",
		"--talk handset.go": "not a WAV file", "--password-file /dev/null": "is empty", "--ca x": "tls://", "--user a@": "--user",
	} {
		var stderr strings.Builder
		status := run(t.Context(), environment{nil, io.Discard, &stderr}, strings.Fields("handset "+args))
		if status != 1 || !strings.Contains(stderr.String(), want) {
			t.Errorf("%s: got status %d and %q, want %q", args, status, &stderr, want)
		}
	}
}

// pseudoTerminal is a handset on a pseudo-terminal.
type pseudoTerminal struct {
	lab
	cmd    *exec.Cmd
	master *os.File
	unread string
}

func (l lab) pseudoTerminal(args string) *pseudoTerminal {
	master, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	l.must(err)
	l.Cleanup(func() { master.Close() })
	raw, err := master.SyscallConn()
	l.must(err)
	var number int
	l.must(raw.Control(func(fd uintptr) {
		if err = unix.IoctlSetPointerInt(int(fd), unix.TIOCSPTLCK, 0); err == nil {
			number, err = unix.IoctlGetInt(int(fd), unix.TIOCGPTN)
		}
	}))
	l.must(err)
	slave, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	l.must(err)
	defer slave.Close()
	cmd := exec.Command(testenv.Binary(l), strings.Fields("handset "+args)...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = slave, slave, slave
	l.must(l.host.Start(cmd))
	return &pseudoTerminal{lab: l, cmd: cmd, master: master}
}

// answers types keys and waits for text to appear.
func (term *pseudoTerminal) answers(keys, text string) {
	term.Helper()
	_, err := term.master.WriteString(keys)
	term.must(err)
	term.must(term.master.SetReadDeadline(time.Now().Add(testenv.Patience)))
	for buffer := make([]byte, 4096); !strings.Contains(term.unread, text); {
		n, err := term.master.Read(buffer)
		if err != nil {
			term.Fatalf("after %q there is no %q in %q: %v", keys, text, term.unread, err)
		}
		term.unread += string(buffer[:n])
	}
	_, term.unread, _ = strings.Cut(term.unread, text)
}

func TestHandsetAtATerminal(t *testing.T) {
	l := newLab(t, trustAll)
	ann := l.pseudoTerminal("--user ann")
	bob := l.pseudoTerminal("--user bob --name B\u202eob --answer manual --sessions 2")
	bob.answers("", "no call")
	ann.answers("", "no call")
	ann.answers(" ", "there is no call")
	ann.answers("cbx\x7f\x1b[1;5Dob\r", "calling")
	bob.answers("", "RINGING")
	bob.answers("l", "the call has ended")
	ann.answers("", "the call failed: 603")
	ann.answers("c#lobby\r", "floor free")
	bob.answers("c#lobby\r", "floor free")
	bob.answers("p", "floor free, primary")
	bob.answers(" ", "YOU ARE TALKING")
	ann.answers("", "B\ufffdob is talking")
	bob.answers("l", "no call")
	ann.answers("", "floor free")
	for _, term := range []*pseudoTerminal{ann, bob} {
		term.answers("q", "")
		l.must(term.cmd.Wait())
	}
}
