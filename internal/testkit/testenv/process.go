package testenv

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"
)

// Process is a program that runs no longer than the test. A failed test logs its output.
type Process struct {
	t      testing.TB
	cmd    *exec.Cmd
	output transcript
	exited chan struct{}
	err    error // set before exited is closed
}

// Start runs cmd on the machine's own network, where it must keep to loopback.
func Start(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	return start(t, cmd, (*exec.Cmd).Start)
}

// Run starts cmd on the host.
func (h *Host) Run(cmd *exec.Cmd) *Process {
	h.t.Helper()
	return start(h.t, cmd, h.Start)
}

func start(t testing.TB, cmd *exec.Cmd, launch func(*exec.Cmd) error) *Process {
	t.Helper()
	p := &Process{t: t, cmd: cmd, exited: make(chan struct{})}
	cmd.Stdout, cmd.Stderr = &p.output, &p.output
	cmd.WaitDelay = time.Second // a grandchild may hold the output open
	must(t, launch(cmd))
	go func() {
		p.err = cmd.Wait()
		close(p.exited)
	}()
	t.Cleanup(func() {
		_ = cmd.Process.Kill() // fails only if it has exited
		<-p.exited
		if strings.Contains(p.Output(), "WARNING: DATA RACE") {
			t.Errorf("%s has a data race", p.name())
		}
		if t.Failed() {
			t.Logf("output of %s:\n%s", cmd, p.Output())
		}
	})
	return p
}

func (p *Process) name() string { return filepath.Base(p.cmd.Path) }

// Pid is the process's number.
func (p *Process) Pid() int { return p.cmd.Process.Pid }

// Output is what the process has written so far, to either stream.
func (p *Process) Output() string { return p.output.String() }

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

// AwaitPort waits until a UDP port is open on IPv4 in the process's network namespace.
func (p *Process) AwaitPort(port uint16) {
	p.t.Helper()
	Eventually(p.t, p.name()+" to listen", func() bool {
		sockets, _ := os.ReadFile(fmt.Sprintf("/proc/%d/net/udp", p.Pid()))
		return bytes.Contains(sockets, fmt.Appendf(nil, ":%04X ", port))
	})
}

// Await waits until the output contains text.
func (p *Process) Await(text string) {
	p.t.Helper()
	Eventually(p.t, p.name()+" to print "+text, func() bool {
		return p.Exited() || strings.Contains(p.Output(), text)
	})
	if !strings.Contains(p.Output(), text) {
		p.t.Fatalf("%s ended (%v) without printing %q", p.name(), p.err, text)
	}
}

// Signal sends the process a signal.
func (p *Process) Signal(signal os.Signal) {
	p.t.Helper()
	must(p.t, p.cmd.Process.Signal(signal))
}

// Wait waits for the process to end and returns what exec.Cmd.Wait did.
func (p *Process) Wait() error {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(2 * Patience):
		p.t.Fatalf("gave up waiting for %s to end", p.name())
	}
	return p.err
}

// transcript is a buffer that may be read while it is written.
type transcript struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (tr *transcript) Write(p []byte) (int, error) {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	return tr.text.Write(p)
}

func (tr *transcript) String() string {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	return tr.text.String()
}
