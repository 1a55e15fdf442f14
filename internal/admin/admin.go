// Package admin serves the edge's health and metrics over HTTP.
package admin

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/pprof"
	"net/netip"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

// Options is what the server reports on.
type Options struct {
	Ready   func() error // nil error while the edge takes new work
	Metrics prometheus.Gatherer
	Log     *slog.Logger

	Profiling bool // serve /debug/pprof/
}

// Server is a running admin port.
type Server struct {
	http    *http.Server
	address netip.AddrPort
	stopped chan struct{}
}

// Listen binds the address and serves in the background until Close.
func Listen(address netip.AddrPort, options Options) (*Server, error) {
	network := "tcp6" // so that a wildcard means one family, as elsewhere in the configuration
	if address.Addr().Is4() {
		network = "tcp4"
	}
	listener, err := net.ListenTCP(network, net.TCPAddrFromAddrPort(address))
	if err != nil {
		return nil, fmt.Errorf("admin.listen: %w", err)
	}
	s := &Server{
		address: listener.Addr().(*net.TCPAddr).AddrPort(),
		stopped: make(chan struct{}),
		http: &http.Server{
			Handler:        routes(options),
			ReadTimeout:    10 * time.Second,
			WriteTimeout:   30 * time.Second,
			IdleTimeout:    2 * time.Minute,
			MaxHeaderBytes: 16 << 10,
			ErrorLog:       slog.NewLogLogger(options.Log.Handler(), slog.LevelWarn),
		},
	}
	go func() {
		defer close(s.stopped)
		if err := s.http.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			options.Log.Error("the admin port stopped", "error", err)
		}
	}()
	return s, nil
}

// Addr is the bound address, with the real port if 0 was asked for.
func (s *Server) Addr() netip.AddrPort { return s.address }

// Close frees the port and drops open connections.
func (s *Server) Close() error {
	err := s.http.Close()
	<-s.stopped
	return err
}

func routes(options Options) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /healthz", probe(func() error { return nil }))
	mux.Handle("GET /readyz", probe(options.Ready))
	mux.Handle("GET /metrics", promhttp.HandlerFor(options.Metrics, promhttp.HandlerOpts{MaxRequestsInFlight: 8}))
	if options.Profiling {
		mux.HandleFunc("GET /debug/pprof/", pprof.Index)
		mux.HandleFunc("GET /debug/pprof/profile", pprof.Profile)
		mux.HandleFunc("GET /debug/pprof/trace", pprof.Trace)
	}
	return mux
}

func probe(check func() error) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		if err := check(); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	}
}
