// Package redistest runs redis-server on loopback for tests.
package redistest

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

// Server keeps its port and its folder from one start to the next.
type Server struct {
	*testenv.Process
	Port int

	t    testing.TB
	args []string
}

// Start runs a server, or a sentinel if the settings are one's. In them, PORT stands for its port.
func Start(t testing.TB, settings string) *Server {
	t.Helper()
	program, dir := testenv.NeedProgram(t, "redis-server"), t.TempDir()
	s := &Server{t: t, args: []string{program, filepath.Join(dir, "redis.conf")}}
	if strings.Contains(settings, "sentinel monitor") {
		s.args = append(s.args, "--sentinel")
	}
	for range 10 { // another test can take the port first
		s.Port = freePort(t)
		text := fmt.Sprintf("bind 127.0.0.1\nport PORT\ndir %q\nsave \"\"\n%s\n", dir, settings)
		if err := os.WriteFile(s.args[1], []byte(strings.ReplaceAll(text, "PORT", fmt.Sprint(s.Port))), 0o600); err != nil {
			t.Fatal(err)
		}
		if s.run() {
			return s
		}
	}
	t.Fatal("redis-server does not start")
	return nil
}

func freePort(t testing.TB) int {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	return listener.Addr().(*net.TCPAddr).Port
}

func (s *Server) run() bool {
	s.Process = testenv.Start(s.t, exec.Command(s.args[0], s.args[1:]...))
	testenv.Eventually(s.t, "redis-server to start", func() bool {
		return s.Exited() || strings.Contains(s.Output(), "Ready to accept") || strings.Contains(s.Output(), "+monitor")
	})
	return !s.Exited()
}

// Kill ends the server without letting it save.
func (s *Server) Kill() {
	s.Signal(syscall.SIGKILL)
	_ = s.Wait() // it was killed
}

// Restart starts a killed server again, with whatever it was told to save.
func (s *Server) Restart() {
	s.t.Helper()
	testenv.Eventually(s.t, "redis-server to get its port again", s.run)
}

// Address is where the server listens.
func (s *Server) Address() string { return fmt.Sprint("127.0.0.1:", s.Port) }

// Config is the default configuration, with this server as its store.
func (s *Server) Config() config.Config {
	c := config.Default()
	c.State.Redis.Addresses = []string{s.Address()}
	return c
}
