package floor

import (
	"time"

	"github.com/pocedge/pocedge/tbcp"
)

// Timer names one of the timers. When two are due together the earlier in this
// list fires first, so that a burst which has ended is not also revoked.
type Timer uint8

// T8 and T9 run for each client, the others for the floor.
const (
	Playout Timer = iota
	T1
	T3
	T2
	T4
	T7
	T8
	T9
	timerCount
)

func (t Timer) String() string {
	return [...]string{"playout", "T1", "T3", "T2", "T4", "T7", "T8", "T9"}[t]
}

// Timers holds when each timer fires; zero while it is stopped.
type Timers [timerCount]time.Time

func (t *Timers) stop(timers ...Timer) {
	for _, timer := range timers {
		t[timer] = time.Time{}
	}
}

// runningTimer belongs to a client, or else to the floor.
type runningTimer struct {
	due    time.Time
	timer  Timer
	client *Client
}

func (f *Floor) nextTimer() (next runningTimer) {
	consider := func(timers *Timers, c *Client) {
		for timer, due := range timers {
			if !due.IsZero() && (next.due.IsZero() || due.Before(next.due)) {
				next = runningTimer{due, Timer(timer), c}
			}
		}
	}
	consider(&f.Timers, nil)
	for _, c := range f.Clients {
		consider(&c.Timers, c)
	}
	return next
}

// Deadline is when Expire is due, or zero if no timer runs.
func (f *Floor) Deadline() time.Time { return f.nextTimer().due }

// Expire fires the timers that are due, earliest first.
func (f *Floor) Expire(now time.Time) []Effect {
	return f.event(now, func() {
		for a := f.nextTimer(); !a.due.IsZero() && !a.due.After(now); a = f.nextTimer() {
			if a.client != nil {
				a.client.Timers.stop(a.timer)
			} else {
				f.Timers.stop(a.timer)
			}
			f.fire(a)
		}
	})
}

func (f *Floor) fire(a runningTimer) {
	switch a.timer {
	case Playout:
		f.playOut()
	case T1, T3:
		f.endBurst()
	case T2:
		f.enterPendingRevoke(tbcp.RevokeTooLong)
	case T4:
		f.Inactive = true
		f.emit(Inactive{})
	case T7:
		f.IdlesSent++
		f.announceIdle()
	case T8:
		f.repeatRevoke(a.client)
	case T9:
		f.endWaiting(a.client)
	}
}

// idleGap is the wait before repeat n of Idle, counted from 0: T7 times 1, 1, 2, 3, 5...
func (s Settings) idleGap(n int) time.Duration {
	gap, next := s.T7, s.T7
	for ; n > 0 && gap < time.Hour; n-- {
		gap, next = next, gap+next
	}
	return gap
}
