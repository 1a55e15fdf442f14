package routing

import (
	"testing"
	"time"

	"github.com/pocedge/pocedge/sip"
)

const (
	aIsDown = `WARN msg="controlling server is down" uri=sip:` + a + ` address=` + a
	aIsUp   = `INFO msg="controlling server is up" uri=sip:` + a + ` address=` + a
)

// pair has a server at a and a less preferred one at b. Both have answered their first probe.
func pair(t *testing.T, test func(*rig)) {
	run(t, nil, func(r *rig) {
		r.use(serving("*", "sip:"+a, 0), serving("*", "sip:"+b, 1))
		first := r.sent[0]
		r.equal("a probe", []any{first.Method, first.URI, first.From.URI, first.To.URI}, []string{"OPTIONS", "sip:" + a, "sip:factory@poc.example", "sip:" + a})
		r.probed(a, b)
		r.healthIs(Unknown, Unknown)
		r.answer(a, sip.StatusOK)
		r.answer(b, sip.StatusOK)
		test(r)
	})
}

func TestASilentServerIsPassedOverUntilItAnswers(t *testing.T) {
	pair(t, func(r *rig) {
		start := time.Now()
		r.advance(probe - 1)
		r.probed()
		r.advance(1)
		r.probed(a, b)
		r.answer(a, 100) // which shows no more than a transaction layer
		r.answer(b, sip.StatusOK)
		r.advance(failover - 1)
		r.leadsTo(bob, a, b)
		r.advance(1)
		r.leadsTo(bob, b, a)
		r.logs(aIsDown)
		r.equal("status", r.ControllerStatus(), []Status{
			{"sip:" + a, "*", "", srv("", a, 0, 0).Flow.Remote, Down, time.Now()}, {"sip:" + b, "*", "", srv("", b, 0, 0).Flow.Remote, Up, start},
		})
		r.answer(a, sip.StatusNotFound) // late and a refusal, but a sign of life
		r.leadsTo(bob, a, b)
		r.logs(aIsUp)
	})
}

func TestAProbeFailsOn503And408(t *testing.T) {
	for _, status := range []sip.Status{sip.StatusServiceUnavailable, sip.StatusTimeout} {
		pair(t, func(r *rig) {
			r.advance(probe)
			r.do(func() { r.probes[a][1](sip.NewResponse(status)) })
			r.leadsTo(bob, b, a)
		})
	}
}

func TestAnOldProbesTimeoutDoesNotOutweighANewerAnswer(t *testing.T) {
	pair(t, func(r *rig) {
		r.advance(2 * probe)
		r.answer(a, sip.StatusOK)
		r.answer(b, sip.StatusOK)
		r.do(func() { r.probes[a][1](sip.NewResponse(sip.StatusTimeout)) })
		r.leadsTo(bob, a, b)
	})
}

func TestObservingATargetMovesNoCall(t *testing.T) {
	pair(t, func(r *rig) {
		r.RoutesTo(bob, "")[0].Target.Observe(false)
		r.healthIs(Down, Up)
		r.leadsTo(bob, a, b)
		Route{}.Target.Observe(true)
		Route{}.Target.SetDown(true)
		r.logs()
	})
}

func TestAServerWithoutAnAlternativeIsOnlyObserved(t *testing.T) {
	run(t, through("sip:"+c), func(r *rig) {
		r.use(serving("poc.example", "sip:"+a, 0), serving("", "sip:"+b, 0))
		r.RoutesTo(bob, "")[0].Target.SetDown(true)
		r.ProxyRoutes()[0].Target.SetDown(true)
		r.advance(probe)
		r.healthIs(Down, Unknown, Down)
		r.probed()
		r.logs()
	})
}

func TestAReloadKeepsHealthAndEndsOldProbes(t *testing.T) {
	pair(t, func(r *rig) {
		old := r.RoutesTo(bob, "")[0].Target
		old.SetDown(true)
		before := r.ControllerStatus()[0]
		r.advance(time.Second)
		r.use(serving("*", "sip:"+a, 0), serving("*", "sip:"+c, 1))
		r.equal("status", r.ControllerStatus()[0], before)
		r.leadsTo(bob, c, a)
		r.probed(a, c)
		r.answer(c, sip.StatusOK)
		old.SetDown(false)
		r.advance(probe)
		r.probed(a, c)
		r.logs(aIsDown)

		r.use(serving("*", "sip:"+a, 0)) // unprobed, it would stay down for ever
		r.use(serving("*", "sip:"+a, 0), serving("*", "sip:"+c, 1))
		r.leadsTo(bob, a, c)
	})
}
