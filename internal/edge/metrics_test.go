package edge

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/pion/rtcp"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/common/expfmt"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

func (r *rig) scrape() string {
	r.Helper()
	registry := prometheus.NewRegistry()
	registry.MustRegister(r.edge.Metrics())
	families, err := registry.Gather()
	check(r.T, err)
	var text strings.Builder
	for _, family := range families {
		_, err := expfmt.MetricFamilyToText(&text, family)
		check(r.T, err)
	}
	return text.String()
}

func (r *rig) exports(series ...string) {
	r.Helper()
	for _, line := range series {
		testenv.Eventually(r, line, func() bool { return strings.Contains(r.scrape(), "\npocedge_"+line+"\n") })
	}
}

func TestT15AndT16AreCounted(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2).open()
	r.party(r.server, bob).invite(ann, focus).Confirm()
	r.exports(`sessions{state="in_use"} 1`, `calls{state="connected"} 1`)
	r.advance(4 * time.Second)
	r.server.Expect("BYE").OK()
	r.exports(`timer_repeats_total{timer="t15"} 3`, `timer_giveups_total{timer="t15"} 1`, `timer_repeats_total{timer="t16"} 0`)
	for range 4 {
		a.read(a.floor)
	}
	a.callIn().bye()
	r.exports(`sessions{state="releasing"} 1`)
	r.advance(4 * time.Second)
	r.exports(`timer_repeats_total{timer="t16"} 3`, `timer_giveups_total{timer="t16"} 1`, `timer_giveups_total{timer="t15"} 1`,
		`sessions{state="not_in_use"} 1`, `calls_ended_total{direction="incoming",outcome="connected"} 2`)
}

func TestDelaysAreMeasured(t *testing.T) {
	r := newRig(t)
	a, server := r.handset(ann, 2).open(), r.party(r.server, bob)
	a.refer("<"+bob+">", noNotify).Gets(sip.StatusAccepted)
	r.exports(`calls{state="setup"} 1`)
	r.advance(time.Second / 4)
	server.answer(focus)
	a.acks(tbcp.TypeConnect)
	for range 2 { // from the first of them
		a.tells(server, tbcp.Request{})
		r.advance(time.Second / 16)
	}
	server.tells(a, tbcp.Granted{})
	server.tells(a, tbcp.Idle{})
	a.tells(server, tbcp.Request{})
	server.tells(a, tbcp.QueueResponse{Position: 1})
	r.advance(time.Second)
	server.tells(a, tbcp.Granted{})
	server.bye()
	a.acks(tbcp.TypeDisconnect)
	r.exports("refer_to_connect_seconds_sum 0.25", "request_to_grant_seconds_sum 0.125", "request_to_grant_seconds_count 1", `bursts_total{side="access"} 2`)
}

func TestRTCPReachesTheHistogramsAndTheCollector(t *testing.T) {
	collector := siptest.Listen(t, "127.0.0.1")
	r := newRig(t, func(c *config.Config) { c.HEP.Collector = netip.MustParseAddrPort(collector.LocalAddr().String()) })
	a := r.handset(ann, 2)
	a.description = a.sdp(pcma, "a=rtcp-mux")
	a.talks(a.open().callIn())
	report, _ := (&rtcp.ReceiverReport{SSRC: uint32(port(a.rtp)), Reports: []rtcp.ReceptionReport{{FractionLost: 64, Jitter: 160}}}).Marshal()
	_, err := a.rtp.WriteToUDPAddrPort(report, a.edgeRTP)
	check(t, err)
	r.exports(`rtcp_loss_ratio_sum{side="access"} 0.25`, `rtcp_jitter_seconds_sum{side="access"} 0.02`, `rtcp_loss_ratio_count{side="core"} 0`)

	packet := a.read(collector)
	equal(t, "the first export is the INVITE", bytes.Contains(packet, []byte("INVITE "+factory)), true)
	for !bytes.Contains(packet, []byte(`"ia_jitter":160`)) {
		packet = a.read(collector)
	}
	equal(t, "the report names its dialog", bytes.Contains(packet, []byte(a.dialog.CallID)), true)
}

func TestPeersCannotMakeLabels(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2)
	for _, method := range []sip.Method{"NOVEL", "NEWER", "NEWEST"} {
		a.NewDialog(ann, bob).Send(method, "").Final()
	}
	equal(t, "series of requests", strings.Count(r.scrape(), "\npocedge_sip_requests_total{"), 2*(12+1))
	r.exports(fmt.Sprint(`sip_requests_total{method="other",side="access"} `, 3))
}

func TestOnlyTheEdgesOwnRefusalsAreCounted(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2).open()
	a.callOut()
	info := a.NewDialog(ann, identity).Send(sip.Info, "")
	r.server.Expect("INFO").Reply(sip.StatusDecline, "")
	info.Gets(sip.StatusDecline)
	a.refer("<sip:earlier@cf.example;method=BYE>").Gets(sip.StatusNotFound)
	invite := r.handset(bob, 3).invite(crew)
	r.server.Expect("INVITE").Reply(sip.StatusBusy, "")
	invite.Gets(sip.StatusBusy)
	r.exports(`sip_refusals_total{side="access",status="404"} 1`, `sip_refusals_total{side="access",status="486"} 1`)
	equal(t, "the server's 603", strings.Contains(r.scrape(), `status="603"`), false)
}

func TestTheStoreShowsInMetricsAndStatus(t *testing.T) {
	r := newRig(t, withStore)
	a := r.handset(ann, 2)
	a.register().Gets(sip.StatusOK)
	r.exports("store_writes_total 1", "store_failing 0")
	r.store.fail(errDiskFull)
	a.invite(factory).Gets(sip.StatusServiceUnavailable)
	r.exports("store_failing 1")
	status := r.status()
	equal(t, "readiness", fmt.Sprint(status.Ready, " ", status.Reason), "false the state cannot be stored: "+errDiskFull.Error())
	equal(t, "closing", errors.Is(r.edge.Close(), errDiskFull), true)
}

func TestTheLogTellsOfASessionsBeginningAndEnd(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2).open()
	a.callOut().bye()
	a.acks(tbcp.TypeDisconnect)
	a.bye()
	r.holds(0)
	equal(t, "lines", [2]int{r.log.count("session opened"), r.log.count("session ended")}, [2]int{1, 1})
	equal(t, "warnings, and talk of a restart", r.log.count("level=WARN")+r.log.count("restored"), 0)
}
