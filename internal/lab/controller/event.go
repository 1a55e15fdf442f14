package controller

import (
	"fmt"
	"net/netip"

	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// Datagram is something that the controller sent or received.
type Datagram struct {
	Kind     Protocol
	From, To netip.AddrPort
	Sent     bool
	Data     []byte
}

// Protocol is what a datagram carries.
type Protocol string

// The protocols.
const (
	SIP   Protocol = "SIP"
	Floor Protocol = "TBCP"
	RTP   Protocol = "RTP"
	RTCP  Protocol = "RTCP"
)

// Event is a step in a call.
type Event struct {
	Kind EventKind
	Call string  // the user part of the session identity
	User sip.URI // for CallStarted and CallEnded, what was called
	// Medium and Message belong to FloorSent and FloorReceived.
	Medium  MediumID
	Message tbcp.Message
}

// EventKind says what happened.
type EventKind string

// The kinds of event.
const (
	CallStarted   EventKind = "call started"
	Invited       EventKind = "invited"
	Joined        EventKind = "joined"
	Left          EventKind = "left"
	CallEnded     EventKind = "call ended"
	FloorSent     EventKind = "floor sent"
	FloorReceived EventKind = "floor received"
)

func (c *Controller) report(e Event) {
	if e.Message == nil {
		c.config.Log.Info(string(e.Kind), "call", e.Call, "uri", e.User)
	} else if c.config.LogFloor {
		c.config.Log.Info(string(e.Kind), "call", e.Call, "uri", e.User, "medium", e.Medium,
			"message", fmt.Sprintf("%v%+v", e.Message.Type(), e.Message))
	}
	if c.config.Observe != nil {
		c.config.Observe(e)
	}
}

func (c *Controller) tap(kind Protocol, local, remote netip.AddrPort, sent bool, data []byte) {
	if c.config.Tap == nil {
		return
	}
	if sent {
		c.config.Tap(Datagram{kind, local, remote, true, data})
	} else {
		c.config.Tap(Datagram{kind, remote, local, false, data})
	}
}

// DropReason says why a datagram went nowhere. The floor's and sip's reasons are among them.
type DropReason string

const (
	dropStranger  DropReason = "stranger"
	dropMalformed DropReason = "malformed"
	dropCodec     DropReason = "codec not agreed"
	dropUnsent    DropReason = "unsent"
)

func (c *Controller) drop(reason DropReason, datagrams int) {
	c.dropsMu.Lock()
	defer c.dropsMu.Unlock()
	c.drops[reason] += datagrams
}
