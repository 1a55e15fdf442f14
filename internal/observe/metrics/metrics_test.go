package metrics

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/common/expfmt"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/observe/charging"
	"github.com/pocedge/pocedge/internal/observe/event"
	"github.com/pocedge/pocedge/presession"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

func newMetrics(r Readings, err error) *Metrics {
	return New(Config{Methods: []sip.Method{"INVITE", "ACK", "CANCEL"}, Limits: []sip.Limit{"ports"}, Read: func() (Readings, error) { return r, err }})
}

func text(t *testing.T, m *Metrics) string {
	t.Helper()
	registry := prometheus.NewRegistry()
	registry.MustRegister(m)
	families, err := registry.Gather()
	if err != nil {
		t.Fatal(err)
	}
	var text strings.Builder
	for _, family := range families {
		_, _ = expfmt.MetricFamilyToText(&text, family) // a Builder cannot fail
	}
	return text.String()
}

// changed returns the series of one scrape that another lacks, less buckets.
func changed(before, after string) (series string) {
	for line := range strings.Lines(after) {
		if name, ok := strings.CutPrefix(line, "pocedge_"); ok && !strings.Contains(before, "\n"+line) && !strings.Contains(line, "_bucket{") {
			series += strings.ReplaceAll(name, `"`, "")
		}
	}
	return strings.ReplaceAll(strings.TrimSpace(series), "\n", "; ")
}

// Dashboards and alerts rely on these names, types, labels and buckets.
func TestTheFirstScrape(t *testing.T) {
	want, err := os.ReadFile("testdata/first.txt")
	if got := text(t, newMetrics(Readings{Figures: Figures{Status: api.NewStatus(api.Serving)}}, nil)); got != string(want) {
		t.Errorf("testdata/first.txt (%v; -want +got):\n%s", err, cmp.Diff(string(want), got))
	}
}

func TestWhatEachEventCounts(t *testing.T) {
	for e, want := range map[event.Event]string{
		event.Request{Side: proxy.Core, Method: sip.Invite}:       "sip_requests_total{method=INVITE,side=core} 1",
		event.Request{Method: "MADE-UP"}:                          "sip_requests_total{method=other,side=access} 1",
		event.Refused{Err: sip.Refuse(404, "")}:                   "sip_refusals_total{side=access,status=404} 1",
		event.Refused{Err: sip.Refuse(503, "").Past("ports")}:     "limit_hits_total{limit=ports} 1; sip_refusals_total{side=access,status=503} 1",
		event.Limited{Limit: "ports"}:                             "limit_hits_total{limit=ports} 1",
		event.TimerRepeated{State: presession.InUse}:              "timer_repeats_total{timer=t15} 1",
		event.TimerGaveUp{State: presession.Releasing}:            "timer_giveups_total{timer=t16} 1",
		event.BurstBegan{Side: proxy.Core}:                        "bursts_total{side=core} 1",
		event.ConnectSent{Delay: 2 * time.Second}:                 "refer_to_connect_seconds_sum 2; refer_to_connect_seconds_count 1",
		event.Granted{Delay: time.Second / 2}:                     "request_to_grant_seconds_sum 0.5; request_to_grant_seconds_count 1",
		event.Report{Side: proxy.Core, FractionLost: 64}:          "rtcp_loss_ratio_sum{side=core} 0.25; rtcp_loss_ratio_count{side=core} 1",
		event.Report{Side: proxy.Core, Jitter: 2, ClockRate: 1}:   "rtcp_jitter_seconds_sum{side=core} 2; rtcp_jitter_seconds_count{side=core} 1; rtcp_loss_ratio_count{side=core} 1",
		event.Report{Side: proxy.Access, Jitter: 2, ClockRate: 8}: "rtcp_jitter_seconds_sum{side=access} 0.25; rtcp_jitter_seconds_count{side=access} 1; rtcp_loss_ratio_count{side=access} 1",
		event.CallForgotten{}:                                     "",
	} {
		counts(t, e, want)
	}
	counts(t, event.CallEnded{Call: api.Call{Direction: api.Outgoing}}, "calls_ended_total{direction=outgoing,outcome=failed} 1")
	counts(t, event.CallEnded{Call: api.Call{Direction: api.Incoming, Connected: time.Now()}}, "calls_ended_total{direction=incoming,outcome=connected} 1")
}

func counts(t *testing.T, e event.Event, want string) {
	t.Helper()
	m := newMetrics(Readings{}, nil)
	before := text(t, m)
	m.Observe(e)
	if got := changed(before, text(t, m)); got != want {
		t.Errorf("%T:\ngot  %s\nwant %s", e, got, want)
	}
}

func TestDropsAreAddedToTheRelays(t *testing.T) {
	m, drops := newMetrics(Readings{}, nil), map[string]uint64{string(sip.DropMalformed): 2}
	m.Observe(event.Dropped{Reason: sip.DropMalformed})
	m.AddDrops(drops)
	if want := (map[sip.Drop]int{sip.DropMalformed: 3, sip.DropStray: 0, sip.DropUnsent: 0, sip.DropOverload: 0}); fmt.Sprint(drops) != fmt.Sprint(want) {
		t.Errorf("got %v, want %v", drops, want)
	}
}

func TestGaugesShowTheReadings(t *testing.T) {
	server := func(uri string, port uint16, health api.Health) api.Server {
		return api.Server{URI: uri, Address: netip.AddrPortFrom(netip.IPv6Loopback(), port), Health: health}
	}
	status := api.Status{
		State: api.Draining, Registrations: 1, Sessions: api.SessionCounts{NotInUse: 2, InUse: 3, Releasing: 4}, Calls: api.CallCounts{Setup: 5, Connected: 6},
		Packets: api.Packets{Kernel: 7, User: 8}, Drops: map[string]uint64{"stray": 9}, Punts: map[string]uint64{"no_flow": 10},
		KernelFlows: 11, KernelMissingFlows: 12, Fastpath: []api.Interface{{Interface: "eth0", Mode: "xdp"}},
		Controllers: []api.Controller{ // a is listed for two domains, and c has no address yet
			{Server: server("a", 1, api.Down)}, {Server: server("a", 1, api.Up)}, {Server: server("b", 2, api.Unknown)}, {Server: api.Server{URI: "c"}},
		},
		Proxies: []api.Proxy{{Side: "core", Server: server("p", 3, api.Down)}},
	}
	readings := Readings{Figures{status, 13, 14, true}, charging.Stats{Written: 15, Pending: 16, Failing: true}, 17, 18, 19}
	got := changed(text(t, newMetrics(Readings{Figures: Figures{Status: api.Status{State: api.Serving}}}, nil)), text(t, newMetrics(readings, nil)))
	want := "calls{state=connected} 6; calls{state=setup} 5; charging_failing 1; charging_pending 16; charging_records_total 15; " +
		"controller_up{uri=a} 0; controller_up{uri=b} 1; controller_up{uri=c} 1; draining 1; drops_total{reason=stray} 9; " +
		"fastpath_info{interface=eth0,mode=xdp} 1; hep_packets_total{result=dropped} 18; hep_packets_total{result=sent} 17; " +
		"kernel_flows 11; kernel_missing_flows 12; kernel_punts_total{reason=no_flow} 10; media_sockets 13; " +
		"packets_total{path=kernel} 7; packets_total{path=user} 8; registrations 1; " +
		"server_up{address=[::1]:1,role=controller,uri=a} 0; server_up{address=[::1]:2,role=controller,uri=b} 1; server_up{address=[::1]:3,role=core_proxy,uri=p} 0; " +
		"sessions{state=in_use} 3; sessions{state=not_in_use} 2; sessions{state=releasing} 4; store_failing 1; store_writes_total 14; traces 19"
	if got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func TestAnEdgeThatDoesNotAnswerHasNoMetrics(t *testing.T) {
	if got := text(t, newMetrics(Readings{}, errors.New("stuck"))); got != "" {
		t.Error(got)
	}
}

func TestAStalledScrapeHoldsUpNoEvent(t *testing.T) {
	synctest.Test(t, func(*testing.T) {
		for taken, more := 0, true; more; taken++ { // stalls at each series in turn
			m, out := newMetrics(Readings{}, nil), make(chan prometheus.Metric, taken)
			go func() {
				m.Collect(out)
				close(out)
			}()
			synctest.Wait()
			m.Observe(event.Request{Method: "MADE-UP"})
			m.Observe(event.Refused{Err: sip.Refuse(404, "").Past("ports")})
			m.Observe(event.CallEnded{Call: api.Call{Direction: api.Outgoing}})
			m.Observe(event.Granted{})
			series := 0
			for range out {
				series++
			}
			more = taken < series
		}
	})
}
