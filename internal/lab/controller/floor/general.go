package floor

import (
	"time"

	"github.com/pocedge/pocedge/tbcp"
)

// Burst is one turn to talk.
type Burst struct {
	Talker   ID
	Priority tbcp.Priority
	Highest  Sequence // received so far
	Last     Sequence // as the Release gave it
	// Buffer holds packets after an early grant. Each goes out Delay after it
	// came, once there is a listener, so that the speech keeps its pace.
	Buffer []Buffered
	Delay  time.Duration
}

// enterIdle is 6.4.4.2.1, and 6.4.4.2.5 when somebody is waiting: then Granted
// and Taken say that the last burst has ended, and an Idle could overtake them.
func (f *Floor) enterIdle() {
	f.State, f.Burst, f.IdlesSent = Idle, Burst{}, 0
	for len(f.Queue) > 0 {
		next := f.Queue[0]
		f.Queue = f.Queue[1:]
		if f.requestWhenIdle(f.client(next.Client), next.Priority) {
			return
		}
	}
	for _, c := range f.present() {
		f.permissionChanged(c)
	}
	f.announceIdle()
	if f.Settings.T4 > 0 {
		f.Timers[T4] = f.now.Add(f.Settings.T4)
	}
}

// announceIdle serves 6.4.4.2.1 and the repeats of 6.4.4.2.3.
func (f *Floor) announceIdle() {
	for _, c := range f.present() {
		if c.State != Waiting {
			f.send(c, tbcp.Idle{})
		}
	}
	if f.IdlesSent < f.Settings.IdleRepeats {
		f.Timers[T7] = f.now.Add(f.Settings.idleGap(f.IdlesSent))
	}
}

// requestWhenIdle is 6.4.4.2.2. It reports whether the floor was granted.
func (f *Floor) requestWhenIdle(c *Client, priority tbcp.Priority) bool {
	switch {
	case f.Expecting || len(f.present()) > 1:
		f.enterTaken(c, priority)
		return true
	case f.Kind.NotSpeech:
		f.deny(c, tbcp.DenyNoReceiver)
	default:
		f.deny(c, tbcp.DenySoleParticipant)
	}
	return false
}

// enterTaken is 6.4.4.3.1. A turn takes nothing from the one before but what is still to be played.
func (f *Floor) enterTaken(talker *Client, priority tbcp.Priority) {
	f.Timers.stop(T2, T4, T7)
	f.State, f.Inactive = Taken, false
	f.Burst = Burst{Talker: talker.ID, Priority: priority, Buffer: f.Burst.Buffer, Delay: f.Burst.Delay}
	talker.State, talker.Timers = Permitted, Timers{}
	f.sendGranted(talker)
	f.restartT1(talker)
	for _, c := range f.present() {
		if c != talker {
			f.permissionChanged(c)
			f.sendState(c)
		}
	}
}

func (f *Floor) restartT1(talker *Client) {
	f.Timers[T1] = f.now.Add(f.Settings.T1)
	if talker.Plain {
		f.Timers[T1] = f.now.Add(f.Settings.Pause)
	}
}

// talkerMedia is 6.4.4.3.4, 6.4.4.4.2, 6.4.4.4.3, 6.4.4.5.2 and 6.4.4.5.4.
func (f *Floor) talkerMedia(talker *Client, p Packet) {
	newest := !f.Burst.Highest.reached(p.Sequence)
	trailing := newest && !talker.Plain && talker.SSRC == p.SSRC && talker.Ended.justPassed(p.Sequence) // the turn before
	if talker.SSRC != p.SSRC || newest {
		f.Burst.Highest = Sequence{p.Sequence, true}
	}
	talker.SSRC = p.SSRC
	if !p.Silent || !talker.Plain {
		f.restartT1(talker)
	}
	if f.State != PendingRevoke && f.Timers[T2].IsZero() && !trailing {
		f.Timers[T2] = f.now.Add(f.Settings.T2)
	}
	f.deliver(talker, p)
	if f.Burst.Last.Known && f.Burst.Highest.reached(f.Burst.Last.Number) {
		f.endBurst()
	}
}

// talkerRelease is 6.4.4.3.5 and 6.4.4.5.3.
func (f *Floor) talkerRelease(talker *Client, m tbcp.Release) {
	last := Sequence{m.LastSequence, true}
	switch {
	case m.IgnoreSequence:
		f.endBurst()
	case last == talker.Ended && f.Burst.Highest.Known && f.Burst.Highest != last:
		// A stray copy of the previous burst's Release must not cut this one short.
	case f.Burst.Highest.reached(last.Number), last == talker.Ended:
		f.endBurst()
	default:
		f.Burst.Last = last
		if f.State == Taken {
			f.State = PendingRelease
		}
	}
}

// enterPendingRevoke is 6.4.4.5.1 with 6.4.5.5.1.
func (f *Floor) enterPendingRevoke(reason tbcp.RevokeReason) {
	if f.State == Taken { // in pending Release T1 still waits for the last packet (6.4.4.4.5)
		f.Timers.stop(T1)
	}
	talker := f.client(f.Burst.Talker)
	f.State, talker.State, talker.Revoked = PendingRevoke, ClientRevoked, reason
	f.Timers.stop(T2)
	f.Timers[T3] = f.now.Add(f.Settings.T3)
	f.sendRevoke(talker)
}

// interrupt takes the floor away, unless the burst is ending already.
func (f *Floor) interrupt(reason tbcp.RevokeReason) {
	f.dropBuffer()
	switch f.State {
	case Taken:
		f.enterPendingRevoke(reason)
	case PlayingOut:
		f.enterIdle()
	}
}

// checkListeners stops a talker who is left alone. In 1-many-1 one who only lacks
// the distinguished member goes on, with nothing kept for that member.
func (f *Floor) checkListeners() {
	talker := f.client(f.Burst.Talker)
	switch {
	case talker == nil || f.Expecting || len(f.listeners(talker)) > 0:
	case len(f.present()) == 1:
		f.interrupt(tbcp.RevokeSoleUser)
	default:
		if f.dropBuffer(); f.State == PlayingOut {
			f.enterIdle()
		}
	}
}

// endBurst is every way out of Taken, PendingRelease and PendingRevoke.
func (f *Floor) endBurst() {
	talker := f.client(f.Burst.Talker)
	f.Timers.stop(T1, T2, T3)
	f.losePermission(talker)
	if len(f.Burst.Buffer) == 0 {
		f.enterIdle()
		return
	}
	f.State = PlayingOut
	if talker.State != Waiting {
		f.sendState(talker)
	}
}
