package admission

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

var (
	start = time.Date(2026, 1, 2, 3, 0, 0, 0, time.UTC)
	addr  = netip.MustParseAddr
)

// outcome is "ok", or a refusal's status, limit and cause.
func outcome(err error) string {
	if err == nil {
		return "ok"
	}
	refusal := sip.AsRefusal(err)
	return strings.Join(strings.Fields(fmt.Sprint(int(refusal.Status), " ", refusal.Limit, " ", refusal.Cause)), " ")
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func TestRetryAfterIsSpread(t *testing.T) {
	seen := map[string]bool{}
	for range 1000 {
		seen[sip.AsRefusal(Overloaded(LimitOverload, "busy")).Headers.Get("Retry-After")] = true
	}
	equal(t, "seconds", strings.Join(slices.Sorted(maps.Keys(seen)), " "), "2 3 4 5 6 7 8 9")
}

func TestEachSourceHasItsRate(t *testing.T) {
	l := NewLimits(config.Limits{RequestsPerSecond: 2, TrustedRequestsPerSecond: 4})
	passes := func(after time.Duration, source string, trusted, standing bool) (n int) {
		for range 10 {
			if err := l.Meter(start.Add(after), addr(source), trusted, standing); err == nil {
				n++
			} else {
				equal(t, "refusal", outcome(err), "503 requests_per_second too many requests from this address")
			}
		}
		return n
	}
	equal(t, "at first", passes(0, "2001:db8::1", false, false), 2)
	equal(t, "from the same /64", passes(0, "2001:db8::2", false, false), 0)
	equal(t, "in a standing dialog", passes(0, "2001:db8::1", false, true), 2)
	equal(t, "trusted", passes(0, "2001:db8::3", true, false), 4)
	equal(t, "trusted, from the same /64", passes(0, "2001:db8::4", true, false), 4)
	equal(t, "half a second later", passes(time.Second/2, "2001:db8::1", false, false), 1)
	l.Reload(config.Limits{RequestsPerSecond: 3})
	equal(t, "after a reload", passes(time.Second/2, "2001:db8::1", false, false), 3)
}

func TestAllowancesForgetTheOlderGeneration(t *testing.T) {
	var a allowances
	first, other := addr("2001:db8::1"), addr("2001:db8::2")
	bucket := a.of(first, 1, time.Minute, start)
	a.of(other, 1, time.Minute, start.Add(time.Minute))
	equal(t, "sources within a period", len(a.current), 2)
	equal(t, "kept while heard", a.of(first, 1, time.Minute, start.Add(61*time.Second)), bucket)
	equal(t, "sources after it", len(a.current), 1)
	now := start.Add(122 * time.Second)
	for i := range 32768 + 1 {
		a.of(netip.AddrFrom4([4]byte{10, 0, byte(i >> 8), byte(i)}), 1, time.Minute, now)
	}
	equal(t, "sources in a flood", [2]int{len(a.previous), len(a.current)}, [2]int{32768, 1})
	equal(t, "forgotten", a.of(first, 1, time.Minute, now) != bucket, true)
}

func TestTheLimitsOfAUser(t *testing.T) {
	l := NewLimits(config.Limits{Sessions: 5, SessionsPerUser: 3, CallsPerUser: 2})
	longest := sip.URI(strings.Repeat("x", 1024))
	for i, c := range []struct {
		err  error
		want string
	}{
		{l.CheckUser(longest, false, 9), "ok"},
		{l.CheckUser(longest+"x", false, 10), "400 identity_length an identity may take 1024 bytes"},
		{l.CheckUser(ann, false, 10), "503 sessions the edge has all the users it can hold"},
		{l.CheckUser(ann, true, 10), "ok"},
		{l.CheckSessions(2), "ok"},
		{l.CheckSessions(3), "486 sessions_per_user the user has 3 sessions, which is the limit"},
		{l.CheckCalls(1), "ok"},
		{l.CheckCalls(2), "486 calls_per_user the user is in 2 calls, which is the limit"},
	} {
		equal(t, fmt.Sprint("case ", i), outcome(c.err), c.want)
	}
}

func TestLegsAreCountedInAllAndBySource(t *testing.T) {
	l := NewLimits(config.Limits{Sessions: 5, SessionsPerSource: 2})
	room := func(origin netip.Addr, want string) {
		t.Helper()
		equal(t, origin.String(), outcome(l.CheckRoom(origin)), want)
	}
	one, neighbour, other, unknown := addr("2001:db8::1"), addr("2001:db8::2"), addr("192.0.2.1"), netip.Addr{}
	sources := []netip.Addr{l.AddLeg(one), l.AddLeg(unknown), l.AddLeg(unknown)}
	room(one, "ok")
	sources = append(sources, l.AddLeg(neighbour))
	room(one, "503 sessions_per_source too many sessions from this address")
	room(unknown, "ok")
	equal(t, "sources", len(l.legsBySource), 1)
	l.AddLeg(other)
	room(one, "503 sessions the edge has all the sessions it can hold")
	for _, source := range sources {
		l.RemoveLeg(source)
	}
	room(one, "ok")
	equal(t, "legs and sources", [2]int{l.legs, len(l.legsBySource)}, [2]int{1, 1})
}

func TestAGatewaysAddressIsNoOrigin(t *testing.T) {
	l := NewLimits(config.Limits{})
	proxied := request(t, "Via: SIP/2.0/UDP 198.51.100.1;branch=z9hG4bK2;received=198.51.100.1")
	behindNAT := request(t, "Contact: <sip:10.0.0.1>")
	gateway, source := addr("198.51.100.1"), phone.Remote.Addr()
	for range 255 {
		l.AddLeg(gateway)
	}
	equal(t, "with 255 legs", l.Origin(proxied, proxy.Access, true), gateway)
	l.AddLeg(gateway)
	equal(t, "with 256", l.Origin(proxied, proxy.Access, true), netip.Addr{})
	equal(t, "on the core", l.Origin(proxied, proxy.Core, true), gateway)
	equal(t, "untrusted", l.Origin(proxied, proxy.Access, false), source)
	for range 256 {
		l.AddLeg(source)
	}
	equal(t, "a NAT", l.Origin(behindNAT, proxy.Access, true), source)
}
