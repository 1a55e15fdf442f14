package memory

import "github.com/prometheus/client_golang/prometheus"

// Metrics returns the Watcher's gauges, to be registered.
func (w *Watcher) Metrics() []prometheus.Collector {
	gauge := func(name, help string, read func() int64) prometheus.Collector {
		return prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: "pocedge_memory_" + name, Help: help}, func() float64 { return float64(read()) })
	}
	return []prometheus.Collector{
		gauge("limit_bytes", "The lowest limit of the process's cgroups, or the machine's memory.", w.limit.Load),
		gauge("budget_bytes", "What the limits leave for the edge's own data.", w.budget.Load),
		gauge("held_bytes", "What the edge holds of its budget, without garbage.", w.held.Load),
		gauge("pressure", "1 while new work is refused for lack of memory, and 2 while emergency calls are too.", func() int64 { return int64(w.pressure.Load()) }),
	}
}
