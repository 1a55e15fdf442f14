package call

import (
	"net/netip"
	"time"

	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/internal/edge/routing"
	"github.com/pocedge/pocedge/presession"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// Env is what all the calls and sessions of an edge have in common.
type Env struct {
	Step   leg.Step
	timers Timers
	host   Host
	sides  [2]leg.Side
}

// Timers are the configured times.
type Timers struct {
	Session  time.Duration // the session timer that the edge asks for
	Answer   time.Duration // how long a callee may ring
	Failover time.Duration // how long a target may be silent before the next is tried
	Floor    presession.Timers
}

// Host answers the questions that a machine has to ask in the middle of an event. It never waits.
type Host interface {
	// Ports returns the ports for a new leg. They are not open yet.
	Ports(*Leg) leg.Ports
	Router(proxy.Side) Router
	// TakesNewWork refuses a call while the edge cannot take one, and CheckCalls while the user cannot.
	TakesNewWork(*sip.Request) error
	CheckCalls(user sip.URI) error
}

// Router knows where the requests of one side may go; see routing.Table.
type Router interface {
	Trusts(source netip.Addr) bool
	RoutesTo(uri sip.URI, affinity string) []routing.Route
	RedirectRoutes(uri sip.URI, affinity string) []routing.Route
}

// NewEnv returns an Env whose Step has no effects.
func NewEnv(timers Timers, host Host) *Env {
	e := &Env{timers: timers, host: host}
	for _, name := range []proxy.Side{proxy.Access, proxy.Core} {
		e.sides[name] = leg.Side{Name: name, Step: &e.Step, SessionInterval: timers.Session, AnswerTimeout: timers.Answer}
	}
	return e
}

func (e *Env) after(d time.Duration) time.Time { return e.Step.Now.Add(d) }
