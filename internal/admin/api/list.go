package api

import (
	"net/netip"
	"time"
)

// The sizes of a page.
const (
	DefaultLimit = 100
	MaxLimit     = 1000
)

// Query picks a page of a list. Empty fields leave the choice open.
type Query struct {
	User, Search string
	State        State
	Limit        int
	Cursor       string
}

// State is the state of a session or a call.
type State string

// The states. Talking is only asked for: such calls are Connected.
const (
	NotInUse  State = "not_in_use"
	InUse     State = "in_use"
	Releasing State = "releasing"

	Setup     State = "setup"
	Connected State = "connected"
	Talking   State = "talking"
	Ended     State = "ended"
)

// The states that each list can be asked for.
var (
	SessionStates = []State{NotInUse, InUse, Releasing}
	CallStates    = []State{Setup, Connected, Talking, Ended}
)

// Sessions is a page of sessions.
type Sessions struct {
	Sessions []Session `json:"sessions"`
	Next     string    `json:"next,omitempty"`
}

// Session is a pre-established session.
type Session struct {
	ID        string         `json:"id"`
	User      string         `json:"user"`
	Name      string         `json:"name,omitempty"`
	State     State          `json:"state"`
	Call      string         `json:"call,omitempty"`
	Opened    time.Time      `json:"opened"`
	Transport string         `json:"transport"`
	Address   netip.AddrPort `json:"address"`
	BehindNAT bool           `json:"behind_nat"`
}

// Calls is a page of calls.
type Calls struct {
	Calls []Call `json:"calls"`
	Next  string `json:"next,omitempty"`
}

// Direction says who began a call.
type Direction string

// The directions, as the user sees them.
const (
	Outgoing Direction = "outgoing"
	Incoming Direction = "incoming"
)

// Call is one PoC session through the edge.
type Call struct {
	ID         string         `json:"id"`
	User       string         `json:"user"`
	State      State          `json:"state"`
	Direction  Direction      `json:"direction"`
	Type       string         `json:"type"`
	Peer       string         `json:"peer,omitempty"`
	Recipients []string       `json:"recipients,omitempty"`
	Group      string         `json:"group,omitempty"`
	Identity   string         `json:"identity,omitempty"`
	Session    string         `json:"session,omitempty"`
	Controller netip.AddrPort `json:"controller,omitzero"`
	CoreCallID string         `json:"core_call_id,omitempty"`
	Started    time.Time      `json:"started"`
	Connected  time.Time      `json:"connected,omitzero"`
	Ended      time.Time      `json:"ended,omitzero"`
	Duration   float64        `json:"duration"`
	Cause      string         `json:"cause,omitempty"`
	Status     int            `json:"status,omitempty"`
	Talker     *Talker        `json:"talker,omitempty"`
	ToCore     Traffic        `json:"to_core"`
	ToAccess   Traffic        `json:"to_access"`
	Restarts   int            `json:"restarts"`
}

// Talker is who has the floor.
type Talker struct {
	URI   string    `json:"uri,omitempty"`
	Name  string    `json:"name,omitempty"`
	Self  bool      `json:"self"`
	Since time.Time `json:"since"`
}

// Traffic is the speech of a call in one direction.
type Traffic struct {
	Packets  uint64  `json:"packets"`
	Bytes    uint64  `json:"bytes"`
	Bursts   int     `json:"bursts"`
	TalkTime float64 `json:"talk_time"`
}

// Ladder is a call with what has happened in it.
type Ladder struct {
	Call
	Events  []Event `json:"events"`
	Omitted int     `json:"omitted"`
}
