// Package leg is the machine for one side of a call: a SIP dialog with its
// offers and answers, its session timer and its reliable provisional responses.
//
// The machine does no I/O. Each method is an event. What must then happen on
// the network is added to the Step as effects, for the caller to carry out in
// order. What the leg's owner must decide or know is returned as notices.
// Afterwards the caller arms one timer for Deadline, and calls Expire when it
// fires. The machine asks for one thing only, its Ports, since no SDP can be
// written without them.
//
// A leg has a State, which is its dialog's:
//
//	         Accept, Confirm               BYE, Release
//	Early ─────────────────────▶ Confirmed ─────────────▶ Terminated
//	  └──────────────────────────────────────────────────────▲
//	                       CANCEL, Release
//
// It also has a Negotiation, which says what the open INVITE or UPDATE waits for:
//
//	           INVITE, UPDATE             Accept           ACK
//	Stable ─────────────────▶ Answering ────────▶ Accepted ────▶ Stable
//	   │                          │ AcceptWithOffer               ▲
//	   │                          └───────────────▶ OfferIn2xx ───┤ ACK
//	   │ Reoffer, a refresh                                       │
//	   ├────────────────────▶ Offering ───────────────────────────┤ final response
//	   │ Invite                          Confirm                  │
//	   └────────────────────▶ Inviting ──────────▶ HoldingAck ────┘ SendAck
package leg
