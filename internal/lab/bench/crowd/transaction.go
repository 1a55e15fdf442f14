package crowd

import (
	"time"

	"github.com/pocedge/pocedge/sip"
)

// The timers of RFC 3261.
const (
	t1          = 500 * time.Millisecond
	t2          = 4 * time.Second
	waitTimeout = 64 * t1
)

// transaction is a request over UDP as its client sees it (RFC 3261 17.1). Times count from the start of a call.
type transaction struct {
	request    []byte
	invite     bool
	sends      int
	next, wait time.Duration
	proceeding bool

	status       sip.Status // the first final one
	answered     time.Duration
	contradicted bool // by a later final response
}

// due reports whether to send the request now, and takes it as sent if so.
func (t *transaction) due(now time.Duration) bool {
	if t.request == nil || t.status != 0 || t.invite && t.proceeding || now < t.next {
		return false
	}
	switch {
	case t.invite:
		t.wait = max(2*t.wait, t1)
	case t.proceeding:
		t.wait = t2
	default:
		t.wait = min(max(2*t.wait, t1), t2)
	}
	t.sends, t.next = t.sends+1, now+t.wait
	return true
}

func (t *transaction) take(status sip.Status, now time.Duration) {
	switch {
	case !status.Final():
		t.proceeding = true
	case t.status == 0:
		t.status, t.answered = status, now
	case t.status != status:
		t.contradicted = true
	}
}
