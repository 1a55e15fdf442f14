package sip

import (
	"log/slog"
	"slices"
	"testing"
	"time"
)

func TestLingerersAreForgottenInOrderAndNoSooner(t *testing.T) {
	loop := NewLoop(nil, slog.New(slog.DiscardHandler))
	defer loop.Close()
	l := lingerQueue{loop: loop, life: time.Hour}
	var forgotten []int
	for i := range 3 {
		l.add(func() { forgotten = append(forgotten, i) })
		l.queue[i].until = l.queue[0].until.Add(time.Duration(i) * time.Minute)
	}
	first := l.queue[0].until
	for _, step := range []struct {
		after time.Duration
		want  []int
	}{{-time.Hour, nil}, {time.Minute, []int{0, 1}}, {time.Hour, []int{0, 1, 2}}} {
		loop.Do(func() {
			if l.sweep(first.Add(step.after)); !slices.Equal(forgotten, step.want) {
				t.Errorf("after %s: %v, want %v", step.after, forgotten, step.want)
			}
		})
	}
}

func TestLingerersAreSweptUnasked(t *testing.T) {
	loop := NewLoop(nil, slog.New(slog.DiscardHandler))
	defer loop.Close()
	l, forgotten := lingerQueue{loop: loop}, make(chan struct{})
	for range 2 { // an emptied queue starts again
		loop.Do(func() { l.add(func() { forgotten <- struct{}{} }) })
		select {
		case <-forgotten:
		case <-time.After(time.Minute):
			t.Fatal("it was never swept")
		}
	}
}
