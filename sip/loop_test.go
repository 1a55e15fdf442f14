package sip

import (
	"log/slog"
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
