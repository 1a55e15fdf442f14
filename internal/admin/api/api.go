// Package api is the /v1 API as Go sees it: its documents, and a client.
// docs/api.md describes every field.
package api

import (
	"net/netip"
	"time"
)

// EdgeState is how far an edge is from taking calls.
type EdgeState string

// The states of an edge.
const (
	Serving  EdgeState = "serving"
	Draining EdgeState = "draining"
	Drained  EdgeState = "drained"
	Standby  EdgeState = "standby"
)

// Status is the edge at a glance.
type Status struct {
	Node               string            `json:"node"`
	Version            string            `json:"version"`
	State              EdgeState         `json:"state"`
	Ready              bool              `json:"ready"`
	Reason             string            `json:"reason,omitempty"`
	Loading            bool              `json:"loading,omitempty"` // stored sessions are still being read, and are not all counted yet
	Started            time.Time         `json:"started,omitzero"`
	Sessions           SessionCounts     `json:"sessions"`
	Calls              CallCounts        `json:"calls"`
	Registrations      int               `json:"registrations"`
	Packets            Packets           `json:"packets"`
	Drops              map[string]uint64 `json:"drops"`
	Punts              map[string]uint64 `json:"punts"`
	Fastpath           []Interface       `json:"fastpath"`
	KernelFlows        int               `json:"kernel_flows"`
	KernelMissingFlows int               `json:"kernel_missing_flows"`
	Controllers        []Controller      `json:"controllers"`
	Proxies            []Proxy           `json:"proxies,omitempty"`
}

// NewStatus returns a status with nothing counted, and no list or map that would be null.
func NewStatus(state EdgeState) Status {
	return Status{State: state, Drops: map[string]uint64{}, Punts: map[string]uint64{}, Fastpath: []Interface{}, Controllers: []Controller{}}
}

// SessionCounts are sessions by state.
type SessionCounts struct {
	Total     int `json:"total"`
	NotInUse  int `json:"not_in_use"`
	InUse     int `json:"in_use"`
	Releasing int `json:"releasing"`
}

// CallCounts are calls by state. Talking is a part of Connected.
type CallCounts struct {
	Total     int `json:"total"`
	Setup     int `json:"setup"`
	Connected int `json:"connected"`
	Talking   int `json:"talking"`
}

// Packets are relayed packets by path.
type Packets struct {
	Kernel uint64 `json:"kernel"`
	User   uint64 `json:"user"`
}

// Interface is the forwarding mode that a media interface got.
type Interface struct {
	Interface string `json:"interface"`
	Mode      string `json:"mode"`
	Reason    string `json:"reason"`
}

// Health is how a controlling server last answered.
type Health string

// The states of health.
const (
	Unknown Health = "unknown"
	Up      Health = "up"
	Down    Health = "down"
)

// Server is one address of a configured URI.
type Server struct {
	URI     string         `json:"uri"`
	Target  string         `json:"target,omitempty"`
	Address netip.AddrPort `json:"address,omitzero"`
	Health  Health         `json:"health"`
	Since   time.Time      `json:"since,omitzero"`
}

// Controller is a controlling server.
type Controller struct {
	Server
	Domain string `json:"domain"`
}

// Proxy is a side's outbound proxy.
type Proxy struct {
	Server
	Side string `json:"side"`
}

// History is the latest samples, oldest first.
type History struct {
	Samples []Sample `json:"samples"`
}

// Sample is one second of an edge's life.
type Sample struct {
	Time       time.Time          `json:"time"`
	KernelRate float64            `json:"kernel_rate"`
	UserRate   float64            `json:"user_rate"`
	DropRates  map[string]float64 `json:"drop_rates"`
	Sessions   int                `json:"sessions"`
	Calls      int                `json:"calls"`
}

// Error is the body of a refusal, and an error that carries its HTTP status.
type Error struct {
	Status  int    `json:"-"`
	Message string `json:"error"`
}

func (e *Error) Error() string { return e.Message }
