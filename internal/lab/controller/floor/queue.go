package floor

import (
	"math"
	"slices"

	"github.com/pocedge/pocedge/tbcp"
)

// Request is a place in the queue.
type Request struct {
	Client   ID
	Priority tbcp.Priority
	Time     tbcp.Timestamp // zero if it has none
	Reported int            // the position that the client was last told
}

// goesBefore orders by priority, then by timestamp where both have one.
func (r Request) goesBefore(other Request) bool {
	if r.Priority != other.Priority {
		return r.Priority > other.Priority
	}
	return r.Time != 0 && other.Time != 0 && r.Time.Before(other.Time)
}

// enqueue is item 5 of 6.4.5.3.3. A second request replaces the first, but a
// mere repeat, sent because our answer was lost, keeps its place.
func (f *Floor) enqueue(c *Client, r Request) {
	if at := f.position(c); at == 0 || f.Queue[at-1].Priority != r.Priority || f.Queue[at-1].Time != r.Time {
		f.withdraw(c)
		place := slices.IndexFunc(f.Queue, r.goesBefore)
		if place < 0 {
			place = len(f.Queue)
		}
		f.Queue = slices.Insert(f.Queue, place, r)
	}
	f.sendPosition(c)
}

func (f *Floor) withdraw(c *Client) {
	f.Queue = slices.DeleteFunc(f.Queue, func(r Request) bool { return r.Client == c.ID })
}

// position counts from 1, and is 0 for a client that is not queued.
func (f *Floor) position(c *Client) int {
	return 1 + slices.IndexFunc(f.Queue, func(r Request) bool { return r.Client == c.ID })
}

func (f *Floor) sendPosition(c *Client) {
	var response tbcp.QueueResponse
	if at := f.position(c); at > 0 {
		f.Queue[at-1].Reported = at
		response = tbcp.QueueResponse{Priority: f.Queue[at-1].Priority, Position: uint16(min(at, math.MaxUint16))}
	}
	if c.Queuing {
		f.send(c, response)
	}
}

// reportPositions tells those who have moved in the queue.
func (f *Floor) reportPositions() {
	for i, r := range f.Queue {
		if r.Reported != i+1 {
			f.sendPosition(f.client(r.Client))
		}
	}
}

func (f *Floor) mayPreempt(priority tbcp.Priority) bool {
	return priority == tbcp.PriorityPreemptive && f.Burst.Priority != priority &&
		(len(f.Queue) == 0 || f.Queue[0].Priority != priority)
}

// preempt is 6.4.4.3.6. The client waits at the head of the queue through the
// talker's grace, so that two never have permission together.
func (f *Floor) preempt(c *Client, r Request) {
	f.enqueue(c, r)
	f.interrupt(tbcp.RevokePreempted)
}
