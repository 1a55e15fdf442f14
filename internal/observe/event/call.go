package event

import (
	"time"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// CallBegan is a new call. What names the call before this or CallRestored is left out of its history.
type CallBegan struct {
	Call    string
	At      time.Time
	Side    proxy.Side // that Request came from
	Request *sip.Request
}

// CallRestored is a call that an earlier process began.
type CallRestored struct{ Call string }

// LegBound is a leg's dialog and ports. It is told whenever either is new, when
// the leg joins a call, and when a trace of its user starts.
type LegBound struct {
	User   sip.URI
	Call   string // empty outside a call
	Side   proxy.Side
	CallID string     // the dialog's; empty until it has one
	Media  *proxy.Leg // nil until it has ports
}

// CallEnded is a call's final figures.
type CallEnded struct {
	Call api.Call
	// Shutdown says that it ended only because the edge stopped, as all calls do without a store.
	Shutdown bool
}

// CallForgotten is an ended call that operators can no longer ask for.
type CallForgotten struct{ Call string }
