package daemon

import (
	"github.com/pocedge/pocedge/internal/admin"
	"github.com/pocedge/pocedge/internal/edge"
	"github.com/pocedge/pocedge/internal/version"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
)

// monitoring is the admin server and the metrics that it serves.
type monitoring struct {
	admin    *admin.Server
	registry *prometheus.Registry
}

func (d *daemon) openMonitoring() (*monitoring, error) {
	registry := prometheus.NewRegistry()
	registry.MustRegister(currentMetrics{d}, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	registry.MustRegister(d.memory.Metrics()...)
	registry.MustRegister(
		prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: "pocedge_ready", Help: "1 while the edge takes new work."}, func() float64 {
			if d.ready() != nil {
				return 0
			}
			return 1
		}),
		prometheus.NewCounterFunc(prometheus.CounterOpts{
			Name: "pocedge_log_lines_lost_total", Help: "Log lines that the output did not take.",
		}, func() float64 { return float64(d.lines.Lost()) }),
		prometheus.NewGaugeFunc(prometheus.GaugeOpts{
			Name: "pocedge_build_info", Help: "The release that runs.", ConstLabels: prometheus.Labels{"version": version.String()},
		}, func() float64 { return 1 }),
	)
	server, err := admin.Listen(d.config.Admin, admin.Options{Edge: d.current.Load, Alive: d.alive, Ready: d.ready, Detail: d.detail, Metrics: registry, Log: d.log})
	return &monitoring{admin: server, registry: registry}, err
}

func (m *monitoring) edgeOptions(options edge.Options) edge.Options { return options }

func (m *monitoring) close() error { return m.admin.Close() }

// currentMetrics collects from whichever edge is running. It describes nothing,
// which tells the registry that its metrics come and go.
type currentMetrics struct{ daemon *daemon }

func (currentMetrics) Describe(chan<- *prometheus.Desc) {}

func (m currentMetrics) Collect(out chan<- prometheus.Metric) {
	if e := m.daemon.current.Load(); e != nil {
		e.Metrics().Collect(out)
	}
}
