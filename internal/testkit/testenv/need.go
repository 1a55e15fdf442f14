// Package testenv gives tests what lies outside the process: privilege,
// networks, other programs and the pocedge binary.
//
// Under go test -short, which is `make test-quick`, asking for any of these
// skips the test, whether or not the machine has it.
package testenv

import (
	"fmt"
	"os"
	"os/exec"
	"sync"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/lab/netlab"
)

// Patience is how long a test waits for an event before it fails. It is far
// above any real delay, so that a loaded machine fails no test.
const Patience = 30 * time.Second

// SkipIfShort leaves the test out of `make test-quick`, under CI=true too.
func SkipIfShort(t testing.TB, reason string) {
	t.Helper()
	if testing.Short() {
		t.Skip(reason + " (left out by -short)")
	}
}

// Missing skips the test for lack of something; under CI=true it fails the test, except with -short.
func Missing(t testing.TB, format string, args ...any) {
	t.Helper()
	reason := fmt.Sprintf(format, args...)
	SkipIfShort(t, reason)
	if os.Getenv("CI") == "true" {
		t.Fatalf("%s (nothing may be skipped under CI=true)", reason)
	}
	t.Skip(reason)
}

var privilege = sync.OnceValue(netlab.Available)

// NeedRoot requires the privilege to build networks and load BPF programs.
func NeedRoot(t testing.TB) {
	t.Helper()
	SkipIfShort(t, "needs root")
	if os.Geteuid() != 0 {
		Missing(t, "needs root")
	}
	if err := privilege(); err != nil {
		Missing(t, "needs a privileged root: %v", err)
	}
}

// NeedProgram requires an installed program and returns its path.
func NeedProgram(t testing.TB, name string) string {
	t.Helper()
	SkipIfShort(t, "needs the program "+name)
	path, err := exec.LookPath(name)
	if err != nil {
		// Debian leaves sbin out of an ordinary user's PATH.
		if path, err = exec.LookPath("/usr/sbin/" + name); err != nil {
			Missing(t, "needs the program %s, which `make peers` installs", name)
		}
	}
	return path
}

// Eventually waits until done is true, for states that announce no event.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
