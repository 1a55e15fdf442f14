package edge

import (
	"strconv"

	"github.com/pocedge/pocedge/presession"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
	"github.com/prometheus/client_golang/prometheus"
)

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("pocedge_"+name, help, labels, nil)
}

var (
	packetsDesc   = describe("packets_total", "Packets relayed, by the path that they took.", "path")
	dropsDesc     = describe("drops_total", "Packets and messages discarded, by reason.", "reason")
	puntsDesc     = describe("kernel_punts_total", "Packets of kernel flows that the kernel left to user space, by reason.", "reason")
	flowsDesc     = describe("kernel_flows", "Flows installed in the kernel.")
	userFlowsDesc = describe("kernel_missing_flows", "Flows that belong in the kernel and go through user space.")
	writesDesc    = describe("store_writes_total", "Groups of changes written to the store.")
	storeDesc     = describe("store_failing", "1 while the store cannot be written.")
	socketsDesc   = describe("media_sockets", "Open media sockets.")
	sessionsDesc  = describe("sessions", "Pre-established sessions, by state.", "state")
	callsDesc     = describe("calls", "Calls, by state.", "state")
	bindingsDesc  = describe("registrations", "Registered contacts.")
)

var sessionStates = map[presession.State]string{
	presession.NotInUse: "not_in_use", presession.InUse: "in_use", presession.Releasing: "releasing",
}

// metrics counts events as they happen, and reads the rest when it is collected.
type metrics struct {
	edge                              *Edge
	requests, refusals, drops, limits *prometheus.CounterVec
}

func newMetrics(e *Edge) *metrics {
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return prometheus.NewCounterVec(prometheus.CounterOpts{Namespace: "pocedge", Name: name, Help: help}, labels)
	}
	m := &metrics{
		edge:     e,
		requests: counter("sip_requests_total", "SIP requests taken, without repeats, ACK and CANCEL.", "side", "method"),
		refusals: counter("sip_refusals_total", "SIP requests refused.", "side", "status"),
		drops:    counter("drops_total", "Packets and messages discarded, by reason.", "reason"),
	}
	m.limits = counter("limit_hits_total", "Times that a limit turned something away.", "limit")
	for _, limit := range allLimits {
		m.limits.WithLabelValues(string(limit))
	}
	for _, reason := range []sip.Drop{sip.DropMalformed, sip.DropStray, sip.DropUnsent} {
		m.drops.WithLabelValues(string(reason))
	}
	return m
}

// Metrics returns the edge's metrics, to be registered.
func (e *Edge) Metrics() prometheus.Collector { return e.metrics }

func (m *metrics) requested(side proxy.Side, method sip.Method) {
	if !(sip.Headers{allowHeader}).Lists("Allow", string(method)) {
		method = "other" // peers must not be able to make labels
	}
	m.requests.WithLabelValues(side.String(), string(method)).Inc()
}

func (m *metrics) refused(side proxy.Side, status sip.Status) {
	m.refusals.WithLabelValues(side.String(), strconv.Itoa(int(status))).Inc()
}

func (m *metrics) dropped(reason sip.Drop) { m.drops.WithLabelValues(string(reason)).Inc() }

func (m *metrics) limited(limit sip.Limit) { m.limits.WithLabelValues(string(limit)).Inc() }

func (m *metrics) Describe(out chan<- *prometheus.Desc) {
	m.limits.Describe(out)
	m.requests.Describe(out)
	m.refusals.Describe(out)
	for _, desc := range []*prometheus.Desc{packetsDesc, dropsDesc, puntsDesc, flowsDesc, userFlowsDesc, writesDesc, storeDesc, socketsDesc, sessionsDesc, callsDesc, bindingsDesc} {
		out <- desc
	}
}

func (m *metrics) Collect(out chan<- prometheus.Metric) {
	m.requests.Collect(out)
	m.refusals.Collect(out)
	m.drops.Collect(out)
	m.limits.Collect(out)
	counter := func(desc *prometheus.Desc, value uint64, labels ...string) {
		out <- prometheus.MustNewConstMetric(desc, prometheus.CounterValue, float64(value), labels...)
	}
	gauge := func(desc *prometheus.Desc, value int, labels ...string) {
		out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, float64(value), labels...)
	}
	stats := m.edge.relay.Stats()
	counter(packetsDesc, stats.KernelPackets, "kernel")
	counter(packetsDesc, stats.UserPackets, "user")
	for reason, count := range stats.Drops {
		counter(dropsDesc, count, reason)
	}
	for reason, count := range stats.Punts {
		counter(puntsDesc, count, reason)
	}
	gauge(flowsDesc, stats.KernelFlows)
	gauge(userFlowsDesc, stats.UserFlows)
	gauge(socketsDesc, stats.Sockets)
	census := m.edge.census()
	for state, label := range sessionStates {
		gauge(sessionsDesc, census.sessions[state], label)
	}
	gauge(callsDesc, census.connected, "connected")
	gauge(callsDesc, census.calls-census.connected, "setup")
	counter(writesDesc, census.writes)
	gauge(storeDesc, census.storeFailing)
	gauge(bindingsDesc, census.bindings)
}

type census struct {
	sessions                   [presession.Stopped]int
	calls, connected, bindings int
	storeFailing               int
	writes                     uint64
}

func (e *Edge) census() (c census) {
	e.loop.Do(func() {
		if j := e.journal; j != nil {
			if c.writes = j.writes; j.failure != nil {
				c.storeFailing = 1
			}
		}
		for _, u := range e.users {
			for _, s := range u.sessions {
				c.sessions[s.Machine.State]++
			}
			for _, call := range u.calls {
				if call.relaying {
					c.connected++
				}
			}
			c.calls += len(u.calls)
			c.bindings += len(u.Bindings)
		}
	})
	return c
}
