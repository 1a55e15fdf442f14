package probe

import (
	"fmt"
	"strings"
	"time"
)

// Report is what a run measured. What it did not get to measure is nil.
type Report struct {
	OK    bool   `json:"ok"`
	Error string `json:"error,omitempty"`

	Open         *Milliseconds `json:"open_ms"`
	Connect      *Milliseconds `json:"connect_ms"`
	PressToGrant *Milliseconds `json:"press_to_grant_ms"`

	PacketsSent  int      `json:"packets_sent"`
	BurstsHeard  int      `json:"bursts_heard"`
	PacketsHeard int      `json:"packets_heard"`
	PacketsLost  int      `json:"packets_lost"`
	LossPercent  *float64 `json:"loss_percent"`
}

// Milliseconds is a duration as monitoring systems take it.
type Milliseconds float64

func milliseconds(d time.Duration) *Milliseconds {
	return new(Milliseconds(d.Microseconds()) / 1000)
}

// Conclude enters the verdict: err is why the run failed, or nil.
func (r *Report) Conclude(err error) {
	if r.OK = err == nil; err != nil {
		r.Error = err.Error()
	}
}

func (r *Report) String() string {
	var parts []string
	for _, figure := range []struct {
		name  string
		value *Milliseconds
	}{{"open", r.Open}, {"connect", r.Connect}, {"press to grant", r.PressToGrant}} {
		if figure.value != nil {
			parts = append(parts, fmt.Sprintf("%s %.1f ms", figure.name, *figure.value))
		}
	}
	if r.PacketsSent > 0 {
		parts = append(parts, fmt.Sprintf("%d packets sent", r.PacketsSent))
	}
	if r.LossPercent != nil {
		parts = append(parts, fmt.Sprintf("%d heard, %d lost (%.1f%%)", r.PacketsHeard, r.PacketsLost, *r.LossPercent))
	}
	verdict := "OK"
	if !r.OK {
		verdict = "FAILED"
	}
	return strings.TrimSuffix(verdict+": "+strings.Join(parts, ", "), ": ")
}
