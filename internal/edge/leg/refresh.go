package leg

import (
	"math/rand/v2"
	"time"

	"github.com/pocedge/pocedge/sip"
)

// refreshRetries follow a refused refresh, an eighth of the interval apart, and so before the session expires.
const refreshRetries = 2

// timerState says what happens at RefreshDue.
type timerState uint8

const (
	timerOff       timerState = iota // nothing; a refresh may be under way
	timerRefreshes                   // the edge refreshes the session
	timerExpires                     // the peer has failed to
)

// probes reports whether the edge has no way to refresh the leg. A handset takes a re-INVITE in its
// session for a call (clause 6.2.5.2.2), so without UPDATE there is no session timer, and OPTIONS asks whether it is there.
func (l *Machine) probes() bool {
	return l.Role == PreEstablished && l.Update != Allowed && l.Refresh.WeRefresh
}

// refreshHeaders go into each re-INVITE and UPDATE that the edge sends.
func (l *Machine) refreshHeaders() sip.Headers {
	if l.probes() {
		return sip.Headers{allowHeader, supportedExcept(timerOption)}
	}
	return append(sip.Headers{allowHeader, supportedHeader}, l.Refresh.requestHeaders(false)...)
}

// refreshed takes the 2xx to the edge's INVITE or UPDATE.
func (l *Machine) refreshed(res *sip.Response) {
	l.Refresh.granted(res)
	l.learn(&res.Message)
	l.restartTimer()
}

// takeRefresh takes a peer's re-INVITE or UPDATE that is about to get its 200.
func (l *Machine) takeRefresh(r *sip.Request, timer SessionTimer) {
	timer.Least = max(timer.Least, l.Refresh.Least)
	l.Refresh = timer
	l.Dialog.Retarget(&r.Message)
	l.learn(&r.Message)
}

// restartTimer follows a sign of life from the peer.
func (l *Machine) restartTimer() {
	l.Unresponsive = false
	if interval := l.Refresh.Interval; l.Refresh.WeRefresh {
		l.startTimer(interval / 2)
	} else {
		l.startTimer(interval - min(32*time.Second, interval/3))
	}
}

func (l *Machine) startTimer(after time.Duration) {
	state, retries := l.Refresh.timer()
	l.armTimer(state, after, retries)
}

// timer returns how a timer that has just been started stands.
func (t SessionTimer) timer() (state timerState, retries uint8) {
	if t.WeRefresh {
		return timerRefreshes, refreshRetries
	}
	return timerExpires, 0
}

func (l *Machine) armTimer(state timerState, after time.Duration, retries uint8) {
	if l.State != Terminated {
		l.timer, l.RefreshDue, l.refreshRetries = state, l.now().Add(after), retries
	}
}

func (l *Machine) expireSessionTimer() []Notice {
	state := l.timer
	switch l.timer = timerOff; {
	case state == timerRefreshes:
		l.refresh(l.refreshRetries)
	case l.Negotiation == Answering: // the refresh has come, and waits for the other leg
		l.armTimer(timerExpires, busyPause(), 0)
	default:
		return l.Fail("session timer expired")
	}
	return nil
}

func (l *Machine) refresh(retries uint8) {
	switch {
	case l.probes():
		l.send(NextRequest(&l.Dialog, sip.Options))
	case l.Busy():
		l.armTimer(timerRefreshes, busyPause(), retries)
	case l.Update != Allowed && l.Role != PreEstablished:
		l.sendReoffer(sip.Invite, sent{refresh: true, retries: retries, offer: new(l.Ours)})
	default:
		l.sendReoffer(sip.Update, sent{refresh: true, retries: retries})
	}
}

// refreshAnswered takes the final response to the edge's refresh.
func (l *Machine) refreshAnswered(s *sent, res *sip.Response) {
	pause := l.Refresh.Interval / 8
	if asked, _, present := headerInterval(res.Headers, "Retry-After"); present {
		pause = min(asked, pause)
	}
	switch {
	case res.Status.Success() || l.State == Terminated:
	case res.Status == sip.StatusPending:
		l.armTimer(timerRefreshes, l.glarePause(), s.retries)
	case s.out.method == sip.Update && lacksMethod(res):
		if l.Refresh.WeRefresh { // or the peer has taken over meanwhile, and its timer runs
			l.refresh(s.retries)
		}
	case s.retries > 0:
		l.armTimer(timerRefreshes, pause, s.retries-1)
	default:
		l.restartTimer() // a peer that can refuse is alive
	}
}

// probed takes the final response to the OPTIONS that stands in for a refresh.
func (l *Machine) probed(res *sip.Response) []Notice {
	if endsDialog(res) {
		return l.Fail("no answer to a probe")
	}
	l.restartTimer()
	return nil
}

func busyPause() time.Duration { return 2*time.Second + rand.N(2*time.Second) }

// glarePause lets the end that was called go first (RFC 3261 14.1).
func (l *Machine) glarePause() time.Duration {
	if l.Role == UAC {
		return 2100*time.Millisecond + rand.N(1900*time.Millisecond)
	}
	return rand.N(2 * time.Second)
}
