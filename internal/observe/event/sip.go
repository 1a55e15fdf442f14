package event

import (
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// Message is any SIP message as it is on the wire. It comes on any goroutine.
type Message struct {
	Side proxy.Side
	Flow sip.Flow
	Sent bool
	Data []byte // valid only during the call
}

// Dropped is a SIP message that was discarded. It comes on any goroutine.
type Dropped struct{ Reason sip.Drop }

// Limited is a limit that the SIP agent itself enforced. It comes on any goroutine.
type Limited struct{ Limit sip.Limit }

// Request is a request that was taken: no repeat, ACK or CANCEL.
type Request struct {
	Side   proxy.Side
	Method sip.Method
}

// Refused is a request that the edge turned down. If a limit did, Err names it, and no Limited follows.
type Refused struct {
	Side    proxy.Side
	Request *sip.Request
	Err     error
}
