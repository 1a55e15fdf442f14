package admin

import (
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
)

func TestEndpoints(t *testing.T) {
	registry := prometheus.NewRegistry()
	registry.MustRegister(prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: "answer"}, func() float64 { return 42 }))
	var started atomic.Bool
	options := Options{Metrics: registry, Log: slog.Default(), Ready: func() error {
		if !started.Load() {
			return errors.New("still starting")
		}
		return nil
	}}
	server, err := Listen(netip.MustParseAddrPort("127.0.0.1:0"), options)
	if err != nil {
		t.Fatal(err)
	}
	defer server.Close()

	expect := func(path string, status int, text string) {
		t.Helper()
		response, err := http.Get("http://" + server.Addr().String() + path)
		if err != nil {
			t.Fatal(err)
		}
		defer response.Body.Close()
		if body, _ := io.ReadAll(response.Body); response.StatusCode != status || !strings.Contains(string(body), text) {
			t.Errorf("%s: got %d %q, want %d %q", path, response.StatusCode, body, status, text)
		}
	}
	expect("/healthz", http.StatusOK, "ok")
	expect("/readyz", http.StatusServiceUnavailable, "still starting")
	started.Store(true)
	expect("/readyz", http.StatusOK, "ok")
	expect("/metrics", http.StatusOK, "answer 42")
	expect("/other", http.StatusNotFound, "")
	expect("/debug/pprof/heap", http.StatusNotFound, "")

	if _, err := Listen(server.Addr(), options); err == nil || !strings.Contains(err.Error(), "admin.listen") {
		t.Errorf("a port in use: got %v, want the key named", err)
	}
}
