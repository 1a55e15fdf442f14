package leg

import (
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/pocedge/pocedge/sip"
)

const (
	// minInterval is the shortest session interval that RFC 4028 allows.
	minInterval = 90 * time.Second
	// minOwnInterval is the shortest that the edge keeps up with, for a peer that answers with less than it may.
	minOwnInterval = 30 * time.Second
	// maxRaises bounds the 422s in a row. Each proxy on the way may send one.
	maxRaises = 8
)

// SessionTimer finds a peer that has gone without a BYE (RFC 4028). If the peer
// knows nothing of session timers, the edge refreshes.
type SessionTimer struct {
	Interval  time.Duration // of the latest 2xx
	WeRefresh bool
	raises    uint8
	Least     time.Duration // the largest Min-SE that has come
}

func headerInterval(h sip.Headers, name sip.HeaderName) (time.Duration, sip.Params, bool) {
	text, params := h.Token(name)
	count, err := strconv.ParseUint(text, 10, 31) // the largest, if it is out of range
	return time.Duration(count) * time.Second, params, err == nil || errors.Is(err, strconv.ErrRange)
}

// acceptTimer settles the timer that a peer's INVITE or UPDATE asks for.
func acceptTimer(r *sip.Request, preferred time.Duration) (SessionTimer, error) {
	asked, params, present := headerInterval(r.Headers, "Session-Expires")
	least, _, _ := headerInterval(r.Headers, "Min-SE")
	t := SessionTimer{
		Interval: max(preferred, least), Least: least,
		WeRefresh: !supports(r, timerOption) || strings.EqualFold(params.Get("refresher"), "uas"),
	}
	switch {
	case !present && r.Headers.Get("Session-Expires") != "":
		return t, sip.Refuse(sip.StatusBadRequest, "Session-Expires must be a number of seconds")
	case present && asked < minInterval && supports(r, timerOption):
		return t, sip.Refuse(sip.StatusIntervalTooSmall, "Session-Expires must be at least 90").With("Min-SE", Seconds(minInterval))
	case present:
		t.Interval = min(t.Interval, max(asked, least, minInterval))
	}
	return t, nil
}

func (t SessionTimer) responseHeaders(r *sip.Request) (h sip.Headers) {
	if t.WeRefresh {
		h.Add("Session-Expires", Seconds(t.Interval)+";refresher=uas")
	} else {
		h.Add("Session-Expires", Seconds(t.Interval)+";refresher=uac")
	}
	if supports(r, timerOption) {
		h.Add("Require", string(timerOption))
	}
	return h
}

// asked is the interval of the edge's next request.
func (t SessionTimer) asked() time.Duration { return max(t.Interval, t.Least, minInterval) }

// requestHeaders leave the choice of refresher to the peer in a first INVITE, and keep it afterwards (section 7.4).
func (t SessionTimer) requestHeaders(first bool) sip.Headers {
	expires := Seconds(t.asked())
	switch {
	case first:
	case t.WeRefresh:
		expires += ";refresher=uac"
	default:
		expires += ";refresher=uas"
	}
	return sip.Headers{{Name: "Session-Expires", Value: expires}, {Name: "Min-SE", Value: Seconds(max(t.Least, minInterval))}}
}

// raise takes any final response, and reports whether it is a 422 after which the request is
// worth sending again. The running interval stays as it is (section 10).
func (t *SessionTimer) raise(res *sip.Response) bool {
	least, _, _ := headerInterval(res.Headers, "Min-SE")
	if res.Status != sip.StatusIntervalTooSmall || least <= max(t.Least, minInterval) || t.raises == maxRaises {
		t.raises = 0
		return false
	}
	t.Least, t.raises = least, t.raises+1
	return true
}

// granted takes the 2xx to the edge's INVITE or UPDATE.
func (t *SessionTimer) granted(res *sip.Response) {
	interval, params, present := headerInterval(res.Headers, "Session-Expires")
	t.WeRefresh = !present || !strings.EqualFold(params.Get("refresher"), "uas")
	switch {
	case !present:
		t.Interval = t.asked()
	case t.WeRefresh:
		t.Interval = max(interval, minOwnInterval)
	default:
		t.Interval = max(interval, minInterval)
	}
}

// Seconds writes a time as SIP headers do.
func Seconds(d time.Duration) string { return strconv.Itoa(int(d.Round(time.Second) / time.Second)) }
