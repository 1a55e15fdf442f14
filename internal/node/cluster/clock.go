package cluster

import (
	"sync"
	"time"
)

// clock follows Redis's, so that a command can say when it was sent. One that
// its sender has given up on may still be run, at any time later.
type clock struct {
	mu      sync.Mutex
	reading serial // in microseconds, from the latest reply
	at      time.Time
}

func (c *clock) set(reading serial) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.reading, c.at = reading, time.Now()
}

// now errs toward the past. It is 0 until Redis has answered.
func (c *clock) now() serial {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.reading == 0 {
		return 0
	}
	return c.reading + serial(time.Since(c.at).Microseconds())
}
