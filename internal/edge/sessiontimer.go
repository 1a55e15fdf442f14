package edge

import (
	"math/rand/v2"
	"strconv"
	"strings"
	"time"

	"github.com/pocedge/pocedge/sip"
)

// minInterval is the shortest session interval that RFC 4028 allows.
const minInterval = 90 * time.Second

// sessionTimer finds a peer that has gone without a BYE (RFC 4028). If the peer
// knows nothing of session timers, the edge refreshes.
type sessionTimer struct {
	Interval  time.Duration
	WeRefresh bool
	Least     time.Duration // what a 422 asked for
}

func headerInterval(h sip.Headers, name sip.HeaderName) (time.Duration, sip.Params, bool) {
	text, params := h.Token(name)
	count, err := strconv.ParseUint(text, 10, 31)
	return time.Duration(count) * time.Second, params, err == nil
}

func supportsTimer(r *sip.Request) bool {
	return r.Headers.Lists("Supported", "timer") || r.Headers.Lists("Require", "timer")
}

// acceptTimer settles the timer that a peer's INVITE or UPDATE asks for.
func (e *Edge) acceptTimer(r *sip.Request) (sessionTimer, error) {
	asked, params, present := headerInterval(r.Headers, "Session-Expires")
	least, _, _ := headerInterval(r.Headers, "Min-SE")
	t := sessionTimer{
		Interval:  max(e.config.Timers.Session, least),
		WeRefresh: !supportsTimer(r) || strings.EqualFold(params.Get("refresher"), "uas"),
	}
	switch {
	case !present && r.Headers.Get("Session-Expires") != "":
		return t, sip.Refuse(sip.StatusBadRequest, "Session-Expires must be a number of seconds")
	case present && asked < minInterval && supportsTimer(r):
		return t, sip.Refuse(sip.StatusIntervalTooSmall, "Session-Expires must be at least 90").With("Min-SE", seconds(minInterval))
	case present:
		t.Interval = min(t.Interval, max(asked, minInterval))
	}
	return t, nil
}

func (t sessionTimer) responseHeaders(r *sip.Request) (h sip.Headers) {
	if t.WeRefresh {
		h.Add("Session-Expires", seconds(t.Interval)+";refresher=uas")
	} else {
		h.Add("Session-Expires", seconds(t.Interval)+";refresher=uac")
	}
	if supportsTimer(r) {
		h.Add("Require", "timer")
	}
	return h
}

// requestHeaders go into each INVITE and UPDATE that the edge sends.
func (t sessionTimer) requestHeaders() sip.Headers {
	return sip.Headers{
		allowHeader, supportedHeader,
		{Name: "Session-Expires", Value: seconds(t.Interval)}, {Name: "Min-SE", Value: seconds(max(t.Least, minInterval))},
	}
}

// raise takes a 422, and reports whether the request is worth sending again.
func (t *sessionTimer) raise(res *sip.Response) bool {
	least, _, _ := headerInterval(res.Headers, "Min-SE")
	if res.Status != sip.StatusIntervalTooSmall || least <= t.Interval || t.Least > minInterval {
		return false
	}
	t.Interval, t.Least = least, least
	return true
}

// refreshed takes the 2xx to the edge's INVITE or UPDATE.
func (l *leg) refreshed(res *sip.Response) {
	interval, params, present := headerInterval(res.Headers, "Session-Expires")
	if present {
		l.Refresh.Interval = max(interval, minInterval)
	}
	l.Refresh.WeRefresh = !present || !strings.EqualFold(params.Get("refresher"), "uas")
	l.learn(&res.Message)
	l.restartTimer()
}

func (l *leg) restartTimer() {
	if interval := l.Refresh.Interval; l.Refresh.WeRefresh {
		l.armTimer(interval/2, l.refresh)
	} else {
		l.armTimer(interval-min(32*time.Second, interval/3), l.expire)
	}
}

func (l *leg) expire() { l.fail("session timer expired") }

func (l *leg) armTimer(after time.Duration, f func()) {
	l.refreshTimer.Stop()
	if l.state != legEnded {
		l.RefreshDue = l.side.edge.loop.Now().Add(after)
		l.user.touch()
		l.refreshTimer = l.side.edge.loop.After(after, f)
	}
}

func (l *leg) refresh() {
	retry := func() { l.armTimer(2*time.Second+rand.N(2*time.Second), l.refresh) } // RFC 3261 14.1
	if l.negotiating() {
		retry()
		return
	}
	method, offer := sip.Update, (*sip.Description)(nil)
	if l.Update != supported {
		method, offer = sip.Invite, new(l.Ours)
	}
	l.sendReoffer(method, offer, nil, func(res *sip.Response) {
		switch {
		case res.Status == sip.StatusPending:
			retry()
		case res.Status.Final() && !res.Status.Success():
			l.restartTimer() // a peer that can refuse is alive
		}
	})
}
