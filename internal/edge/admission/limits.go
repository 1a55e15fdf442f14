package admission

import (
	"net/netip"
	"time"

	"golang.org/x/time/rate"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// MaxIdentity is how many bytes an address of record may take.
const MaxIdentity = 1024

// aggregatorLegs from one trusted address show that it is a gateway and no handset.
const aggregatorLegs = 256

// serverBurst is how many seconds of its rate a controlling server may use at once: it invites a whole
// group in one instant, and may end that call and begin the next a moment later.
const serverBurst = 5

// Limits bounds what one source, one user or all of them may take.
type Limits struct {
	config config.Limits
	// Requests in standing dialogs have their own allowance, so that a flood of
	// new ones from the same address does not stop a BYE.
	fresh, standing               allowances
	serversFresh, serversStanding allowances
	legs                          int                // access legs with ports
	legsBySource                  map[[16]byte]int32 // whose keys, unlike netip.Addr, give the collector nothing to do
}

// NewLimits returns limits of which nothing is used yet.
func NewLimits(c config.Limits) *Limits {
	return &Limits{config: c, legsBySource: map[[16]byte]int32{}}
}

// Reload takes new bounds, and keeps what has been counted.
func (l *Limits) Reload(c config.Limits) { l.config = c }

// Meter holds each source to its rate of requests.
func (l *Limits) Meter(now time.Time, source netip.Addr, trusted, inStandingDialog bool) error {
	perSecond, table := l.config.RequestsPerSecond, &l.fresh
	if trusted {
		perSecond = l.config.TrustedRequestsPerSecond
	} else {
		source = sip.Source(source)
	}
	if inStandingDialog {
		table = &l.standing
	}
	return spend(table.of(source, perSecond, time.Second, now), now)
}

// MeterServer is Meter for a source that is trusted on the core side.
func (l *Limits) MeterServer(now time.Time, source netip.Addr, inStandingDialog bool) error {
	table := &l.serversFresh
	if inStandingDialog {
		table = &l.serversStanding
	}
	return spend(table.of(source, serverBurst*l.config.TrustedRequestsPerSecond, serverBurst*time.Second, now), now)
}

func spend(bucket *rate.Limiter, now time.Time) error {
	if !bucket.AllowN(now, 1) {
		return Overloaded(LimitRequests, "too many requests from this address")
	}
	return nil
}

// CheckUser bounds the users that registrations and publications alone can make.
// known says whether id is among the users that the edge holds.
func (l *Limits) CheckUser(id sip.URI, known bool, users int) error {
	if len(id) > MaxIdentity {
		return sip.Refuse(sip.StatusBadRequest, "an identity may take %d bytes", MaxIdentity).Past(LimitIdentity)
	}
	if !known && users >= 2*l.config.Sessions {
		return Overloaded(LimitSessions, "the edge has all the users it can hold")
	}
	return nil
}

// CheckSessions reports whether a user who has that many sessions may open another.
func (l *Limits) CheckSessions(sessions int) error {
	if limit := l.config.SessionsPerUser; sessions >= limit {
		return sip.Refuse(sip.StatusBusy, "the user has %d sessions, which is the limit", limit).Past(LimitUserSessions)
	}
	return nil
}

// CheckCalls reports whether a user who is in that many calls may join another.
func (l *Limits) CheckCalls(calls int) error {
	if limit := l.config.CallsPerUser; calls >= limit {
		return sip.Refuse(sip.StatusBusy, "the user is in %d calls, which is the limit", limit).Past(LimitCalls)
	}
	return nil
}

// Origin returns the address of the device behind a request, or none if that is
// not known. Legs that name one address cannot share a port, so a gateway's must not be on all.
func (l *Limits) Origin(r *sip.Request, side proxy.Side, trusted bool) netip.Addr {
	switch {
	case !trusted:
		return r.Flow.Remote.Addr()
	case side == proxy.Access && !r.BehindNAT() && l.legsFrom(r.Origin()) >= aggregatorLegs:
		return netip.Addr{}
	}
	return r.Origin()
}

// CheckRoom applies the limits on sessions to a new access leg, of a session or of a call on demand.
func (l *Limits) CheckRoom(origin netip.Addr) error {
	switch {
	case l.legs >= l.config.Sessions:
		return Overloaded(LimitSessions, "the edge has all the sessions it can hold")
	case origin.IsValid() && l.legsFrom(origin) >= l.config.SessionsPerSource:
		return Overloaded(LimitSourceSessions, "too many sessions from this address")
	}
	return nil
}

// AddLeg counts an access leg that has got its ports. The leg keeps the result
// for RemoveLeg, since its origin may change.
func (l *Limits) AddLeg(origin netip.Addr) (source netip.Addr) {
	source = sip.Source(origin)
	l.count(source, 1)
	return source
}

// RemoveLeg takes back the AddLeg that returned source.
func (l *Limits) RemoveLeg(source netip.Addr) { l.count(source, -1) }

func (l *Limits) count(source netip.Addr, change int) {
	if l.legs += change; !source.IsValid() {
		return
	}
	key := source.As16()
	if l.legsBySource[key] += int32(change); l.legsBySource[key] == 0 {
		delete(l.legsBySource, key)
	}
}

func (l *Limits) legsFrom(origin netip.Addr) int {
	return int(l.legsBySource[sip.Source(origin).As16()])
}
