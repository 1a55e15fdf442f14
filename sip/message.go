package sip

import (
	"cmp"
	"net/netip"
	"strconv"
)

// Method is a request's method.
type Method string

// The methods that push-to-talk uses.
const (
	Invite    Method = "INVITE"
	Ack       Method = "ACK"
	Cancel    Method = "CANCEL"
	Bye       Method = "BYE"
	Options   Method = "OPTIONS"
	Register  Method = "REGISTER"
	Refer     Method = "REFER"
	Subscribe Method = "SUBSCRIBE"
	Notify    Method = "NOTIFY"
	Publish   Method = "PUBLISH"
	Update    Method = "UPDATE"
	Info      Method = "INFO"
	Prack     Method = "PRACK"
	Text      Method = "MESSAGE"
)

// Message is what requests and responses share. A response that is to be sent
// needs only Headers, Body and Contact; its transaction supplies the rest.
type Message struct {
	Method   Method // of a response, the one in CSeq
	From, To Address
	CallID   string
	CSeq     uint32
	// Headers are all the others but Via and Content-Length.
	Headers Headers
	Body    []byte
	// Contact, on a message to be sent, adds a Contact that names this agent.
	Contact Contact
	// Flow is the way that a message came, or that a request is to go.
	Flow Flow

	vias       []via
	isResponse bool // that was received
}

// Contact is the part of an agent's own Contact that does not depend on the
// address that the message leaves from.
type Contact struct {
	User      string // a token; empty for no Contact
	URIParams Params
	Params    Params
}

// Request is a SIP request.
type Request struct {
	Message
	URI URI
	// Pinned says that Flow is the only way to the peer, as it is behind NAT.
	// A dialog that the request makes inherits it.
	Pinned bool

	routed bool // Flow is only a hint: Route or URI names the next hop
	strict bool // URI names the next hop even though there is a Route
	// earlier are the Vias of a request that is being forwarded.
	earlier []via
}

// NewRequest starts a request outside any dialog, to be sent over flow.
func NewRequest(method Method, uri URI, from, to Address, flow Flow) *Request {
	from.Params = from.Params.With("tag", NewToken())
	return &Request{URI: uri, Message: Message{Method: method, From: from, To: to, CallID: NewToken(), CSeq: 1, Flow: flow}}
}

// InDialog reports whether the request claims to belong to a dialog.
func (r *Request) InDialog() bool { return r.To.Tag() != "" }

// MaxForwards returns how many more hops the request may take.
func (r *Request) MaxForwards() int {
	hops, err := strconv.ParseUint(r.Headers.Get("Max-Forwards"), 10, 8)
	if err != nil {
		return defaultMaxForwards
	}
	return int(hops)
}

// Direct reports whether a received request passed no proxy.
func (r *Request) Direct() bool { return len(r.vias) == 1 }

// BehindNAT reports whether a received request came straight from a peer that
// does not know its own public address.
func (r *Request) BehindNAT() bool {
	if !r.Direct() {
		return false
	}
	source := r.Flow.Remote.Addr().String()
	contact, ok := r.Headers.Address("Contact")
	return r.vias[0].host != source || ok && contact.URI.Host() != source
}

// Origin returns the address from which a received request was first sent: its
// source, or what the first proxy saw. It is invalid if the proxy did not say.
func (r *Request) Origin() netip.Addr {
	if r.Direct() {
		return r.Flow.Remote.Addr()
	}
	return r.vias[len(r.vias)-1].source()
}

// originAddr returns the address of whoever wrote a received message, as far as the message shows it.
func (m *Message) originAddr() netip.Addr {
	var shown netip.Addr
	if contact, ok := m.Headers.Address("Contact"); ok && m.isResponse { // its Vias are ours
		shown, _ = netip.ParseAddr(contact.URI.Host())
	} else if len(m.vias) > 1 {
		shown = m.vias[len(m.vias)-1].source()
	}
	return cmp.Or(shown.Unmap(), m.Flow.Remote.Addr())
}

// Response is a SIP response. A transaction that times out or cannot send makes
// up a 408 or a 503, which has a zero Flow.
type Response struct {
	Message
	Status Status
	Reason string // the usual phrase if empty
}

// NewResponse starts a response for ServerTx.
func NewResponse(status Status, headers ...Header) *Response {
	return &Response{Status: status, Message: Message{Headers: headers}}
}

// Private reports whether the sender asked to stay unnamed (RFC 3323, RFC 3325).
func (m *Message) Private() bool {
	for _, value := range m.Headers.List("Privacy") {
		if asked := Params(value); asked.Has("id") || asked.Has("user") || asked.Has("header") {
			return true
		}
	}
	return false
}

// Asserted returns the identity in P-Asserted-Identity, a SIP URI before a tel
// URI, or else the one in From. It is only as true as the sender is trusted.
func (m *Message) Asserted() Address {
	asserted, _ := m.Headers.Addresses("P-Asserted-Identity")
	for _, address := range asserted {
		if address.URI.IsSIP() {
			return address.Bare()
		}
	}
	return append(asserted, m.From)[0].Bare()
}
