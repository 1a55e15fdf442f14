package leg

import "github.com/pocedge/pocedge/sip"

// Notice is what a leg tells its owner.
type Notice interface{ notice() }

// The notices.
type (
	// Lost says that the leg has ended without being released. Refusal, if set, is for whoever still waits for an answer.
	Lost struct {
		Cause   string
		Refusal error
	}
	// Acknowledged says that the 2xx to the first INVITE has had its ACK.
	Acknowledged struct{}
	// Application is a request that means nothing to the dialog, such as REFER or INFO. Early is nil in the confirmed dialog.
	Application struct {
		In    *Inbound
		Early *EarlyDialog
	}

	// Offered is the peer's new offer. The owner calls Answer and AcceptOffer, or RefuseOffer, now or later.
	Offered struct {
		In    *Inbound
		Offer *sip.Description
	}
	// Withdrawn says that the peer has cancelled that offer.
	Withdrawn struct{ Reason sip.Headers }
	// Renegotiated says that the peer has answered an offer of the edge's.
	// Held says that an answer in an ACK has held or resumed the call.
	Renegotiated struct{ Held bool }
	// Responded is a response to Reoffer: any provisional ones, and then one final.
	Responded struct{ Response *sip.Response }

	// OfferedEarly is an offer in an early dialog. The owner settles the dialog's media and calls its AcceptOffer, or refuses.
	OfferedEarly struct {
		In    *Inbound
		Early *EarlyDialog
		Offer *sip.Description
	}
	// AnsweredEarly is the PRACK of a provisional response that had an offer.
	AnsweredEarly struct {
		Early *EarlyDialog
		Prack *sip.Message
	}
)

func (Lost) notice()          {}
func (Acknowledged) notice()  {}
func (Application) notice()   {}
func (Offered) notice()       {}
func (Withdrawn) notice()     {}
func (Renegotiated) notice()  {}
func (Responded) notice()     {}
func (OfferedEarly) notice()  {}
func (AnsweredEarly) notice() {}
