package simulation

import (
	"math/rand/v2"
	"slices"
	"time"
)

// network is the clock and the wires. Everything that happens is scheduled on it.
type network struct {
	random       *rand.Rand
	now          time.Time
	events       []scheduledEvent // latest first
	loss, repeat float64
	jitter       time.Duration
}

type scheduledEvent struct {
	at time.Time
	do func()
}

const latency = 10 * time.Millisecond

func (n *network) at(when time.Time, do func()) {
	i := len(n.events)
	for i > 0 && !n.events[i-1].at.After(when) {
		i--
	}
	n.events = slices.Insert(n.events, i, scheduledEvent{when, do})
}

func (n *network) after(d time.Duration, do func()) { n.at(n.now.Add(d), do) }

func (n *network) run(d time.Duration) {
	end := n.now.Add(d)
	for last := len(n.events) - 1; last >= 0 && !n.events[last].at.After(end); last = len(n.events) - 1 {
		next := n.events[last]
		n.events, n.now = n.events[:last], next.at
		next.do()
	}
	n.now = end
}

func (n *network) chance(p float64) bool { return n.random.Float64() < p }

func (n *network) upTo(d time.Duration) time.Duration {
	return time.Duration(n.random.Int64N(int64(d) + 1))
}

// datagram delivers a floor message or an RTP packet never, once or twice, in any order.
func (n *network) datagram(deliver func()) {
	if !n.chance(n.loss) {
		n.after(latency+n.upTo(n.jitter), deliver)
	}
	if n.chance(n.repeat) {
		n.after(latency+n.upTo(2*n.jitter), deliver)
	}
}

// signalling is one direction of a SIP hop. Transactions repair loss, so there it shows as delay.
type signalling struct{ busyUntil time.Time }

func (s *signalling) send(n *network, deliver func()) {
	arrival := n.now.Add(latency + n.upTo(n.jitter))
	for wait := 500 * time.Millisecond; wait <= 2*time.Second && n.chance(n.loss); wait *= 2 {
		arrival = arrival.Add(wait)
	}
	if arrival.After(s.busyUntil) {
		s.busyUntil = arrival
	}
	n.at(s.busyUntil, deliver)
}

// timer stands for the one timer that a machine's caller keeps.
type timer struct{ due time.Time }

// arm leaves an earlier event scheduled, since machines take an early Expire.
func (t *timer) arm(n *network, deadline time.Time, expire func()) {
	if deadline.IsZero() || !t.due.IsZero() && !t.due.After(deadline) {
		return
	}
	t.due = deadline
	n.at(deadline, func() {
		if t.due.Equal(deadline) {
			t.due = time.Time{}
			expire()
		}
	})
}
