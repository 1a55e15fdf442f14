package event

import (
	"net/netip"
	"time"

	"github.com/pocedge/pocedge/presession"
	"github.com/pocedge/pocedge/sip"
)

// SessionOpened is a new pre-established session.
type SessionOpened struct {
	User   sip.URI
	Source netip.AddrPort
}

// SessionEnded is the end of a pre-established session.
type SessionEnded struct {
	User  sip.URI
	Cause string
}

// ConnectSent is the first Connect of a call that a handset asked for.
type ConnectSent struct {
	Delay time.Duration // since the REFER
}

// TimerRepeated is a Connect that T15 sent again, or a Disconnect that T16 did.
type TimerRepeated struct {
	State presession.State // in which the timer ran
}

// TimerGaveUp is a Connect or Disconnect that was never acknowledged.
type TimerGaveUp struct {
	State presession.State // in which the timer ran
}
