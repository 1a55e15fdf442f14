package daemon

import (
	"context"
	"io"
	"net/http"
	"net/netip"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/internal/testkit/testclock"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/sip"
)

// trap holds whoever passes it while it is set.
type trap struct {
	set    atomic.Bool
	caught atomic.Bool
	opened chan struct{}
	open   func()
}

func newTrap() *trap {
	p := &trap{opened: make(chan struct{})}
	p.open = sync.OnceFunc(func() { close(p.opened) })
	return p
}

func (p *trap) pass() {
	if p.set.Load() {
		p.caught.Store(true)
		<-p.opened
	}
}

// trappedClock can hold the loop as it sets a timer.
type trappedClock struct {
	*testclock.Clock
	*trap
}

func (c trappedClock) AfterFunc(d time.Duration, f func()) func() bool {
	c.pass()
	return c.Clock.AfterFunc(d, f)
}

// trappedLog can stall, and learns the admin port's address.
type trappedLog struct {
	*trap
	admin chan string
}

func (l trappedLog) Write(line []byte) (int, error) {
	l.pass()
	if _, address, ok := strings.Cut(string(line), "msg=ready admin="); ok {
		l.admin <- strings.TrimSpace(address)
	}
	return len(line), nil
}

// process is a daemon on loopback.
type process struct {
	*testing.T
	clock  trappedClock
	log    trappedLog
	admin  string
	hangup chan os.Signal
	stop   func()
}

func run(t *testing.T) *process {
	p := &process{T: t, clock: trappedClock{testclock.New(), newTrap()}, log: trappedLog{newTrap(), make(chan string, 1)}, hangup: make(chan os.Signal)}
	c, anyPort := config.Default(), netip.MustParseAddrPort("127.0.0.1:0")
	c.Access.SIP = []sip.Endpoint{{Transport: sip.UDP, Addr: anyPort}}
	c.Core.SIP, c.Admin.Listen, c.Fastpath.Mode = c.Access.SIP, anyPort, config.ModeOff
	c.Core.Controllers = nil
	for range 2 { // so that their probes keep timers running
		c.Core.Controllers = append(c.Core.Controllers, config.Controller{Domain: "*", URI: sip.URI("sip:" + siptest.Listen(t, "127.0.0.1").LocalAddr().String()), Weight: 1})
	}
	ctx, stop := context.WithCancel(t.Context())
	ended := make(chan error, 1)
	go func() {
		ended <- Run(ctx, Options{Load: func() (config.Config, error) { return c, nil }, Hangup: p.hangup, Log: p.log, clock: p.clock})
	}()
	select {
	case p.admin = <-p.log.admin:
	case err := <-ended:
		t.Fatal(err)
	}
	p.stop = stop
	t.Cleanup(func() {
		p.clock.open()
		p.log.open()
		if err := <-ended; err != nil {
			t.Error(err)
		}
	})
	return p
}

func (p *process) ask(request string) (status int, body string) {
	p.Helper()
	method, path, _ := strings.Cut(request, " ")
	r, _ := http.NewRequestWithContext(p.Context(), method, "http://"+p.admin+path, nil)
	response, err := (&http.Client{Timeout: testenv.Patience}).Do(r)
	if err != nil {
		p.Fatal(err)
	}
	defer response.Body.Close()
	text, _ := io.ReadAll(response.Body)
	return response.StatusCode, string(text)
}

func (p *process) expect(request string, status int, text string) {
	p.Helper()
	if got, body := p.ask(request); got != status || !strings.Contains(body, text) {
		p.Errorf("%s: got %d %.200q; want %d %q", request, got, body, status, text)
	}
}

func (p *process) stick() {
	p.clock.set.Store(true)
	p.clock.Advance(config.Default().Timers.Failover, func() {}) // the loop then sets the clock for the next probes
	testenv.Eventually(p, "the loop to be caught", p.clock.caught.Load)
	p.clock.Advance(6*time.Second, func() {})
}

const cause = "signalling is stuck: one event has been running for 6s"

// An answer with the cause is one that did not wait for the admin port's own timeout.
func TestAStuckLoopFailsTheProbesUntilItMoves(t *testing.T) {
	p := run(t)
	p.expect("GET /healthz", 200, "ok")
	p.stick()
	for _, request := range []string{"GET /healthz", "GET /readyz", "GET /v1/status", "GET /v1/calls", "DELETE /v1/calls/x", "POST /v1/drain"} {
		p.expect(request, 503, cause)
	}
	p.expect("GET /metrics", 200, "\npocedge_ready 0\n")

	p.clock.open()
	testenv.Eventually(t, "/healthz to pass", func() bool { status, _ := p.ask("GET /healthz"); return status == 200 })
	p.expect("GET /v1/status", 200, `"state":"serving","ready":true`)
	p.expect("GET /metrics", 200, "\npocedge_ready 1\n")
}

func TestAnEdgeThatIsTooStuckToStopIsNotTakenForAStandby(t *testing.T) {
	p := run(t)
	p.stick()
	p.stop()
	testenv.Eventually(t, "the stop to begin", func() bool { _, body := p.ask("GET /readyz"); return strings.Contains(body, "not serving") })
	p.expect("GET /healthz", 503, cause)
}

func TestAStalledLogHoldsUpNothing(t *testing.T) {
	p := run(t)
	p.log.set.Store(true)
	p.expect("POST /v1/drain", 200, `"state":"drained"`) // which the loop logs
	testenv.Eventually(t, "the log to stall", p.log.caught.Load)
	p.expect("DELETE /v1/drain", 200, `"state":"serving"`)
	p.expect("GET /metrics", 200, "\npocedge_log_lines_lost_total 0\n")
}
