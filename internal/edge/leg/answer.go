package leg

import (
	"math/rand/v2"
	"strconv"

	"github.com/pocedge/pocedge/internal/edge/negotiate"
	"github.com/pocedge/pocedge/sip"
)

// This file is the peer's re-INVITE and UPDATE.

// ErrGlare refuses an offer that has crossed one of the edge's.
var ErrGlare = sip.Refuse(sip.StatusPending, "another offer is under way")

func offerPending() error {
	return sip.Refuse(sip.StatusServerError, "the previous offer is not answered yet").With("Retry-After", strconv.Itoa(rand.IntN(10)))
}

func (l *Machine) takeReoffer(in *Inbound) ([]Notice, error) {
	r := in.Request
	timer, err := acceptTimer(r, l.Side.SessionInterval)
	if err != nil {
		return nil, err
	}
	offer, err := negotiate.OfferIn(&r.Message)
	if err != nil {
		return nil, err
	}
	if offer == nil && r.Method == sip.Update { // no exchange, so it may cross one
		l.takeRefresh(r, timer)
		l.Respond(in, l.okResponse(r, nil))
		return nil, nil
	}
	if err := l.clearForOffer(); err != nil {
		return nil, err
	}
	l.Negotiation, l.received = Answering, &received{in: in, timer: timer}
	if offer == nil {
		l.takeRefresh(r, timer)
		l.AcceptWithOffer(new(l.describe(negotiate.Unhold(l.Agreement()))), nil)
		return nil, nil
	}
	if l.Dialog.Pinned {
		l.Signalled = l.Dialog.Flow.Remote.Addr()
	}
	return []Notice{Offered{In: in, Offer: offer}}, nil
}

// clearForOffer applies RFC 3261 14.2.
func (l *Machine) clearForOffer() error {
	switch l.Negotiation {
	case Stable:
		return nil
	case Inviting, Offering, HoldingAck:
		return ErrGlare
	case Accepted:
		if negotiate.HasSDP(&l.received.in.Request.Message) {
			l.dropReceived() // the new offer shows that the 200 arrived, though its ACK did not
			return nil
		}
	}
	return offerPending()
}

// AcceptOffer sends the 200 to the peer's new offer, with what Answer has made ours.
func (l *Machine) AcceptOffer() {
	l.takeRefresh(l.received.in.Request, l.received.timer)
	l.Accept(&l.Ours, nil)
}

// RefuseOffer refuses the peer's new offer. The media stay as they were.
func (l *Machine) RefuseOffer(err error) {
	l.refuse(l.received.in, err)
	l.settle()
}
