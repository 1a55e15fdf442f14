// Package metrics counts an edge's events and reads its gauges, for Prometheus.
package metrics

import (
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/presession"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

const (
	otherMethod = "other"
	maxStatus   = 699
)

var (
	sideNames  = []string{proxy.Access.String(), proxy.Core.String()}
	timerNames = map[presession.State]string{presession.InUse: "t15", presession.Releasing: "t16"}

	delayBuckets  = []float64{.001, .0025, .005, .01, .025, .05, .1, .2, .3, .5, 1, 2.5, 5, 10}
	lossBuckets   = []float64{0, .005, .01, .02, .03, .05, .1, .2, .5}
	jitterBuckets = []float64{.001, .0025, .005, .01, .02, .03, .05, .1, .2, .5}
)

// Config names the labels that only the edge knows, and where gauges come from.
type Config struct {
	Methods []sip.Method // any other is counted as "other"
	Limits  []sip.Limit
	// Read is called for each scrape. If it fails, the scrape is empty.
	Read func() (Readings, error)
}

// Metrics is a prometheus.Collector, for any goroutine. No peer can make a label.
// Every series of a vector is made at the start, since making one would wait for a scrape that is under way.
type Metrics struct {
	methods    []sip.Method
	read       func() (Readings, error)
	collectors []prometheus.Collector

	requests, limits                *prometheus.CounterVec
	ended, bursts, repeats, giveUps *prometheus.CounterVec
	requestToGrant, referToConnect  prometheus.Observer
	loss, jitter                    [2]prometheus.Observer          // by side; looked up once, for the relay's sake
	refusals                        [2][maxStatus + 1]atomic.Uint64 // by side and status
	drops                           map[sip.Drop]*atomic.Uint64
}

// New returns metrics that stand at zero.
func New(c Config) *Metrics {
	m := &Metrics{methods: c.Methods, read: c.Read, drops: map[sip.Drop]*atomic.Uint64{
		sip.DropMalformed: {}, sip.DropStray: {}, sip.DropUnsent: {}, sip.DropOverload: {},
	}}
	m.requests = m.counter("sip_requests_total", "SIP requests taken, without repeats, ACK and CANCEL.", "side", "method")
	m.limits = m.counter("limit_hits_total", "Times that a limit turned something away.", "limit")
	m.ended = m.counter("calls_ended_total", "Calls that have ended, by whether they had connected.", "direction", "outcome")
	m.bursts = m.counter("bursts_total", "Bursts, by the side that the talker is on.", "side")
	m.repeats = m.counter("timer_repeats_total", "Connects that T15 repeated, and Disconnects that T16 did.", "timer")
	m.giveUps = m.counter("timer_giveups_total", "Connects and Disconnects that were never acknowledged.", "timer")
	m.requestToGrant = m.histogram("request_to_grant_seconds", "Time from a handset's Request to its Granted, unless it was queued.", delayBuckets).WithLabelValues()
	m.referToConnect = m.histogram("refer_to_connect_seconds", "Time from a handset's REFER to its first Connect.", delayBuckets).WithLabelValues()
	loss := m.histogram("rtcp_loss_ratio", "Fraction lost in RTCP report blocks, by the side that reports.", lossBuckets, "side")
	jitter := m.histogram("rtcp_jitter_seconds", "Jitter in RTCP report blocks, by the side that reports.", jitterBuckets, "side")

	// A series that begins at zero shows its first event in a rate.
	for side, name := range sideNames {
		m.loss[side], m.jitter[side] = loss.WithLabelValues(name), jitter.WithLabelValues(name)
		m.bursts.WithLabelValues(name)
		m.requests.WithLabelValues(name, otherMethod)
		for _, method := range m.methods {
			if method != sip.Ack && method != sip.Cancel {
				m.requests.WithLabelValues(name, string(method))
			}
		}
	}
	for _, limit := range c.Limits {
		m.limits.WithLabelValues(string(limit))
	}
	for _, timer := range timerNames {
		m.repeats.WithLabelValues(timer)
		m.giveUps.WithLabelValues(timer)
	}
	for _, direction := range []api.Direction{api.Outgoing, api.Incoming} {
		m.ended.WithLabelValues(string(direction), "connected")
		m.ended.WithLabelValues(string(direction), "failed")
	}
	return m
}

func (m *Metrics) counter(name, help string, labels ...string) *prometheus.CounterVec {
	vector := prometheus.NewCounterVec(prometheus.CounterOpts{Namespace: "pocedge", Name: name, Help: help}, labels)
	m.collectors = append(m.collectors, vector)
	return vector
}

func (m *Metrics) histogram(name, help string, buckets []float64, labels ...string) *prometheus.HistogramVec {
	vector := prometheus.NewHistogramVec(prometheus.HistogramOpts{Namespace: "pocedge", Name: name, Help: help, Buckets: buckets}, labels)
	m.collectors = append(m.collectors, vector)
	return vector
}
