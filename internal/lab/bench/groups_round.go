package bench

import (
	"math"
	"slices"
	"time"

	"github.com/pocedge/pocedge/internal/lab/bench/crowd"
	"github.com/pocedge/pocedge/internal/lab/bench/traffic"
)

// GroupTimes is how long a group call took, for the members whom it reached.
type GroupTimes struct {
	MedianConnected float64 `json:"median_connected_ms"` // from the first INVITE
	LastConnected   float64 `json:"last_connected_ms"`
	LastTaken       float64 `json:"last_taken_ms"`        // from the server's first
	LastFirstPacket float64 `json:"last_first_packet_ms"` // from the server's first
	SlowestPacket   float64 `json:"slowest_packet_ms"`
	Release         float64 `json:"release_ms"` // from the first BYE

	CPU     float64 `json:"cpu_us_per_member"` // until the last is connected
	LoadCPU float64 `json:"load_cpu_us_per_member"`
}

// GroupCounts is what became of the members and their packets.
type GroupCounts struct {
	Connected      int `json:"connected"`
	Refused        int `json:"refused"`
	NeverConnected int `json:"never_connected"` // though not refused
	TwoAnswers     int `json:"two_final_answers"`
	Repeats        int `json:"repeated_invites"`
	NotReleased    int `json:"not_released"`

	TakenLost  int `json:"taken_lost"`
	Sent       int `json:"packets_sent"`
	Lost       int `json:"packets_lost"`
	Overflowed int `json:"packets_overflowed"` // those of Lost that found the host's receive queue full
	Crossed    int `json:"packets_crossed"`
	Disordered int `json:"packets_disordered"`
}

// GroupRound is one group call.
type GroupRound struct {
	GroupTimes
	GroupCounts
	SetupLimited  bool    `json:"load_limited_setup"`
	SpeechLimited bool    `json:"load_limited_speech"`
	Behind        float64 `json:"load_behind_ms"` // at the end of the burst
}

// groupCall is what was seen of one call.
type groupCall struct {
	invited, ended     []crowd.Outcome // when the burst began, and after the release
	serverCPU, loadCPU time.Duration
	burst              traffic.Burst
	spoken             traffic.Spoken
	heard              traffic.Heard
}

func (c groupCall) figures() (r GroupRound) {
	var connected []float64
	for i, o := range c.invited {
		r.Repeats += o.Repeats
		if c.ended[i].Contradicted {
			r.TwoAnswers++
		}
		switch {
		case o.Connected > 0:
			connected = append(connected, millis(o.Connected))
			c.addMember(&r, i)
		case o.Status != 0 && !o.Status.Success():
			r.Refused++
		default:
			r.NeverConnected++
		}
	}
	r.Overflowed, r.Crossed, r.Disordered = c.spoken.Overflowed, int(c.heard.Crossed), int(c.heard.Disordered)
	r.CPU, r.LoadCPU = math.Round(micros(c.serverCPU)/float64(len(c.invited))), math.Round(micros(c.loadCPU)/float64(len(c.invited)))
	if r.Connected = len(connected); r.Connected > 0 {
		r.MedianConnected, r.LastConnected = median(connected), slices.Max(connected)
		r.SetupLimited = millis(c.loadCPU) > 0.85*r.LastConnected
		r.SpeechLimited, r.Behind = c.spoken.Behind > c.burst.PacketTime, millis(c.spoken.Behind)
	}
	return r
}

// addMember counts what a connected member heard, and its release.
func (c groupCall) addMember(r *GroupRound, i int) {
	heard := c.heard.Members[i]
	r.Sent, r.Lost = r.Sent+c.burst.Packets(), r.Lost+c.burst.Packets()-heard.Packets
	if heard.Taken == 0 {
		r.TakenLost++
	}
	if c.ended[i].Released == 0 {
		r.NotReleased++
	}
	// What never came is before the start, and so is left out.
	r.LastTaken = max(r.LastTaken, millis(heard.Taken-c.spoken.Taken))
	r.LastFirstPacket = max(r.LastFirstPacket, millis(heard.FirstPacket-c.spoken.FirstPacket))
	r.SlowestPacket, r.Release = max(r.SlowestPacket, millis(heard.Slowest)), max(r.Release, millis(c.ended[i].Released))
}

func (t *GroupTimes) fields() []*float64 {
	return []*float64{&t.MedianConnected, &t.LastConnected, &t.LastTaken, &t.LastFirstPacket, &t.SlowestPacket, &t.Release, &t.CPU, &t.LoadCPU}
}

func (c *GroupCounts) fields() []*int {
	return []*int{
		&c.Connected, &c.Refused, &c.NeverConnected, &c.TwoAnswers, &c.Repeats, &c.NotReleased,
		&c.TakenLost, &c.Sent, &c.Lost, &c.Overflowed, &c.Crossed, &c.Disordered,
	}
}
