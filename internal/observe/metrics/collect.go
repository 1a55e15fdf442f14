package metrics

import (
	"net/netip"
	"strconv"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/observe/charging"
	"github.com/pocedge/pocedge/sip"
)

// Figures are what a scrape reads off the edge.
type Figures struct {
	Status       api.Status
	MediaSockets int
	StoreWrites  uint64
	StoreFailing bool
}

// Readings are the edge's figures and those of the other readers of its events.
type Readings struct {
	Figures
	Charging            charging.Stats
	HEPSent, HEPDropped uint64
	Traces              int
}

// Describe says nothing, which tells a registry that the metrics are checked as they are collected.
func (m *Metrics) Describe(chan<- *prometheus.Desc) {}

// Collect adds to the counted events what is read off the edge.
func (m *Metrics) Collect(out chan<- prometheus.Metric) {
	now, err := m.read()
	if err != nil {
		return
	}
	for _, collector := range m.collectors {
		collector.Collect(out)
	}
	r := scrape(out)
	m.collectRefusals(r)
	r.signalling(now.Status)
	r.media(now.Status, now.MediaSockets)

	r.counter("store_writes_total", "Groups of changes written to the store.").set(now.StoreWrites)
	r.gauge("store_failing", "1 while the store cannot be written.").flag(now.StoreFailing)

	r.counter("charging_records_total", "Charging records that have reached the file.").set(now.Charging.Written)
	r.gauge("charging_pending", "Charging records that wait for the file.").count(now.Charging.Pending)
	r.gauge("charging_failing", "1 while the charging file cannot be written.").flag(now.Charging.Failing)

	r.counter("hep_packets_total", "Packets for the HEP collector, by result.", "result").each(map[string]uint64{"sent": now.HEPSent, "dropped": now.HEPDropped})
	r.gauge("traces", "Traces that are running.").count(now.Traces)
}

func (m *Metrics) collectRefusals(r scrape) {
	refusals := r.counter("sip_refusals_total", "SIP requests refused.", "side", "status")
	for side, name := range sideNames {
		for status := range m.refusals[side] {
			if count := m.refusals[side][status].Load(); count > 0 || sip.Status(status) == sip.StatusServiceUnavailable {
				refusals.set(count, name, strconv.Itoa(status))
			}
		}
	}
}

func (r scrape) signalling(s api.Status) {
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

func (r scrape) servers(s api.Status) {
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

func (r scrape) media(s api.Status, sockets int) {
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
