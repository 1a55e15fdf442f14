package sip

import (
	"log/slog"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/testkit/testclock"
)

func TestALoopIsSaturatedByALastingBacklogAndNotByABurst(t *testing.T) {
	for cost, want := range map[time.Duration]bool{100 * time.Microsecond: false, time.Millisecond: true} {
		clock, gate, seen := testclock.New(), make(chan struct{}), false
		loop := NewLoop(clock, slog.New(slog.DiscardHandler))
		loop.Post(func() { <-gate })
		for range backlog {
			loop.admit(func() {
				clock.Advance(cost, func() {})
				seen = seen || loop.Saturated()
			})
		}
		close(gate)
		if loop.Close(); seen != want || loop.Saturated() {
			t.Errorf("at %s a message: saturated %t, and afterwards %t", cost, seen, loop.Saturated())
		}
	}
}

func TestAStoppedTimerDoesNotRunEvenIfItHasFired(t *testing.T) {
	clock := testclock.New()
	loop := NewLoop(clock, slog.New(slog.DiscardHandler))
	loop.Do(func() {
		timer := loop.After(time.Second, func() { t.Error("it ran") })
		clock.Advance(time.Second, func() {})
		timer.Stop()
	})
	loop.Close()
}

func TestBusyIsTheAgeOfTheRunningFunctionAlone(t *testing.T) {
	clock := testclock.New()
	loop := NewLoop(clock, slog.New(slog.DiscardHandler))
	for range 3 { // a loop that is never idle is not stuck
		loop.Post(func() {
			if clock.Advance(time.Minute, func() {}); loop.Busy() != time.Minute {
				t.Errorf("busy for %s after a minute", loop.Busy())
			}
		})
	}
	loop.Close()
	if clock.Advance(time.Hour, func() {}); loop.Busy() != 0 {
		t.Errorf("busy for %s while nothing runs", loop.Busy())
	}
}

func TestAClosedLoopRunsNothingAndHoldsNobodyUp(t *testing.T) {
	loop := NewLoop(nil, slog.New(slog.DiscardHandler))
	loop.Do(func() { panic("on purpose") })
	loop.Close()
	for range backlog + 1 {
		loop.admit(func() { t.Error("it ran") })
	}
	if loop.Do(func() { t.Error("it ran") }); len(loop.queue) > 0 {
		t.Errorf("%d functions are kept", len(loop.queue))
	}
}

func TestTimersRunInOrderAndLetOtherEventsIn(t *testing.T) {
	const count = 4 * eventsPerTurn
	clock := testclock.New()
	loop := NewLoop(clock, slog.New(slog.DiscardHandler))
	defer loop.Close()
	var ran []int
	postRanAfter, done := 0, make(chan struct{})
	loop.Do(func() {
		loop.After(math.MaxInt64, func() { t.Error("the end of time has come") })
		loop.After(3*time.Second, func() { close(done) })
		for i := range count {
			loop.After(2*time.Second, func() { ran = append(ran, i) })
			loop.After(time.Duration(i)*time.Millisecond, func() { t.Error("it ran") }).Stop()
		}
		loop.After(time.Second, func() {
			loop.Post(func() { postRanAfter = len(ran) })
			panic("on purpose")
		})
		clock.Advance(3*time.Second, func() {})
	})
	if <-done; len(ran) != count || !slices.IsSorted(ran) || postRanAfter >= eventsPerTurn {
		t.Errorf("%d ran, sorted %t, and an event waited for %d", len(ran), slices.IsSorted(ran), postRanAfter)
	}
}
