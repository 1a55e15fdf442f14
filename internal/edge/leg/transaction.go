package leg

import (
	"net/netip"
	"time"

	"github.com/pocedge/pocedge/sip"
)

// Inbound is a request that came.
type Inbound struct {
	Request *sip.Request
	// Dialog is the one that accepting a request outside any would make, but for its Contact. NoDialog says why it can make none.
	Dialog   sip.Dialog
	NoDialog error
	// Origin is the address of the device behind a first INVITE, or invalid.
	Origin netip.Addr
	// Queued is when the request began to wait for its turn, or zero if it did not wait.
	Queued time.Time
	// Tx is for whoever carries out the effects. No machine touches it.
	Tx *sip.ServerTx

	answered bool
}

// Answered reports whether the request has had its final response.
func (in *Inbound) Answered() bool { return in.answered }

// Precedes reports whether the request was waiting for its turn before a time.
func (in *Inbound) Precedes(t time.Time) bool { return !in.Queued.IsZero() && in.Queued.Before(t) }

// NewDialog returns the dialog that accepting the request makes. The error is a Refusal.
func (in *Inbound) NewDialog(contact sip.Contact) (sip.Dialog, error) {
	dialog := in.Dialog
	dialog.Contact = contact
	return dialog, in.NoDialog
}

// Outbound is a request that was sent.
type Outbound struct {
	// Requester takes the responses, unless the request is the leg's own.
	Requester Requester
	// Tx is for whoever carries out the effects. No machine touches it.
	Tx *sip.ClientTx

	method sip.Method
}

// Requester is the part of a machine that waits for the responses to a request.
type Requester interface {
	// Response takes one. dialog is the one that a response to a first INVITE makes, or nil.
	Response(res *sip.Response, dialog *sip.Dialog)
}

// Send sends a request on the leg's side. requester may be nil.
func (l *Machine) Send(r *sip.Request, requester Requester) {
	send := Send{Leg: l, Request: r}
	if requester != nil {
		send.Out = &Outbound{Requester: requester, method: r.Method}
	}
	l.emit(send)
}

// send sends a request whose responses are events of the leg.
func (l *Machine) send(r *sip.Request) *Outbound {
	out := &Outbound{method: r.Method}
	l.emit(Send{Leg: l, Request: r, Out: out})
	return out
}

// Respond sends a final response other than the 2xx to an INVITE, unless the request has had one.
func (l *Machine) Respond(in *Inbound, res *sip.Response) {
	if !in.answered {
		in.answered = true
		l.emit(Respond{In: in, Response: res})
	}
}

func (l *Machine) refuse(in *Inbound, err error) {
	in.answered = true
	l.emit(Refuse{Leg: l, In: in, Err: err})
}
