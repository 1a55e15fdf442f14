package tbcp

import (
	"encoding/binary"
	"time"
)

// Request asks for the floor.
//
//	| 102 | 2 | priority(2) |      optional
//	| 103 | 8 | NTP time(8) |      optional
type Request struct {
	Priority Priority  // PriorityNone leaves the item out
	Time     Timestamp // when the user pressed; zero leaves the item out
}

// Type implements Message.
func (Request) Type() Type { return TypeRequest }

func (m Request) write(w *writer) {
	if m.Priority != PriorityNone {
		w.numberItem(itemPriority, uint16(m.Priority))
	}
	if m.Time != 0 {
		w.body = binary.BigEndian.AppendUint64(append(w.body, byte(itemRequestTime), 8), uint64(m.Time))
	}
}

func readRequest(r *reader) (m Request) {
	for code, value := range r.items() {
		switch code {
		case itemPriority:
			m.Priority = Priority(r.number(value, 2))
		case itemRequestTime:
			m.Time = Timestamp(r.number(value, 8))
		}
	}
	return m
}

// Priority ranks requests for the floor.
type Priority uint16

// The priorities. As a participant's ceiling, PriorityNone means listen only.
const (
	PriorityNone Priority = iota
	PriorityNormal
	PriorityHigh
	PriorityPreemptive
)

var priorityNames = map[Priority]string{
	PriorityNone: "none", PriorityNormal: "normal", PriorityHigh: "high", PriorityPreemptive: "pre-emptive",
}

func (p Priority) String() string { return name(priorityNames, p, "priority") }

// Timestamp is a 64-bit NTP time.
type Timestamp uint64

// NewTimestamp returns t as NTP time.
func NewTimestamp(t time.Time) Timestamp {
	const secondsFrom1900To1970 = 2208988800
	return Timestamp(t.Unix()+secondsFrom1900To1970)<<32 | Timestamp(t.Nanosecond())<<32/Timestamp(time.Second)
}

// Before reports whether t is earlier than u, also across the wrap of 2036.
func (t Timestamp) Before(u Timestamp) bool { return int64(t-u) < 0 }
