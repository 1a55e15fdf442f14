package logging

import (
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pocedge/pocedge/internal/config"
)

// stalled is an output that takes nothing until its gate is closed.
type stalled struct {
	gate  chan struct{}
	lines []string
}

func (s *stalled) Write(line []byte) (int, error) {
	<-s.gate
	s.lines = append(s.lines, string(line))
	return len(line), nil
}

func TestAStalledOutputHoldsUpNobodyAndItsLossIsTold(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const length, lost = 1024, 7
		const kept = 1 + maxQueued/length // one is being written
		out := &stalled{gate: make(chan struct{})}
		q := NewQueue(out, config.Log{Format: config.LogJSON})
		for i := range kept + lost {
			fmt.Fprintf(q, "%*d", length, i) // which reuses its buffer, as slog does
			synctest.Wait()
		}
		began := time.Now()
		if q.Flush(); time.Since(began) != flushTimeout || q.Lost() != lost {
			t.Errorf("%d lines are lost, and a flush took %s", q.Lost(), time.Since(began))
		}

		close(out.gate)
		synctest.Wait()
		fmt.Fprint(q, "later")
		if q.Flush(); len(out.lines) != kept+2 {
			t.Fatalf("%d lines came out; want %d", len(out.lines), kept+2)
		}
		for i, line := range out.lines[:kept] {
			if line = strings.TrimSpace(line); line != fmt.Sprint(i) {
				t.Fatalf("line %d is %s", i, line)
			}
		}
		if rest := strings.Join(out.lines[kept:], ""); !strings.HasSuffix(rest, `lost, since the output did not take them","lines":7}`+"\nlater") {
			t.Errorf("the log ends with %s", rest)
		}
	})
}

func TestALineThatTheOutputRefusesIsCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reader, writer := io.Pipe()
		reader.Close()
		q := NewQueue(writer, config.Log{})
		fmt.Fprint(q, "unheard")
		if q.Flush(); q.Lost() != 1 {
			t.Errorf("%d lines are lost", q.Lost())
		}
	})
}
