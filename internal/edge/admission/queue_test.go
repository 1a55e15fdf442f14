package admission

import (
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/sip"
)

func TestEmergenciesGoFirstAndTheOtherLanesTakeTurns(t *testing.T) {
	var q Queue[string]
	for lane, requests := range []string{Emergencies: "e1 e2", Servers: "s1 s2 s3 s4", Handsets: "h1", Strangers: "x1 x2"} {
		for r := range strings.FieldsSeq(requests) {
			q.Push(start, Lane(lane), r, 1)
		}
	}
	drain := func(onlyEmergencies bool) string {
		var order []string
		for r, ok := q.Pop(onlyEmergencies); ok; r, ok = q.Pop(onlyEmergencies) {
			order = append(order, r)
		}
		return strings.Join(order, " ")
	}
	equal(t, "emergencies", drain(true), "e1 e2")
	equal(t, "the others", drain(false), "s1 h1 x1 s2 x2 s3 s4")
	equal(t, "left", q.Len(), 0)
}

func TestEachLaneIsBoundedInBytesAndInTime(t *testing.T) {
	var q Queue[Lane]
	for lane := range lanes {
		equal(t, "all of its room", q.Push(start, lane, lane, laneBytes[lane]), true)
		equal(t, "a byte more", q.Push(start, lane, lane, 1), false)
	}
	_, overdue := q.PopOverdue(start.Add(MaxWait))
	equal(t, "overdue too soon", overdue, false)
	for lane := range lanes {
		r, overdue := q.PopOverdue(start.Add(MaxWait + 1))
		equal(t, "overdue", overdue && r == lane, true)
	}
	equal(t, "room again", q.Push(start, Servers, Servers, laneBytes[Servers]), true)
}

// offer gives a queue requests in each millisecond and serves three. It returns how many were refused, and the longest wait.
func offer(q *Queue[time.Time], now *time.Time, lane Lane, d time.Duration, perMillisecond int) (refused int, longest time.Duration) {
	for end := now.Add(d); now.Before(end); *now = now.Add(time.Millisecond) {
		for range perMillisecond {
			if !q.Push(*now, lane, *now, 3000) {
				refused++
			}
		}
		for range 3 {
			if arrived, ok := q.Pop(false); ok {
				longest = max(longest, now.Sub(arrived))
			}
		}
	}
	return refused, longest
}

func TestBurstsWaitWhileALastingOverloadIsShedOnArrival(t *testing.T) {
	var q Queue[time.Time]
	now := start
	burst := func() {
		for range 2 { // two calls in a row
			refused, _ := offer(&q, &now, Servers, 50*time.Millisecond, 200)
			equal(t, "refused of a burst", refused, 0)
			offer(&q, &now, Servers, time.Second, 0)
		}
		offer(&q, &now, Servers, 5*time.Second, 0)
		equal(t, "left", q.Len(), 0)
	}
	burst()
	offer(&q, &now, Servers, 15*time.Second, 6)
	refused, longest := offer(&q, &now, Servers, 20*time.Second, 6)
	if refused < 57_000 || refused > 63_000 || longest > 3*overloadedWait {
		t.Errorf("at twice the capacity %d of 120,000 were refused, and one waited %s", refused, longest)
	}
	offer(&q, &now, Servers, time.Second+recovery, 1)
	burst()
	refused, _ = offer(&q, &now, Emergencies, 15*time.Second, 4)
	equal(t, "emergencies refused while there is room", refused, 0)
}

func TestAServerMayUseFiveSecondsOfItsRateAtOnce(t *testing.T) {
	l, server := NewLimits(config.Limits{TrustedRequestsPerSecond: 10}), addr("192.0.2.1")
	for _, standing := range []bool{false, true} {
		for i, want := range []int{50, 10} {
			passed := 0
			for l.MeterServer(start.Add(time.Duration(i)*time.Second), server, standing) == nil {
				passed++
			}
			equal(t, "requests", passed, want)
		}
	}
}

func TestWhichPrioritiesAreEmergencies(t *testing.T) {
	for value, want := range map[string]bool{
		"esnet.0": true, "wps.4": true, "mcpttp.15": true, "dsn.routine, ETS.0": true,
		"DSN.Routine": false, "mcpttp.0,q735.4": false, "": false, "urgent": false, "ets.": false, ".0": false,
	} {
		r := &sip.Request{Message: sip.Message{Headers: sip.Headers{{Name: "resource-priority", Value: value}}}}
		equal(t, value, IsEmergency(r), want)
		DropPriority(r)
		equal(t, "headers left", len(r.Headers), 0)
	}
}
