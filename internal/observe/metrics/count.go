package metrics

import (
	"slices"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/observe/event"
	"github.com/pocedge/pocedge/sip"
)

// Observe counts an event.
func (m *Metrics) Observe(e event.Event) {
	switch e := e.(type) {
	case event.Dropped:
		m.drops[e.Reason].Add(1)
	case event.Limited:
		m.limited(e.Limit)
	case event.Request:
		m.requested(e)
	case event.Refused:
		m.refused(e)
	case event.ConnectSent:
		m.referToConnect.Observe(e.Delay.Seconds())
	case event.TimerRepeated:
		m.repeats.WithLabelValues(timerNames[e.State]).Inc()
	case event.TimerGaveUp:
		m.giveUps.WithLabelValues(timerNames[e.State]).Inc()
	case event.CallEnded:
		m.callEnded(e.Call)
	case event.Granted:
		m.requestToGrant.Observe(e.Delay.Seconds())
	case event.BurstBegan:
		m.bursts.WithLabelValues(e.Side.String()).Inc()
	case event.Report:
		m.reported(e)
	}
}

// AddDrops adds the signalling's drops to the relay's, by reason.
func (m *Metrics) AddDrops(drops map[string]uint64) {
	for reason, count := range m.drops {
		drops[string(reason)] += count.Load()
	}
}

func (m *Metrics) limited(limit sip.Limit) { m.limits.WithLabelValues(string(limit)).Inc() }

func (m *Metrics) requested(r event.Request) {
	method := r.Method
	if !slices.Contains(m.methods, method) {
		method = otherMethod
	}
	m.requests.WithLabelValues(r.Side.String(), string(method)).Inc()
}

func (m *Metrics) refused(r event.Refused) {
	refusal := sip.AsRefusal(r.Err)
	m.refusals[r.Side][min(refusal.Status, maxStatus)].Add(1)
	if refusal.Limit != "" {
		m.limited(refusal.Limit)
	}
}

func (m *Metrics) callEnded(call api.Call) {
	outcome := "connected"
	if call.Connected.IsZero() {
		outcome = "failed"
	}
	m.ended.WithLabelValues(string(call.Direction), outcome).Inc()
}

func (m *Metrics) reported(r event.Report) {
	m.loss[r.Side].Observe(float64(r.FractionLost) / 256)
	if r.ClockRate > 0 {
		m.jitter[r.Side].Observe(float64(r.Jitter) / float64(r.ClockRate))
	}
}
