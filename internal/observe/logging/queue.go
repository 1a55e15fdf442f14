package logging

import (
	"bytes"
	"io"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pocedge/pocedge/internal/config"
)

const (
	maxQueued    = 1 << 20 // bytes
	flushTimeout = 2 * time.Second
)

// Queue stands between a logger and its output, so that a stalled pipe or journal holds up nobody who logs.
type Queue struct {
	out    io.Writer
	direct *slog.Logger // bypasses the queue, to tell of what it lost
	lost   atomic.Uint64

	mu      sync.Mutex
	lines   [][]byte
	size    int
	missed  int           // lines that came after those queued, and found no room
	writing chan struct{} // closed when the writing goroutine ends; nil without one
}

// NewQueue returns a queue for the lines of a logger with that configuration.
func NewQueue(out io.Writer, c config.Log) *Queue {
	c.Level = slog.LevelWarn
	return &Queue{out: out, direct: New(out, c)}
}

// Write takes one line, and never waits or fails.
func (q *Queue) Write(line []byte) (int, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.missed > 0 || q.size >= maxQueued {
		q.missed++
		q.lost.Add(1)
	} else {
		q.lines, q.size = append(q.lines, bytes.Clone(line)), q.size+len(line)
	}
	if q.writing == nil {
		q.writing = make(chan struct{})
		go q.drain()
	}
	return len(line), nil
}

func (q *Queue) drain() {
	for {
		q.mu.Lock()
		lines, missed := q.lines, q.missed
		if q.lines, q.size, q.missed = nil, 0, 0; len(lines) == 0 {
			close(q.writing)
			q.writing = nil
			q.mu.Unlock()
			return
		}
		q.mu.Unlock()
		for _, line := range lines { // one by one, since a pipe keeps only small writes whole
			if _, err := q.out.Write(line); err != nil {
				q.lost.Add(1)
			}
		}
		if missed > 0 {
			q.direct.Warn("log lines were lost, since the output did not take them", "lines", missed)
		}
	}
}

// Lost returns how many lines have not reached the output.
func (q *Queue) Lost() uint64 { return q.lost.Load() }

// Flush waits until the queued lines are written, but not for long.
func (q *Queue) Flush() {
	q.mu.Lock()
	writing := q.writing
	q.mu.Unlock()
	if writing != nil {
		select {
		case <-writing:
		case <-time.After(flushTimeout):
		}
	}
}
