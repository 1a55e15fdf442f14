package admin

import (
	"slices"
	"sync"
	"time"

	"github.com/pocedge/pocedge/internal/admin/api"
)

const (
	sampleInterval = time.Second
	maxSamples     = 600
)

// history turns totals into the rates that the console draws.
type history struct {
	mu      sync.Mutex
	samples []api.Sample
	last    api.Status
	lastAt  time.Time
}

func (h *history) follow(status func() api.Status, stop <-chan struct{}) {
	ticker := time.NewTicker(sampleInterval)
	defer ticker.Stop()
	for {
		select {
		case <-stop:
			return
		case <-ticker.C:
			s := status() // before the time is read, since a busy loop answers late
			h.add(time.Now(), s)
		}
	}
}

func (h *history) add(now time.Time, s api.Status) {
	h.mu.Lock()
	defer h.mu.Unlock()
	last, elapsed := h.last, now.Sub(h.lastAt).Seconds()
	if h.last, h.lastAt = s, now; s.State == api.Standby || !s.Started.Equal(last.Started) {
		return // a new edge's totals may hold what the kernel did before it
	}
	rate := func(total, before uint64) float64 {
		return float64(int(10*float64(total-min(before, total))/elapsed+0.5)) / 10
	}
	sample := api.Sample{
		Time:       now.UTC().Truncate(time.Millisecond), // what a browser can give back as since
		KernelRate: rate(s.Packets.Kernel, last.Packets.Kernel), UserRate: rate(s.Packets.User, last.Packets.User),
		DropRates: map[string]float64{}, Sessions: s.Sessions.Total, Calls: s.Calls.Total,
	}
	for reason, total := range s.Drops {
		if total > last.Drops[reason] {
			sample.DropRates[reason] = rate(total, last.Drops[reason])
		}
	}
	h.samples = append(h.samples[max(0, len(h.samples)+1-maxSamples):], sample)
}

func (h *history) since(t time.Time) api.History {
	h.mu.Lock()
	defer h.mu.Unlock()
	samples := append([]api.Sample{}, h.samples...)
	return api.History{Samples: slices.DeleteFunc(samples, func(s api.Sample) bool { return !s.Time.After(t) })}
}
