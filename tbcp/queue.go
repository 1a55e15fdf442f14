package tbcp

import "math"

// QueueRequest asks for the client's place in the queue. It has no body.
type QueueRequest struct{}

// Type implements Message.
func (QueueRequest) Type() Type { return TypeQueueRequest }

func (QueueRequest) write(*writer) {}

// QueueResponse gives the client's place in the queue.
//
//	| priority(1) | position(2) | zero(1) |
type QueueResponse struct {
	Priority Priority // PriorityNone when not queued
	Position uint16   // 0 is not queued and 65535 unavailable
}

// Type implements Message.
func (QueueResponse) Type() Type { return TypeQueueResponse }

func (m QueueResponse) write(w *writer) {
	w.outOfRange = m.Priority > math.MaxUint8
	w.uint8(uint8(m.Priority))
	w.uint16(m.Position)
}

func readQueueResponse(r *reader) QueueResponse {
	return QueueResponse{Priority: Priority(r.uint8()), Position: r.uint16()}
}
