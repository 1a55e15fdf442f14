package demo

import (
	"bytes"
	"context"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"syscall"
	"time"

	"github.com/pocedge/pocedge/internal/lab/scrape"
)

// The media ports are ones on which Wireshark expects no other protocol.
const edgeConfig = `access:
  sip: [udp://%[1]s]
  media: {ports: 14100-14499}
  trusted: [%[2]s]
core:
  sip: [udp://%[3]s]
  media: {ports: 24100-24299}
  controllers: [{uri: "sip:%[4]s"}]
factory: %[5]s
users: {simultaneous: true}
fastpath: {mode: %[6]s}
admin: {listen: "%[7]s"}
`

// edge is `pocedge serve` as a child process.
type edge struct {
	process *exec.Cmd
	log     bytes.Buffer // read only after stop
	exited  chan struct{}
	admin   scrape.Admin
}

// startEdge returns once the edge is ready. By then its configuration file is gone again.
func startEdge(ctx context.Context, program string, n *network) (*edge, error) {
	file, err := os.CreateTemp("", "pocedge-demo-*.yaml")
	if err != nil {
		return nil, err
	}
	defer os.Remove(file.Name())
	defer file.Close()
	mode := "auto"
	if n.namespaces == nil {
		mode = "off"
	}
	trusted := fmt.Sprintf("%s, %s, %s", n.handsetAddrs[0], n.handsetAddrs[1], n.handsetAddrs[2])
	if _, err := fmt.Fprintf(file, edgeConfig, n.access, trusted, n.core, n.focus, factory, mode, n.admin); err != nil {
		return nil, err
	}

	e := &edge{
		process: exec.Command(program, "serve", "-c", file.Name()), exited: make(chan struct{}),
		admin: scrape.Admin{
			URL:    "http://" + n.admin.String(),
			Client: http.Client{Transport: &http.Transport{DialContext: n.edge.DialContext, DisableKeepAlives: true}},
		},
	}
	e.process.Stdout, e.process.Stderr = &e.log, &e.log
	e.process.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // Ctrl-C is for the demo, which stops its parts in order
	if err := n.edge.Start(e.process); err != nil {
		return nil, err
	}
	go func() {
		_ = e.process.Wait() // its log says more than its status
		close(e.exited)
	}()
	for {
		if _, err := e.admin.Get(ctx, "/readyz"); err == nil {
			return e, nil
		}
		select {
		case <-time.After(20 * time.Millisecond):
			continue
		case <-e.exited:
		case <-ctx.Done():
		}
		return nil, fmt.Errorf("the edge did not start:\n%s", e.stop())
	}
}

// stop ends the process and returns its log.
func (e *edge) stop() string {
	_ = e.process.Process.Signal(syscall.SIGTERM) // fails only if it has exited
	select {
	case <-e.exited:
	case <-time.After(3 * time.Second):
		_ = e.process.Process.Kill()
		<-e.exited
	}
	return string(bytes.TrimSpace(e.log.Bytes()))
}

// counters are the edge's own account of the demo's packets.
type counters struct{ kernel, user, leftOut int }

func (e *edge) counters(ctx context.Context) (counters, error) {
	var kernel, user, leftOut float64
	err := e.admin.Numbers(ctx, "/metrics", map[string]*float64{
		`pocedge_packets_total{path="kernel"}`: &kernel, `pocedge_packets_total{path="user"}`: &user,
		`pocedge_drops_total{reason="gate"}`: &leftOut,
	})
	return counters{int(kernel), int(user), int(leftOut)}, err
}
