package edge

import (
	"net/netip"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/prometheus/client_golang/prometheus"
)

// Describe says nothing, which tells a registry that the metrics are checked as they are collected.
func (m *metrics) Describe(chan<- *prometheus.Desc) {}

// Collect adds to the counted events what is read off the edge.
func (m *metrics) Collect(out chan<- prometheus.Metric) {
	e := m.edge
	status, err := e.Status()
	if err != nil {
		return
	}
	for _, collector := range m.collectors {
		collector.Collect(out)
	}
	r := readings(out)
	r.signalling(status)
	r.media(status, e.relay.Stats().Sockets)

	var writes uint64
	var failing bool
	err = e.do(func() {
		if j := e.journal; j != nil {
			writes, failing = j.writes, j.failure != nil
		}
	})
	if err != nil {
		return
	}
	r.counter("store_writes_total", "Groups of changes written to the store.").set(writes)
	r.gauge("store_failing", "1 while the store cannot be written.").flag(failing)

	charged := e.charging.Stats()
	r.counter("charging_records_total", "Charging records that have reached the file.").set(charged.Written)
	r.gauge("charging_pending", "Charging records that wait for the file.").count(charged.Pending)
	r.gauge("charging_failing", "1 while the charging file cannot be written.").flag(charged.Failing)

	sent, dropped := e.hep.Counts()
	r.counter("hep_packets_total", "Packets for the HEP collector, by result.", "result").each(map[string]uint64{"sent": sent, "dropped": dropped})
	r.gauge("traces", "Traces that are running.").count(e.traces.Readers())
}

type readings chan<- prometheus.Metric

func (r readings) signalling(s api.Status) {
	r.gauge("draining", "1 from the start of a drain on.").flag(s.State != api.Serving)
	r.gauge("registrations", "Registered contacts.").count(s.Registrations)
	sessions := r.gauge("sessions", "Pre-established sessions, by state.", "state")
	sessions.count(s.Sessions.NotInUse, string(api.NotInUse))
	sessions.count(s.Sessions.InUse, string(api.InUse))
	sessions.count(s.Sessions.Releasing, string(api.Releasing))
	calls := r.gauge("calls", "Calls, by state.", "state")
	calls.count(s.Calls.Setup, string(api.Setup))
	calls.count(s.Calls.Connected, string(api.Connected))

	down := map[string]bool{} // one server may be listed for several domains
	for _, c := range s.Controllers {
		down[c.URI] = down[c.URI] || c.Health == api.Down
	}
	up := r.gauge("controller_up", "0 if a controlling server failed its latest probe or INVITE.", "uri")
	for uri, isDown := range down {
		up.flag(!isDown, uri)
	}
	r.servers(s)
}

func (r readings) servers(s api.Status) {
	type key struct {
		role, uri string
		address   netip.AddrPort
	}
	down := map[key]bool{}
	note := func(role string, s api.Server) {
		if k := (key{role, s.URI, s.Address}); s.Address.IsValid() {
			down[k] = down[k] || s.Health == api.Down
		}
	}
	for _, c := range s.Controllers {
		note("controller", c.Server)
	}
	for _, p := range s.Proxies {
		note(p.Side+"_proxy", p.Server)
	}
	up := r.gauge("server_up", "0 if one address of a controlling server or proxy failed its latest probe or INVITE.", "role", "uri", "address")
	for k, isDown := range down {
		up.flag(!isDown, k.role, k.uri, k.address.String())
	}
}

func (r readings) media(s api.Status, sockets int) {
	r.counter("packets_total", "Packets relayed, by the path that they took.", "path").each(map[string]uint64{"kernel": s.Packets.Kernel, "user": s.Packets.User})
	r.counter("drops_total", "Packets and messages discarded, by reason.", "reason").each(s.Drops)
	r.counter("kernel_punts_total", "Packets of kernel flows that the kernel left to user space, by reason.", "reason").each(s.Punts)
	r.gauge("kernel_flows", "Flows installed in the kernel.").count(s.KernelFlows)
	r.gauge("kernel_missing_flows", "Flows that belong in the kernel and go through user space.").count(s.KernelMissingFlows)
	r.gauge("media_sockets", "Open media sockets.").count(sockets)
	modes := r.gauge("fastpath_info", "The forwarding mode that each media interface got at the start.", "interface", "mode")
	for _, i := range s.Fastpath {
		modes.set(1, i.Interface, i.Mode)
	}
}

// family is one metric, with a value for each set of labels.
type family struct {
	out  readings
	desc *prometheus.Desc
	kind prometheus.ValueType
}

func (r readings) gauge(name, help string, labels ...string) family {
	return family{r, prometheus.NewDesc("pocedge_"+name, help, labels, nil), prometheus.GaugeValue}
}

func (r readings) counter(name, help string, labels ...string) family {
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
