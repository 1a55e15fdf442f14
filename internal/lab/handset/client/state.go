package client

import "time"

// SessionState is a state of the pre-established session, clause 6.2.5.
type SessionState uint8

// The states. Stopped is the specification's Start-stop, once the session has ended.
const (
	NotInUse SessionState = iota
	InUse
	Stopped
)

func (s SessionState) String() string { return [...]string{"Not_in_use", "In_use", "Start-stop"}[s] }

// FloorState is a state of the floor machine, clause 6.1.1.
type FloorState uint8

// The states. Queued exists only where queuing was agreed.
const (
	NoPermission FloorState = iota
	PendingRequest
	Queued
	HasPermission
	PendingRevoke
	PendingRelease
)

func (s FloorState) String() string {
	return [...]string{
		"has no permission", "pending TB_Request", "queued", "has permission", "pending TB_Revoke", "pending TB_Release",
	}[s]
}

// Timers are the settings that the specification leaves open. T12 is not among
// them, because Revoke carries it.
type Timers struct {
	T10      time.Duration // between Releases
	Releases int           // sends in all before giving up
	T11      time.Duration // between Requests
	Requests int           // sends in all before giving up
	T13      time.Duration // silence that ends another's burst
	Settle   time.Duration // how long packets of an ended call may still arrive
}

// DefaultTimers suit a server with the usual T1: Releases stop before it fires,
// and T13 is longer.
func DefaultTimers() Timers {
	return Timers{
		T10: time.Second, Releases: 4,
		T11: time.Second, Requests: 6,
		T13: 5 * time.Second, Settle: 500 * time.Millisecond,
	}
}

func due(deadline, now time.Time) bool { return !deadline.IsZero() && !now.Before(deadline) }
