package console_test

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/lab/audio"
	"github.com/pocedge/pocedge/internal/lab/handset"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/sip"
)

// Nothing listens at the second controlling server.
const configuration = `
access: {sip: udp://192.0.2.1, trusted: 192.0.2.0/24}
core:
  sip: udp://198.51.100.1
  controllers:
    - {uri: "sip:198.51.100.10"}
    - {uri: "sip:198.51.100.11", priority: 1}
timers: {probe: 1s}
`

const token = "a-token-of-the-tests"

// site is an edge on the kernel path, between a host of handsets and a controller.
type site struct {
	t              *testing.T
	host, handsets *testenv.Host
	folder         string
	edge           *testenv.Process
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newSite(t *testing.T) *site {
	s := &site{t: t, host: testenv.NewHost(t), handsets: testenv.NewHost(t), folder: t.TempDir()}
	core := testenv.NewHost(t)
	testenv.Join(t, s.host.End("access", "192.0.2.1/24"), s.handsets.End("eth0", "192.0.2.7/24"))
	testenv.Join(t, s.host.End("core", "198.51.100.1/24"), core.End("eth0", "198.51.100.10/24"))
	core.Run(exec.Command(testenv.Binary(t), "controller", "--sip", "udp://198.51.100.10:5060", "--t2", "10m", "--t4", "0")).Await("listening")
	must(t, os.WriteFile(filepath.Join(s.folder, "token"), []byte(token), 0o600))
	return s
}

// serve starts the edge, with more lines of configuration.
func (s *site) serve(more string) {
	path := filepath.Join(s.folder, "pocedge.yaml")
	must(s.t, os.WriteFile(path, []byte(configuration+more), 0o600))
	s.edge = s.host.Run(exec.Command(testenv.Binary(s.t), "serve", "-c", path))
	s.edge.Await("admin=")
}

// phone is a handset with one session.
type phone struct {
	*handset.Session
	t      *testing.T
	device *handset.Handset
}

func (s *site) phone(user, name string) phone {
	edge, err := handset.ParseEdge("192.0.2.1")
	must(s.t, err)
	device, sessions, err := handset.Plan{Sessions: []handset.Preferences{{}}, Config: handset.Config{
		Edge: edge, User: sip.Address{Name: name, URI: uri(user)}, Factory: uri("factory"), Within: s.handsets.Do,
	}}.Open(s.t.Context())
	must(s.t, err)
	s.t.Cleanup(func() { _ = device.Close() }) // the edge may have ended the session
	return phone{sessions[0], s.t, device}
}

func uri(user string) sip.URI { return sip.URI("sip:" + user + "@poc.example") }

func speech(length time.Duration) []int16 { return audio.Sweep(440, length) }

func (p phone) await(kind handset.Kind) {
	p.t.Helper()
	ctx, cancel := context.WithTimeout(p.t.Context(), testenv.Patience)
	defer cancel()
	for {
		event, err := p.device.Next(ctx)
		must(p.t, err)
		if event.Kind == kind {
			return
		}
	}
}
