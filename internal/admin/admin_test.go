package admin

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/edge"
	"github.com/pocedge/pocedge/sip"
)

const token = "0123456789abcdef"

var anyPort = netip.MustParseAddrPort("127.0.0.1:0")

// port is an admin port, with an edge once start is called.
type port struct {
	*testing.T
	*Server
	edge atomic.Pointer[edge.Edge]
}

func tokenFile(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "token")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func newPort(t *testing.T, c config.Admin) *port {
	p, registry := &port{T: t}, prometheus.NewRegistry()
	registry.MustRegister(prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: "answer"}, func() float64 { return 42 }))
	options := Options{Edge: p.edge.Load, Metrics: registry, Log: slog.Default(), Detail: func() string { return "a detail\n" }, Ready: func() error {
		if e := p.edge.Load(); e != nil {
			return e.Ready()
		}
		return errors.New("standing by")
	}}
	options.Alive = func() error {
		if e := p.edge.Load(); e != nil {
			return e.Alive()
		}
		return nil
	}
	var err error
	c.Listen = anyPort
	if p.Server, err = Listen(c, options); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { p.Close() })
	return p
}

func (p *port) start() *port {
	c := config.Default()
	c.Access.SIP = []sip.Endpoint{{Transport: sip.UDP, Addr: anyPort}}
	c.Core.SIP, c.Fastpath.Mode = c.Access.SIP, config.ModeOff
	e, err := edge.Start(c, edge.Options{Log: slog.New(slog.DiscardHandler)})
	if err != nil {
		p.Fatal(err)
	}
	p.Cleanup(func() { e.Close() })
	p.edge.Store(e)
	return p
}

// expect makes a request such as "GET /metrics", with headers such as "Host: name".
func (p *port) expect(request string, status int, text string, headers ...string) http.Header {
	p.Helper()
	method, path, _ := strings.Cut(request, " ")
	r, _ := http.NewRequestWithContext(p.Context(), method, "http://"+p.Addr().String()+path, nil)
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		r.Header.Set(name, value)
	}
	r.Host = cmp.Or(r.Header.Get("Host"), r.Host)
	response, err := http.DefaultClient.Do(r)
	if err != nil {
		p.Fatal(err)
	}
	defer response.Body.Close()
	if body, _ := io.ReadAll(response.Body); response.StatusCode != status || !strings.Contains(string(body), text) {
		p.Errorf("%s %q: got %d %q, want %d %q", request, headers, response.StatusCode, body, status, text)
	}
	return response.Header
}

var private = []string{
	"GET /metrics", "GET /debug/pprof/", "GET /v1/status", "GET /v1/history", "GET /v1/sessions", "DELETE /v1/sessions/x", "GET /v1/calls",
	"GET /v1/calls/x", "DELETE /v1/calls/x", "DELETE /v1/drain", "POST /v1/drain", "GET /v1/trace?user=ann",
}

func TestAStandbySaysSo(t *testing.T) {
	p := newPort(t, config.Admin{})
	p.expect("GET /healthz", 200, "ok")
	p.expect("GET /readyz", 503, "standing by\na detail\n")
	p.expect("GET /v1/status", 200, `"state":"standby","ready":false,"reason":"standing by"`)
	p.expect("GET /v1/status", 200, `"drops":{},"punts":{},"fastpath":[]`)
	p.expect("GET /v1/calls", 503, `{"error":"no edge runs on this node now: standing by"}`)
	p.expect("POST /v1/drain", 503, "standing by")
	p.start()
	p.expect("GET /readyz", 200, "ok\na detail\n")
	p.expect("GET /v1/calls", 200, `{"calls":[]}`)
}

func TestRoutesAndBadRequests(t *testing.T) {
	p := newPort(t, config.Admin{}).start()
	p.expect("GET /", 200, "<html")
	p.expect("GET /metrics", 200, "answer 42")
	p.expect("GET /debug/pprof/heap", 404, "")
	p.expect("GET /v1/sessions?state=In-Use&limit=1000&user=&cursor=", 200, `{"sessions":[]}`)
	p.expect("GET /v1/other", 404, `{"error":"no such route"}`)
	p.expect("DELETE /v1/calls/x", 404, "no such call")
	p.expect("GET /v1/drain", 405, "DELETE, POST")
	for query, text := range map[string]string{
		"calls?usr=ann": "not a parameter", "calls?user=a&user=b": "more than once", "calls?state=in_use": "state must", "calls?user=%zz": "escape",
		"calls?limit=0": "limit must", "calls?limit=1001": "limit must", "sessions?cursor=x": "cursor must",
		"history?since=today": "since must", "trace": "user must", "trace?user=ann&media=some": "media must",
	} {
		p.expect("GET /v1/"+query, 400, text)
	}
	p.expect("POST /v1/drain", 200, `"state":"drained"`)
	p.expect("GET /readyz", 503, "draining")
	p.expect("DELETE /v1/drain", 200, `"state":"serving","ready":true`)
	if _, err := Listen(config.Admin{Listen: p.Addr()}, Options{}); err == nil || !strings.Contains(err.Error(), "admin.listen") {
		t.Errorf("a port in use: got %v, want the key named", err)
	}
}

func TestAStartOffLoopbackNeedsAGoodToken(t *testing.T) {
	for _, address := range []string{"0.0.0.0:9360", "[::]:9360", "192.0.2.1:9360"} {
		if _, err := ReadToken(config.Admin{Listen: netip.MustParseAddrPort(address)}); err == nil || !strings.Contains(err.Error(), "admin.token_file must be set") {
			t.Errorf("%s: got %v", address, err)
		}
	}
	for text, good := range map[string]bool{
		token: true, "\ufeff " + token + " \r\n\r\n": true, "": false, "\n": false, "short": false, token + "\n" + token: false, token + "é": false,
	} {
		got, err := ReadToken(config.Admin{Listen: anyPort, TokenFile: tokenFile(t, text)})
		if (err == nil) != good || good && got != token || strings.Contains(fmt.Sprint(err), token) {
			t.Errorf("%q: got %q, %v", text, got, err)
		}
	}
}

func TestTheTokenGuardsAllButProbesAndThePage(t *testing.T) {
	p := newPort(t, config.Admin{TokenFile: tokenFile(t, token), Profiling: true}).start()
	for _, request := range private {
		for _, credential := range []string{"X: y", "Authorization: Bearer ", "Authorization: Bearer " + token[1:], "Authorization: Basic " + token, "Cookie: token=" + token} {
			p.expect(request, 401, "token", credential)
		}
	}
	for _, path := range []string{"/healthz", "/readyz", "/"} {
		p.expect("GET "+path, 200, "", "Host: edge.example")
	}
	p.expect("GET /v1/status", 200, "serving", "Authorization: bearer "+token, "Host: edge.example")
}

func TestAnotherSiteCanNeitherReadNorChange(t *testing.T) {
	p := newPort(t, config.Admin{Profiling: true}).start()
	for _, request := range append(private, "GET /readyz") {
		for _, sign := range []string{
			"Host: rebound.example:9360", "Host: localhost.rebound.example", "Host: 127.0.0.1.rebound.example", "Host: 0.0.0.0:9360",
			"Origin: http://other.example", "Origin: null", "Origin: http://127.0.0.1:1", "Sec-Fetch-Site: cross-site", "Sec-Fetch-Site: same-site",
		} {
			if h := p.expect(request, 403, "error", sign); h.Get("Access-Control-Allow-Origin") != "" {
				t.Errorf("%s is open to other origins", request)
			}
		}
	}
	for _, own := range []string{"Host: LocalHost:8080", "Host: [::1]:9360", "Origin: http://" + p.Addr().String(), "Sec-Fetch-Site: same-origin", "Sec-Fetch-Site: none"} {
		p.expect("GET /v1/status", 200, `"state":"serving"`, own)
	}
	p.expect("GET /", 200, "<html", "Sec-Fetch-Site: cross-site") // a link from a dashboard
	for _, path := range []string{"/", "/v1/status", "/metrics"} {
		h := p.expect("GET "+path, 200, "")
		policy := h.Get("Content-Security-Policy")
		if !strings.Contains(policy, "default-src 'none'") || !strings.Contains(policy, "frame-ancestors 'none'") || strings.Contains(policy, "unsafe") ||
			h.Get("X-Frame-Options") != "DENY" || h.Get("X-Content-Type-Options") != "nosniff" {
			t.Errorf("%s has the headers %v", path, h)
		}
	}
}

func TestHistoryHasRatesAndABound(t *testing.T) {
	var h history
	start := time.Unix(1000, 0)
	add := func(second int, started time.Time) {
		s, n := api.NewStatus(api.Serving), uint64(second)
		s.Started, s.Packets, s.Drops = started, api.Packets{Kernel: 1e6 + 50*n, User: n / 2}, map[string]uint64{"gate": 3 * n, "late": 9}
		h.add(start.Add(time.Duration(second)*time.Second), s)
	}
	for i := range maxSamples + 10 {
		add(2*i, start)
	}
	add(5000, start.Add(time.Hour)) // another edge, whose totals are not comparable
	all := h.since(time.Time{}).Samples
	last := h.since(all[len(all)-2].Time).Samples
	if got := fmt.Sprint(len(all), len(last), last[0].KernelRate, last[0].UserRate, last[0].DropRates, last[0].Time.Unix()); got != "600 1 50 0.5 map[gate:3] 2218" {
		t.Error(got)
	}
}
