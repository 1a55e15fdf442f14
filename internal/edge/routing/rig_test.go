package routing

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

const (
	a, b, c         = "192.0.2.1:5071", "192.0.2.2:5072", "192.0.2.3:5073"
	nowhere         = "invalid AddrPort"
	bob             = "sip:bob@poc.example"
	probe, failover = 10 * time.Second, 2 * time.Second
)

// rig is a table and its Agent, which opens no socket. Its time is synctest's.
type rig struct {
	*testing.T
	*Table

	mu      sync.Mutex
	zone    map[string][]sip.Target // a name that is absent fails, and one with nil never answers
	lookups int
	probes  map[string][]func(*sip.Response) // by address, oldest first
	sent    []*sip.Request
	logged  []string
}

// twoTargets is a zone in which cf.test prefers a to b.
func twoTargets() map[string][]sip.Target {
	return map[string][]sip.Target{"cf.test": {srv("b.test", b, 20, 1), srv("a.test", a, 10, 1)}}
}

func srv(host, address string, priority, weight uint16) sip.Target {
	return sip.Target{Flow: sip.Flow{Transport: sip.UDP, Remote: netip.MustParseAddrPort(address)}, Host: host, Priority: priority, Weight: weight}
}

func serving(domain string, uri sip.URI, priority int) config.Controller {
	return config.Controller{Domain: domain, URI: uri, Priority: priority, Weight: 1}
}

// run gives test a table, of the core unless edit says otherwise.
func run(t *testing.T, edit func(*Config), test func(*rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{T: t, zone: twoTargets(), probes: map[string][]func(*sip.Response){}}
		log := slog.New(slog.NewTextHandler(r, nil))
		c := Config{
			Side: proxy.Core, Loop: sip.NewLoop(nil, log), Agent: r, Context: t.Context(), Log: log,
			Factory: "sip:factory@poc.example", Timers: config.Timers{Probe: probe, Failover: failover},
			IsOwn: func(own netip.AddrPort) bool { return own.Port() == 5062 },
		}
		defer c.Loop.Close()
		if edit != nil {
			edit(&c)
		}
		var err error
		if c.Loop.Do(func() { r.Table, err = New(c) }); err != nil {
			t.Fatal(err)
		}
		synctest.Wait()
		test(r)
		if synctest.Wait(); slices.ContainsFunc(r.logged, func(line string) bool { return strings.Contains(line, "internal fault") }) {
			t.Error(r.logged)
		}
	})
}

func through(uri sip.URI) func(*Config) { return func(c *Config) { c.Proxy = uri } }

func (r *rig) Write(line []byte) (int, error) {
	_, text, _ := strings.Cut(strings.TrimSpace(string(line)), " level=")
	r.logged = append(r.logged, text)
	return len(line), nil
}

func (r *rig) Send(request *sip.Request, handle func(*sip.Response)) *sip.ClientTx {
	to := request.Flow.Remote.String()
	r.sent, r.probes[to] = append(r.sent, request), append(r.probes[to], handle)
	return nil
}

func (r *rig) Resolve(ctx context.Context, uri sip.URI, last []sip.Target) ([]sip.Target, error) {
	host := cmp.Or(strings.Trim(uri.Param("maddr"), "[]"), uri.Host())
	r.mu.Lock()
	r.lookups++
	found, exists := r.zone[host]
	r.mu.Unlock()
	if addr, err := netip.ParseAddr(host); err == nil {
		flow := sip.Flow{Transport: sip.UDP, Remote: netip.AddrPortFrom(addr.Unmap(), cmp.Or(uri.Port(), 5060))}
		if uri.Param("transport") == "tcp" {
			return nil, errors.New("no tcp listener")
		} else if uri.Scheme() == "sips" {
			flow.Transport = sip.TLS
		}
		return []sip.Target{{Flow: flow}}, nil
	}
	switch {
	case !exists:
		return last, fmt.Errorf("failure, with %d kept", len(last))
	case found == nil:
		<-ctx.Done()
		return last, ctx.Err()
	}
	return found, nil
}

func (r *rig) Locate(ctx context.Context, uri sip.URI) (sip.Flow, error) {
	found, err := r.Resolve(ctx, uri, nil)
	if err != nil {
		return sip.Flow{}, err
	}
	return found[0].Flow, nil
}

// do runs f on the loop, and waits for all that it sets off.
func (r *rig) do(f func()) {
	r.config.Loop.Do(f)
	synctest.Wait()
}

func (r *rig) advance(d time.Duration) {
	r.do(func() {}) // orders what the test has read before what the timers write
	time.Sleep(d)
	synctest.Wait()
}

func (r *rig) use(controllers ...config.Controller) {
	r.Helper()
	prepared, err := r.PrepareControllers(controllers)
	if err != nil {
		r.Fatal(err)
	}
	r.do(func() { r.UseControllers(prepared) })
}

// answer is a response from an address to its latest probe.
func (r *rig) answer(address string, status sip.Status) {
	res := sip.NewResponse(status)
	res.Flow.Remote = netip.MustParseAddrPort(address)
	r.do(func() { r.probes[address][len(r.probes[address])-1](res) })
}

func (r *rig) equal(what string, got, want any) {
	r.Helper()
	if fmt.Sprint(got) != fmt.Sprint(want) {
		r.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func remotes(routes []Route) (all []string) {
	for _, route := range routes {
		all = append(all, route.Flow.Remote.String())
	}
	return all
}

func (r *rig) leadsTo(uri sip.URI, want ...string) {
	r.Helper()
	r.equal("routes to "+string(uri), remotes(r.RoutesTo(uri, "")), want)
}

// probed and logs check what has happened since they were last called.
func (r *rig) probed(want ...string) {
	r.Helper()
	var got []string
	for _, request := range r.sent {
		got = append(got, request.Flow.Remote.String())
	}
	slices.Sort(got)
	r.equal("probes", got, want)
	r.sent = nil
}

func (r *rig) logs(want ...string) {
	r.Helper()
	r.equal("log", r.logged, want)
	r.logged = nil
}

func (r *rig) healthIs(want ...Health) {
	r.Helper()
	var got []Health
	for _, s := range append(r.ControllerStatus(), r.ProxyStatus()...) {
		got = append(got, s.Health)
	}
	r.equal("health", got, want)
}
