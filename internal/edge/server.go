package edge

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/sip"
)

// zeroWeight is the very small chance that RFC 2782 gives an SRV weight of 0.
const zeroWeight = 0.01

// server is one address of a hop.
type server struct {
	sip.Target // with an invalid flow if the hop has no address
	hop        *hop
	down       bool
	probing    bool
	// health is for operators. Unlike down, it is kept for a server without an alternative too.
	health api.Health
	since  time.Time
}

// hasAlternative reports whether a server's health can change where a call goes.
func (s *server) hasAlternative() bool {
	h := s.hop
	if h.retired || !slices.Contains(h.servers, s) {
		return false
	}
	return len(h.servers) > 1 || !h.isProxy() && slices.ContainsFunc(h.side.edge.controllers, func(o *hop) bool { return o != h && o.Domain == h.Domain })
}

// probe goes on for as long as the server has an alternative.
func (s *server) probe() {
	h, e := s.hop, s.hop.side.edge
	if s.probing = s.hasAlternative(); !s.probing {
		return
	}
	e.loop.After(e.config.Timers.Probe, s.probe)
	request := s.routes("")[0].request(sip.Options, h.uri, sip.Address{URI: e.factory()}, sip.Address{URI: h.uri})
	if request.Flow.Valid() {
		h.side.agent.Send(request, s.awaitProbe())
	}
}

// awaitProbe returns what takes the responses to a probe that is sent now.
func (s *server) awaitProbe() func(*sip.Response) {
	e, waiting := s.hop.side.edge, true
	silence := e.loop.After(e.config.Timers.Failover, func() {
		waiting = false
		s.setDown(true)
	})
	return func(res *sip.Response) {
		// The made-up 408 of an old probe must not outweigh a newer answer.
		if res.Status.Final() && (waiting || res.Flow.Valid()) {
			silence.Stop()
			s.setDown(unavailable(res))
		}
	}
}

func unavailable(res *sip.Response) bool {
	return res.Status == sip.StatusServiceUnavailable || res.Status == sip.StatusTimeout
}

// observe notes how a server fared. A route that ends at none has a nil server.
func (s *server) observe(up bool) {
	health := api.Down
	if up {
		health = api.Up
	}
	if s != nil && s.health != health {
		s.health, s.since = health, s.hop.side.edge.loop.Now()
	}
}

func (s *server) setDown(down bool) {
	if s.observe(!down); s == nil || s.down == down || !s.hasAlternative() {
		return
	}
	role, log := "controlling server", s.hop.side.edge.log.With("uri", s.hop.uri, "address", s.Flow.Remote)
	if s.hop.isProxy() {
		role = "proxy"
	}
	if s.down = down; down {
		log.Warn(role + " is down")
	} else {
		log.Info(role + " is up")
	}
}

// ranked returns servers best first: those that are up, then by the configured
// priority and weight, then by those of SRV. One affinity gets one order.
func ranked(servers []*server, affinity string) []*server {
	if len(servers) < 2 {
		return servers
	}
	ranks := make(map[*server][]float64, len(servers))
	for _, s := range servers {
		h, state := s.hop, 0.0
		if s.down {
			state = 1
		}
		key := affinity + " " + string(h.uri)
		ranks[s] = []float64{
			state, float64(h.Priority), draw(key, float64(h.Weight)),
			float64(s.Priority), draw(fmt.Sprint(key, " ", s.Host, " ", s.Flow.Remote.Port()), float64(s.Weight)),
			draw(key+" "+s.Flow.Remote.String(), 1),
		}
	}
	return slices.SortedStableFunc(slices.Values(servers), func(a, b *server) int { return slices.Compare(ranks[a], ranks[b]) })
}

// draw is weighted rendezvous hashing: the lowest draw wins, in proportion to
// weight, and every edge draws the same.
func draw(key string, weight float64) float64 {
	sum := sha256.Sum256([]byte(key))
	uniform := (float64(binary.BigEndian.Uint32(sum[:])) + 1) / (1 << 32)
	return -math.Log(uniform) / cmp.Or(weight, zeroWeight)
}
