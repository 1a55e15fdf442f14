package edge

import (
	"math/rand/v2"
	"net/netip"
	"strconv"
	"time"

	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// The limits of the edge, as pocedge_limit_hits_total names them.
const (
	limitRequests       sip.Limit = "requests_per_second"
	limitLogins         sip.Limit = "failed_logins"
	limitOverload       sip.Limit = "overload"
	limitSessions       sip.Limit = "sessions"
	limitSourceSessions sip.Limit = "sessions_per_source"
	limitUserSessions   sip.Limit = "sessions_per_user"
	limitCalls          sip.Limit = "calls_per_user"
	limitSubscriptions  sip.Limit = "subscriptions"
	limitIdentity       sip.Limit = "identity_length"
	limitPorts          sip.Limit = "ports"
)

var allLimits = []sip.Limit{
	limitRequests, limitLogins, limitOverload, limitSessions, limitSourceSessions, limitUserSessions, limitCalls,
	limitSubscriptions, limitIdentity, limitPorts, sip.LimitMessageSize, sip.LimitBodyParts, sip.LimitXMLDepth,
	sip.LimitListLength, sip.LimitMediaLines, sip.LimitConnections, sip.LimitSlowConnection,
}

const (
	maxIdentity     = 1024    // bytes of an address of record
	maxTransactions = 400_000 // that both sides remember, at about 2 KB each
	// aggregatorLegs from one trusted address show that it is a gateway and no handset.
	aggregatorLegs = 256
)

// admission is what the limits have to remember.
type admission struct {
	// Requests in standing dialogs have their own allowance, so that a flood of
	// new ones from the same address does not stop a BYE.
	fresh, standing, logins allowances
	legs                    int // access legs with ports
	legsBySource            map[netip.Addr]int
}

// retryAfter is spread, so that those who were refused together do not return together.
func retryAfter() string { return strconv.Itoa(2 + rand.IntN(8)) }

func overloaded(limit sip.Limit, cause string) error {
	return sip.Refuse(sip.StatusServiceUnavailable, "%s", cause).With("Retry-After", retryAfter()).Past(limit)
}

// meter holds each source to its rate of requests.
func (s *side) meter(r *sip.Request) error {
	e, source := s.edge, r.Flow.Remote.Addr()
	perSecond, table := e.config.Limits.RequestsPerSecond, &e.admission.fresh
	if s.trusts(source) {
		perSecond = e.config.Limits.TrustedRequestsPerSecond
	} else {
		source = sip.Source(source)
	}
	if s.legs[r.DialogID()] != nil {
		table = &e.admission.standing
	}
	if now := e.loop.Now(); !table.of(source, perSecond, time.Second, now).AllowN(now, 1) {
		return overloaded(limitRequests, "too many requests from this address")
	}
	return nil
}

// takesNewWork refuses what would make a session, a call or a record, while the edge cannot take one.
func (e *Edge) takesNewWork() error {
	if err := e.ready(); err != nil {
		return sip.Refuse(sip.StatusServiceUnavailable, "the edge takes no new work").With("Retry-After", "30")
	}
	if e.loop.Saturated() || e.journal.behind() || e.access.agent.Transactions()+e.core.agent.Transactions() > maxTransactions {
		return overloaded(limitOverload, "the edge is overloaded")
	}
	return nil
}

// login verifies a request's credentials, unless its source has guessed too often.
func (e *Edge) login(r *sip.Request) (string, error) {
	now := e.loop.Now()
	guesses := e.admission.logins.of(sip.Source(r.Flow.Remote.Addr()), e.config.Limits.FailedLoginsPerMinute, time.Minute, now)
	if guesses.TokensAt(now) < 1 {
		return "", overloaded(limitLogins, "too many failed logins from this address")
	}
	name, err := e.authenticator.Verify(r, now)
	if err != nil && sip.AsRefusal(err).Status == sip.StatusForbidden {
		guesses.AllowN(now, 1)
	}
	return name, err
}

// checkUser bounds the users that registrations and publications alone can make.
func (e *Edge) checkUser(id sip.URI) error {
	if len(id) > maxIdentity {
		return sip.Refuse(sip.StatusBadRequest, "an identity may take %d bytes", maxIdentity).Past(limitIdentity)
	}
	if e.users[id] == nil && len(e.users) >= 2*e.config.Limits.Sessions {
		return overloaded(limitSessions, "the edge has all the users it can hold")
	}
	return nil
}

// origin returns the address of the device behind a request, or none if that is
// not known. Legs that name one address cannot share a port, so a gateway's must not be on all.
func (s *side) origin(r *sip.Request) netip.Addr {
	source := r.Flow.Remote.Addr()
	switch {
	case !s.trusts(source):
		return source
	case s.name == proxy.Access && !r.BehindNAT() && s.edge.admission.legsBySource[sip.Source(r.Origin())] >= aggregatorLegs:
		return netip.Addr{}
	}
	return r.Origin()
}

// checkRoom applies the limits on sessions to an access leg, of a session or of a call on demand.
func (l *leg) checkRoom() error {
	switch e := l.side.edge; {
	case l.side.name != proxy.Access:
	case e.admission.legs >= e.config.Limits.Sessions:
		return overloaded(limitSessions, "the edge has all the sessions it can hold")
	case l.Signalled.IsValid() && e.admission.legsBySource[sip.Source(l.Signalled)] >= e.config.Limits.SessionsPerSource:
		return overloaded(limitSourceSessions, "too many sessions from this address")
	}
	return nil
}

// count adds an access leg that has got its ports, or with -1 removes it.
func (l *leg) count(change int) {
	if l.side.name != proxy.Access {
		return
	}
	a := &l.side.edge.admission
	if change > 0 {
		l.source = sip.Source(l.Signalled)
	}
	if a.legs += change; !l.source.IsValid() {
		return
	}
	if a.legsBySource == nil {
		a.legsBySource = map[netip.Addr]int{}
	}
	if a.legsBySource[l.source] += change; a.legsBySource[l.source] == 0 {
		delete(a.legsBySource, l.source)
	}
}
