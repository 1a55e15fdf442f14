package controller

import (
	"strconv"
	"time"

	"github.com/pocedge/pocedge/sip"
)

// minSessionInterval is the least that RFC 4028 allows.
const minSessionInterval = 90 * time.Second

// expectRefresh restarts the session timer, or with no interval stops it. The controller itself never refreshes.
func (p *participant) expectRefresh(interval time.Duration) {
	if p.timer.Stop(); interval > 0 {
		p.timer = p.call.server.loop.After(interval, func() { p.hangUp(nil) })
	}
}

// sessionInterval is how often the sender of r offers to refresh, or zero.
func sessionInterval(r *sip.Request) (time.Duration, error) {
	text, params := r.Headers.Token("Session-Expires")
	if text == "" || !r.Headers.Lists("Supported", "timer") || params.Get("refresher") == "uas" {
		return 0, nil
	}
	seconds, err := strconv.ParseUint(text, 10, 32)
	interval := time.Duration(seconds) * time.Second
	switch {
	case err != nil:
		return 0, sip.Refuse(sip.StatusBadRequest, "Session-Expires needs a number of seconds")
	case interval < minSessionInterval:
		return 0, sip.Refuse(sip.StatusIntervalTooSmall, "Session-Expires is below 90 s").With("Min-SE", "90")
	}
	return interval, nil
}

// promisedInterval is how often the sender of a 2xx says that it will refresh, or zero.
func promisedInterval(res *sip.Response) time.Duration {
	text, params := res.Headers.Token("Session-Expires")
	seconds, err := strconv.ParseUint(text, 10, 32)
	if err != nil || params.Get("refresher") != "uas" {
		return 0
	}
	return max(time.Duration(seconds)*time.Second, minSessionInterval)
}
