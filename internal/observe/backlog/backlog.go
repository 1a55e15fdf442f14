// Package backlog bounds in bytes what waits for a slow reader, since a peer chooses how large a message is.
package backlog

import "sync/atomic"

// Limit is the most bytes that wait for one reader.
const Limit = 8 << 20

// Bytes counts what waits. Its zero value is ready, for any goroutine.
type Bytes struct{ waiting atomic.Int64 }

// Send queues an item of a size without waiting. It reports whether there was room.
func Send[T any](b *Bytes, queue chan<- T, item T, size int) bool {
	if b.waiting.Add(int64(size)) <= Limit {
		select {
		case queue <- item:
			return true
		default:
		}
	}
	b.Taken(size)
	return false
}

// Taken makes room once the reader has an item.
func (b *Bytes) Taken(size int) { b.waiting.Add(-int64(size)) }
