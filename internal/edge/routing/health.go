package routing

import (
	"slices"
	"time"

	"github.com/pocedge/pocedge/sip"
)

// Target is one address of a server.
type Target struct {
	resolved sip.Target // with an invalid flow if the server has no address
	server   *server
	down     bool
	probing  bool
	// health is for operators. Unlike down, it is kept for a target without an alternative too.
	health Health
	since  time.Time
}

// Unavailable reports whether a response says that its server is down.
func Unavailable(res *sip.Response) bool {
	return res.Status == sip.StatusServiceUnavailable || res.Status == sip.StatusTimeout
}

// Observe notes for operators how a target fared. A route that ends at none has a nil target.
func (t *Target) Observe(up bool) {
	health := Down
	if up {
		health = Up
	}
	if t != nil && t.health != health {
		t.health, t.since = health, t.server.table.config.Loop.Now()
	}
}

// SetDown observes a target, which may be nil, and puts it behind its alternatives or back among them.
func (t *Target) SetDown(down bool) {
	if t.Observe(!down); t == nil || t.down == down || !t.hasAlternative() {
		return
	}
	s := t.server
	role, log := "controlling server", s.table.config.Log.With("uri", s.URI, "address", t.resolved.Flow.Remote)
	if s.isProxy() {
		role = "proxy"
	}
	if t.down = down; down {
		log.Warn(role + " is down")
	} else {
		log.Info(role + " is up")
	}
}

// hasAlternative reports whether a target's health can change where a call goes.
func (t *Target) hasAlternative() bool {
	s := t.server
	if s.retired || !slices.Contains(s.targets, t) {
		return false
	}
	return len(s.targets) > 1 || !s.isProxy() && slices.ContainsFunc(s.table.controllers, func(o *server) bool { return o != s && o.Domain == s.Domain })
}

// startProbes probes the targets that have an alternative.
func (s *server) startProbes() {
	for _, t := range s.targets {
		if t.down = t.down && t.hasAlternative(); !t.probing {
			t.probe()
		}
	}
}

// probe goes on for as long as the target has an alternative.
func (t *Target) probe() {
	if t.probing = t.hasAlternative(); !t.probing {
		return
	}
	c, uri := &t.server.table.config, t.server.URI
	c.Loop.After(c.Timers.Probe, t.probe)
	request := t.routes("")[0].Request(sip.Options, uri, sip.Address{URI: c.Factory}, sip.Address{URI: uri})
	if request.Flow.Valid() {
		c.Agent.Send(request, t.awaitProbe())
	}
}

// awaitProbe returns what takes the responses to a probe that is sent now.
func (t *Target) awaitProbe() func(*sip.Response) {
	c, waiting := &t.server.table.config, true
	silence := c.Loop.After(c.Timers.Failover, func() {
		waiting = false
		t.SetDown(true)
	})
	return func(res *sip.Response) {
		// The made-up 408 of an old probe must not outweigh a newer answer.
		if res.Status.Final() && (waiting || res.Flow.Valid()) {
			silence.Stop()
			t.SetDown(Unavailable(res))
		}
	}
}
