package edge

import (
	"bytes"
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	sipgo "github.com/emiago/sipgo/sip"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/node/store"
	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/internal/testkit/testclock"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// The access side is 127.0.1.x and the core 127.0.2.x, and no peer may ever read
// an address of the other side.
const (
	accessNet, coreNet = "127.0.1.", "127.0.2."
	factory            = "sip:factory@poc.example"
	ann, bob, crew     = "sip:ann@poc.example", "sip:bob@poc.example", "sip:crew@poc.example"
	identity           = "sip:c1@cf.example;session=1-1"
	focus              = "Contact: <" + identity + ">;isfocus"
	noNotify           = "Refer-Sub: false"

	pcma = "8"
	amr  = "a=rtpmap:%[1]d AMR/8000\r\na=fmtp:%[1]d octet-align=1"
)

// These are what the manual promises, so a test notices if a package changes its own.
const (
	aggregatorLegs, maxWaiting               = 256, 10_000
	maxBindings, maxContacts, maxContactSize = 8, 16, 2048
	maxEarlyDialogs, maxRedirects, maxRaises = 16, 5, 8
	maxSubscriptions, maxEnded               = 32, 1000
	writeRetry, refreshGrace, maxSteerWait   = time.Second, 30 * time.Second, 2 * time.Second
	chargePrefix                             = "charge/"
)

// sipgo repeats an INVITE by the real clock, which after a pause would add a rung to a call's ladder.
func init() { sipgo.Timer_A = testenv.Patience }

// rig is an edge on loopback with a clock that the test moves, and a controlling server.
type rig struct {
	*testing.T
	edge   *Edge
	config config.Config
	clock  *testclock.Clock
	server *siptest.Peer
	store  *memory // if the configuration names a state.dir
	// cluster is for the next start.
	cluster Cluster
	log     logBook
}

// logBook keeps what the edge has logged.
type logBook struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *logBook) Write(line []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(line)
}

func (b *logBook) count(text string) int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return strings.Count(b.text.String(), text)
}

// faultWriter fails the test on what the edge logs as its own fault.
type faultWriter struct{ t *testing.T }

func (w faultWriter) Write(line []byte) (int, error) {
	if bytes.Contains(line, []byte("level=ERROR")) && !bytes.Contains(line, []byte("the test's ")) {
		w.t.Errorf("%s", strings.ReplaceAll(string(line), `\n`, "\n"))
	}
	return w.t.Output().Write(line)
}

func newRig(t *testing.T, edits ...func(*config.Config)) *rig {
	t.Helper()
	r := &rig{T: t, config: config.Default(), clock: testclock.New()}
	r.server = siptest.NewPeer(t, coreNet+"2", netip.AddrPort{})
	r.server.Forbidden = accessNet
	c := &r.config
	for side, prefix := range map[*config.Side]string{&c.Access: accessNet, &c.Core.Side: coreNet} {
		own := netip.MustParseAddr(prefix + "1")
		side.SIP = []sip.Endpoint{{Transport: sip.UDP, Addr: netip.AddrPortFrom(own, 0)}}
		side.Media.Addresses, side.Trusted = []netip.Addr{own}, []netip.Prefix{netip.PrefixFrom(own, 25).Masked()}
	}
	c.Core.Controllers = []config.Controller{controllerAt(r.server, "poc.example", 0)}
	c.Fastpath.Mode = config.ModeOff
	for _, edit := range edits {
		edit(c)
	}
	if c.State.Dir != "" {
		r.store = &memory{records: store.Changes{}}
	}
	r.start()
	return r
}

func (r *rig) start() {
	r.Helper()
	book := slog.NewTextHandler(&r.log, &slog.HandlerOptions{Level: slog.LevelDebug})
	options := Options{Clock: r.clock, Cluster: r.cluster, Log: slog.New(slog.NewMultiHandler(book, slog.NewTextHandler(faultWriter{r.T}, nil)))}
	if r.store != nil {
		options.Store = r.store
	}
	e, err := Start(r.config, options)
	if err != nil {
		r.Fatal(err)
	}
	r.Cleanup(func() { e.Close() })
	r.edge, r.server.Target = e, e.Endpoints(proxy.Core)[0].Addr
}

func controllerAt(p *siptest.Peer, domain string, priority int) config.Controller {
	return config.Controller{Domain: domain, URI: sip.URI("sip:" + p.Addr().String()), Priority: priority, Weight: 1}
}

func (r *rig) advance(d time.Duration) {
	r.clock.Advance(d, r.settle)
	r.edge.loop.Do(func() {}) // an event that the last step overtook would look stuck
}

// settle waits until the edge has handled what is queued, and sent what waits for the store.
func (r *rig) settle() {
	r.edge.loop.Do(func() {})
	r.edge.journal.Settle()
}

// until waits for the edge to reach a state that follows from a media packet.
func (r *rig) until(what string, done func() bool) {
	r.Helper()
	testenv.Eventually(r, what, func() (ok bool) {
		r.edge.loop.Do(func() { ok = done() })
		return ok
	})
}

// holds checks that the edge has exactly so many legs, in its dialogs and in the relay.
func (r *rig) holds(legs int) {
	r.Helper()
	e := r.edge
	r.until(fmt.Sprintf("%d legs", legs), func() bool {
		for _, u := range e.users {
			u.rouse()
		}
		return len(e.access.legs)+len(e.core.legs) == legs && e.relay.Stats().Legs == legs
	})
	if legs == 0 {
		r.until("nothing left", func() bool {
			return len(e.users)+len(e.sessionOwners)+len(e.access.subscriptions)+e.relay.Stats().Sockets == 0
		})
	}
	r.audit()
}

// look reads the edge's state on its loop.
func look[T any](r *rig, read func() T) (value T) {
	r.edge.loop.Do(func() { value = read() })
	return value
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %+v; want %+v", what, got, want)
	}
}
