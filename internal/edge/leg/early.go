package leg

import (
	"slices"

	"github.com/pocedge/pocedge/internal/edge/negotiate"
	"github.com/pocedge/pocedge/sip"
)

// EarlyNegotiation says what an offer in a reliable provisional response waits for.
type EarlyNegotiation uint8

// The states of negotiation in an early dialog.
const (
	EarlyStable  EarlyNegotiation = iota // there is no such offer
	HoldingPrack                         // the fork has made one, and its PRACK waits for the answer
	OfferIn1xx                           // the edge has made one, and waits for the answer in the PRACK
)

// EarlyDialog is a dialog that a provisional response made. A leg has one for each fork, and
// its ports serve one of them at a time.
//
// The edge answers an early offer itself, from what the other leg has said so far. No exchange is
// then under way when another fork speaks up or wins.
type EarlyDialog struct {
	Leg    *Machine
	Dialog *sip.Dialog
	// Partner is the early dialog on the other leg of a call on demand, or nil.
	Partner *EarlyDialog

	Negotiation EarlyNegotiation
	// Offer is the one in a response, whichever end made it.
	Offer *sip.Description
	// Agreed is the dialog's latest offer and answer. A fork's is nil until it has more to remember than its response.
	Agreed *Exchange

	// These are of a fork, which is a dialog that the edge's INVITE made.
	invited   *sip.Description // the offer in that INVITE, or nil
	described *sip.Message     // the latest response with SDP
	latest    rack

	// reliable is of a dialog that the peer's INVITE made.
	reliable reliableResponses
}

// Exchange is an offer and its answer.
type Exchange struct{ Ours, Theirs sip.Description }

// IsFork reports whether the edge sent the dialog's INVITE.
func (e *EarlyDialog) IsFork() bool { return e.Leg.Role == UAC }

// EarlyDialogs returns the leg's early dialogs, oldest first.
func (l *Machine) EarlyDialogs() []*EarlyDialog { return l.early }

func (l *Machine) addEarly(e *EarlyDialog) *EarlyDialog {
	e.Leg, l.early = l, append(l.early, e)
	l.emit(Listen{Leg: l, Dialog: e.Dialog.ID()})
	return e
}

func (l *Machine) findEarly(id sip.DialogID) *EarlyDialog {
	if i := slices.IndexFunc(l.early, func(e *EarlyDialog) bool { return e.Dialog.ID() == id }); i >= 0 {
		return l.early[i]
	}
	return nil
}

func (e *EarlyDialog) end() {
	l := e.Leg
	l.early = slices.DeleteFunc(l.early, func(o *EarlyDialog) bool { return o == e })
	l.emit(Forget{Leg: l, Dialog: e.Dialog.ID()})
	e.Unpair()
}

// Unpair leaves a dialog and its partner on their own. The caller's one has nothing more to say then.
func (e *EarlyDialog) Unpair() {
	for _, one := range []*EarlyDialog{e, e.Partner} {
		if one != nil {
			one.Partner = nil
			one.reliable.stop()
		}
	}
}

// EndEarly ends the leg's early dialogs, but for one that may be nil.
func (l *Machine) EndEarly(kept *EarlyDialog) {
	for _, e := range slices.Clone(l.early) {
		if e != kept {
			e.end()
		}
	}
}

// Keep notes that the leg's offer and answer are this dialog's.
func (e *EarlyDialog) Keep() { e.Agreed = &Exchange{e.Leg.Ours, e.Leg.Theirs} }

// Engage makes the leg's ports serve this dialog.
func (e *EarlyDialog) Engage() error {
	if e.Agreed != nil {
		return e.Leg.agree(&e.Agreed.Ours, &e.Agreed.Theirs)
	}
	return e.Leg.TakeAnswer(e.invited, e.described)
}

// takeBye ends the leg, unless its caller is only done with one fork.
func (e *EarlyDialog) takeBye(r *sip.Request) []Notice {
	another := func(o *EarlyDialog) bool { return o != e && o.Partner != nil }
	switch fork := e.Partner; {
	case e.IsFork(): // a callee may not send it, and its final response will tell
	case !slices.ContainsFunc(e.Leg.early, another):
		return e.Leg.peerLeft(r.Headers)
	case fork != nil:
		fork.Leg.Send(byeIn(fork.Dialog, CrossingReason(r.Headers)), nil)
		fork.end()
	}
	e.end()
	return nil
}

// errPending refuses an offer while the INVITE's own exchange is open (RFC 3311 5.2).
func (e *EarlyDialog) errPending() error {
	if e.IsFork() || e.Negotiation == OfferIn1xx {
		return ErrGlare
	}
	return offerPending()
}

func (e *EarlyDialog) takeReoffer(in *Inbound) ([]Notice, error) {
	if in.Request.Method == sip.Invite {
		return nil, e.errPending()
	}
	if _, err := acceptTimer(in.Request, 0); err != nil { // though the timer starts only with the INVITE's 2xx
		return nil, err
	}
	return e.takeOffer(in)
}

// takeOffer takes an UPDATE or a PRACK, which may have one.
func (e *EarlyDialog) takeOffer(in *Inbound) ([]Notice, error) {
	offer, err := negotiate.OfferIn(&in.Request.Message)
	switch answered := e.Agreed != nil || e.invited != nil && e.described != nil; {
	case err != nil:
		return nil, err
	case offer == nil:
		e.accept(in, sip.NewResponse(sip.StatusOK))
		return nil, nil
	case !answered:
		return nil, e.errPending()
	}
	return []Notice{OfferedEarly{In: in, Early: e, Offer: offer}}, nil
}

// AcceptOffer sends the 200 to the request of OfferedEarly, with what the dialog has agreed.
func (e *EarlyDialog) AcceptOffer(in *Inbound) {
	res := sip.NewResponse(sip.StatusOK)
	res.SetBody(e.Leg.Placed(&e.Agreed.Ours).Part())
	e.accept(in, res)
}

func (e *EarlyDialog) accept(in *Inbound, res *sip.Response) {
	if r := in.Request; r.Method == sip.Update {
		res.Contact = e.Leg.Dialog.Contact
		e.Dialog.Retarget(&r.Message)
	}
	e.Leg.Respond(in, res)
}
