// Package admission decides whom the edge serves, and how much each may take.
//
// It reads the users file and does no other I/O. The caller gives the time, and
// says whether a request's source is trusted on the side where it arrived.
// Nothing here takes a lock.
package admission

import (
	"math/rand/v2"
	"strconv"

	"github.com/pocedge/pocedge/sip"
)

// The limits of the edge, as pocedge_limit_hits_total names them.
const (
	LimitRequests       sip.Limit = "requests_per_second"
	LimitLogins         sip.Limit = "failed_logins"
	LimitOverload       sip.Limit = "overload"
	LimitSessions       sip.Limit = "sessions"
	LimitSourceSessions sip.Limit = "sessions_per_source"
	LimitUserSessions   sip.Limit = "sessions_per_user"
	LimitCalls          sip.Limit = "calls_per_user"
	LimitSubscriptions  sip.Limit = "subscriptions"
	LimitIdentity       sip.Limit = "identity_length"
	LimitPorts          sip.Limit = "ports"
	LimitMemory         sip.Limit = "memory"
)

// AllLimits has those of package sip too.
var AllLimits = []sip.Limit{
	LimitRequests, LimitLogins, LimitOverload, LimitSessions, LimitSourceSessions, LimitUserSessions, LimitCalls,
	LimitSubscriptions, LimitIdentity, LimitPorts, LimitMemory, sip.LimitMessageSize, sip.LimitBodyParts, sip.LimitXMLDepth,
	sip.LimitListLength, sip.LimitMediaLines, sip.LimitConnections, sip.LimitSlowConnection,
}

// The refusals of a sender who has no right to what it asks.
var (
	ErrUntrusted = sip.Refuse(sip.StatusForbidden, "the source address is not trusted")
	ErrNotOwner  = sip.Refuse(sip.StatusForbidden, "that belongs to another user")
)

// RetryAfter is spread, so that those who were refused together do not return together.
func RetryAfter() string { return strconv.Itoa(2 + rand.IntN(8)) }

// Overloaded returns the 503 for a limit that will pass.
func Overloaded(limit sip.Limit, cause string) error {
	return sip.Refuse(sip.StatusServiceUnavailable, "%s", cause).With("Retry-After", RetryAfter()).Past(limit)
}
