package api

import (
	"net/netip"
	"time"
)

// LadderHead is how many of a ladder's events come before any that were omitted.
const LadderHead = 16

// Kind is a sort of event.
type Kind string

// The kinds of event. Burst and Media occur only in a trace.
const (
	SIP   Kind = "sip"
	Floor Kind = "floor"
	Burst Kind = "burst"
	Media Kind = "media"
	Note  Kind = "note"
)

// Place is a lifeline of a ladder.
type Place string

// The places.
const (
	Access Place = "access"
	Edge   Place = "edge"
	Core   Place = "core"
)

// Event is a rung of a ladder. The fields after Label belong to traces.
type Event struct {
	Time  time.Time `json:"time"`
	Kind  Kind      `json:"kind"`
	From  Place     `json:"from"`
	To    Place     `json:"to"`
	Label string    `json:"label"`

	Source      netip.AddrPort `json:"source,omitzero"`
	Destination netip.AddrPort `json:"destination,omitzero"`
	Transport   string         `json:"transport,omitempty"`
	Data        []byte         `json:"data,omitempty"`
	Length      int            `json:"length,omitempty"`
	Kernel      bool           `json:"kernel,omitempty"`
	Packets     int            `json:"packets,omitempty"`
	Lost        uint64         `json:"lost,omitempty"`
}

// NewNote returns an event that is no message.
func NewNote(at time.Time, label string) Event {
	return Event{Time: at.UTC(), Kind: Note, From: Edge, To: Edge, Label: label}
}
