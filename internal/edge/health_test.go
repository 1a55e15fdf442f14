package edge

import (
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pocedge/pocedge/sip"
)

func TestAStuckLoopFailsThoseWhoWaitAndNeverDoesTheirWork(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e, gate := &Edge{loop: sip.NewLoop(nil, slog.New(slog.DiscardHandler))}, make(chan struct{})
		defer e.loop.Close()
		e.loop.Post(func() { <-gate })
		time.Sleep(stuckAfter)
		check(t, e.Alive())

		for _, want := range []time.Duration{stuckPoll, 0} { // one who asked in time, and one who came late
			asked := time.Now()
			err := e.do(func() { t.Error("work that had been refused was done") })
			if err == nil || !strings.Contains(err.Error(), "stuck: one event has been running for 5s") || time.Since(asked) != want {
				t.Errorf("got %v after %s", err, time.Since(asked))
			}
		}
		if _, err := e.Status(); err == nil {
			t.Error("a stuck edge gave its status")
		}
		close(gate)
		synctest.Wait()
		check(t, e.Alive())
		done := false
		e.loop.Post(func() { time.Sleep(stuckAfter / 2) })
		check(t, e.do(func() { time.Sleep(2 * stuckAfter); done = true }))
		equal(t, "work that had to wait, and once begun took long, is done", done, true)
	})
}
