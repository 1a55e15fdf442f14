package event

import (
	"net/netip"
	"time"

	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/tbcp"
)

// Way is how a floor message passed between the edge and a side.
type Way uint8

// The ways of a floor message.
const (
	Received Way = iota // from the side, and no further
	Sent                // by the edge itself, to the side
	Relayed             // from the side to the other
)

// Floor is a floor message of a call.
type Floor struct {
	Call    string
	Way     Way
	Side    proxy.Side
	Message tbcp.Message
}

// Granted is the floor given to a handset that asked for it and was not queued.
type Granted struct {
	Delay time.Duration // since its Request
}

// BurstBegan is a new talker.
type BurstBegan struct {
	Side proxy.Side // the talker's
}

// RTCP is a datagram of a connected call. It comes on the relay's goroutines, which must not be held up.
type RTCP struct {
	From, To netip.AddrPort
	CallID   string // of its leg's dialog
	Data     []byte // valid only during the call
}

// Report is one report block of an RTCP datagram, and comes as that does.
type Report proxy.Report
