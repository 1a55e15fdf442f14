package metrics

import "github.com/prometheus/client_golang/prometheus"

// scrape takes the values that are read rather than counted.
type scrape chan<- prometheus.Metric

// family is one metric, with a value for each set of labels.
type family struct {
	out  scrape
	desc *prometheus.Desc
	kind prometheus.ValueType
}

func (r scrape) gauge(name, help string, labels ...string) family {
	return family{r, prometheus.NewDesc("pocedge_"+name, help, labels, nil), prometheus.GaugeValue}
}

func (r scrape) counter(name, help string, labels ...string) family {
	f := r.gauge(name, help, labels...)
	f.kind = prometheus.CounterValue
	return f
}

func (f family) set(value uint64, labels ...string) {
	f.out <- prometheus.MustNewConstMetric(f.desc, f.kind, float64(value), labels...)
}

func (f family) count(n int, labels ...string) { f.set(uint64(n), labels...) }

func (f family) flag(on bool, labels ...string) {
	if on {
		f.set(1, labels...)
	} else {
		f.set(0, labels...)
	}
}

func (f family) each(byLabel map[string]uint64) {
	for label, value := range byLabel {
		f.set(value, label)
	}
}
