// Package admin serves the edge's health, metrics, API and console over HTTP.
package admin

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/pprof"
	"net/netip"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"

	"github.com/pocedge/pocedge/internal/admin/console"
	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/edge"
)

const (
	writeTimeout = 30 * time.Second
	// answerTimeout is for what a stuck loop does not explain, such as a lock held elsewhere.
	answerTimeout = 8 * time.Second
	// maxConnections keeps the port from using up the descriptors that media needs.
	maxConnections = 512
)

// Options is what the server reports on.
type Options struct {
	Edge    func() *edge.Edge // nil while none runs
	Alive   func() error      // nil error unless the process needs a restart; must not wait
	Ready   func() error      // nil error while the edge takes new work
	Detail  func() string     // lines that /healthz and /readyz add to their answers; may be nil
	Metrics prometheus.Gatherer
	Log     *slog.Logger
}

// Server is a running admin port.
type Server struct {
	http    *http.Server
	address netip.AddrPort
	running sync.WaitGroup
}

// Listen binds the address and serves in the background until Close.
func Listen(c config.Admin, options Options) (*Server, error) {
	token, err := ReadToken(c)
	if err != nil {
		return nil, err
	}
	network := "tcp6" // so that a wildcard means one family, as elsewhere in the configuration
	if c.Listen.Addr().Is4() {
		network = "tcp4"
	}
	listener, err := net.ListenTCP(network, net.TCPAddrFromAddrPort(c.Listen))
	if err != nil {
		return nil, fmt.Errorf("admin.listen: %w", err)
	}
	v := &v1{Options: options}
	s := &Server{
		address: listener.Addr().(*net.TCPAddr).AddrPort(),
		http: &http.Server{
			Handler:        routes(v, guard{token}, c.Profiling),
			ReadTimeout:    10 * time.Second,
			WriteTimeout:   writeTimeout,
			IdleTimeout:    2 * time.Minute,
			MaxHeaderBytes: 16 << 10,
			ErrorLog:       slog.NewLogLogger(options.Log.Handler(), slog.LevelWarn),
		},
	}
	stopped := make(chan struct{})
	s.running.Go(func() { v.history.follow(v.status, stopped) })
	s.running.Go(func() {
		defer close(stopped)
		if err := s.http.Serve(netutil.LimitListener(listener, maxConnections)); !errors.Is(err, http.ErrServerClosed) {
			options.Log.Error("the admin port stopped", "error", err)
		}
	})
	return s, nil
}

// Addr is the bound address, with the real port if 0 was asked for.
func (s *Server) Addr() netip.AddrPort { return s.address }

// Close frees the port and drops open connections.
func (s *Server) Close() error {
	err := s.http.Close()
	s.running.Wait()
	return err
}

func routes(v *v1, g guard, profiling bool) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /healthz", sameOrigin(probe(v.Alive, v.Detail)))
	mux.Handle("GET /readyz", sameOrigin(withTimeout(probe(v.Ready, v.Detail))))
	mux.Handle("GET /metrics", g.private(promhttp.HandlerFor(v.Metrics, promhttp.HandlerOpts{MaxRequestsInFlight: 8, Timeout: answerTimeout})))
	mux.Handle("/v1/", g.private(v.routes()))
	page := http.NewServeMux() // a pattern for all GETs would conflict with the one above
	page.Handle("GET /", console.Handler())
	mux.Handle("/", page)
	if profiling {
		mux.Handle("GET /debug/pprof/", g.private(http.HandlerFunc(pprof.Index)))
		mux.Handle("GET /debug/pprof/profile", g.private(http.HandlerFunc(pprof.Profile)))
		mux.Handle("GET /debug/pprof/trace", g.private(http.HandlerFunc(pprof.Trace)))
	}
	return g.everything(mux)
}

func withTimeout(h http.Handler) http.Handler {
	return http.TimeoutHandler(h, answerTimeout, `{"error": "the edge did not answer in time"}`+"\n")
}

func probe(check func() error, detail func() string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		if err := check(); err != nil {
			w.WriteHeader(http.StatusServiceUnavailable)
			fmt.Fprintln(w, err)
		} else {
			fmt.Fprintln(w, "ok")
		}
		if detail != nil {
			_, _ = io.WriteString(w, detail()) // a client that has gone needs no answer
		}
	}
}
