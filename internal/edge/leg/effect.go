package leg

import (
	"time"

	"github.com/pocedge/pocedge/sip"
)

// Effect is something that a machine wants done.
type Effect interface{ effect() }

// IsEffect makes an Effect of the struct that embeds it.
type IsEffect struct{}

func (IsEffect) effect() {}

// The effects of a leg.
type (
	// Send sends a request. Its responses are events for Out's Requester, or for the leg if it has none.
	// With a nil Out nobody wants them.
	Send struct {
		IsEffect
		Leg     *Machine
		Request *sip.Request
		Out     *Outbound
	}
	// Cancel withdraws an INVITE, with these Reason headers: at once, or if it is still open After a while.
	Cancel struct {
		IsEffect
		Out    *Outbound
		Reason sip.Headers
		After  time.Duration
	}
	// Ack confirms a 2xx. Answer is nil unless the 2xx held the offer.
	Ack struct {
		IsEffect
		Out    *Outbound
		Dialog sip.Dialog
		Answer *sip.Description
	}

	// Respond sends a response other than the 2xx to an INVITE. Tag, if set, is the early dialog's.
	Respond struct {
		IsEffect
		In       *Inbound
		Response *sip.Response
		Tag      string
	}
	// Refuse sends the response that an error deserves. Relayed says that the refusal is the other side's.
	Refuse struct {
		IsEffect
		Leg     *Machine
		In      *Inbound
		Err     error
		Relayed bool
	}
	// Accept sends the 2xx to an INVITE, and repeats it until the leg's Ack event.
	Accept struct {
		IsEffect
		Leg      *Machine
		In       *Inbound
		Response *sip.Response
		Tag      string
	}
	// Abandon stops repeating a 2xx.
	Abandon struct {
		IsEffect
		In *Inbound
	}

	// Listen has the requests of a dialog brought to the leg.
	Listen struct {
		IsEffect
		Leg    *Machine
		Dialog sip.DialogID
	}
	// Forget undoes Listen.
	Forget struct {
		IsEffect
		Leg    *Machine
		Dialog sip.DialogID
	}
	// ExpectCancel has the CANCEL of an INVITE brought to the leg.
	ExpectCancel struct {
		IsEffect
		Leg *Machine
		In  *Inbound
	}
	// ExpectPrack has a PRACK brought to an early dialog for PrackWindow, even if the dialog ends meanwhile.
	ExpectPrack struct {
		IsEffect
		Dialog *EarlyDialog
		ID     PrackID
	}

	// ClosePorts closes the leg's ports, at once or after Linger.
	ClosePorts struct {
		IsEffect
		Leg    *Machine
		Linger time.Duration
	}
)
