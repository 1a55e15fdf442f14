package edge

import (
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"

	"github.com/pocedge/pocedge/internal/edge/negotiate"
	"github.com/pocedge/pocedge/sip"
)

var errGlare = sip.Refuse(sip.StatusPending, "another offer is under way")

// negotiating reports whether the edge must not start an offer on the leg.
func (l *leg) negotiating() bool {
	return l.state != legEstablished || l.inbound != nil || l.reoffer != nil || l.unacked != nil
}

// takeReoffer handles a re-INVITE or an UPDATE.
func (l *leg) takeReoffer(tx *sip.ServerTx) error {
	r := tx.Request
	timer, err := l.side.edge.acceptTimer(r)
	if err != nil {
		return err
	}
	offer, err := offerIn(&r.Message)
	if err != nil {
		return err
	}
	if offer == nil && r.Method == sip.Update {
		l.takeRefresh(r, timer)
		tx.Respond(l.okResponse(r, nil))
		return nil
	}
	if err := l.clearForOffer(); err != nil {
		return err
	}
	l.inbound = tx
	accept := func() {
		l.takeRefresh(r, timer)
		l.accept(&l.Ours, nil, nil)
	}
	if offer == nil {
		l.takeRefresh(r, timer)
		l.offerOnRequest()
	} else if err = l.takeOffer(offer, accept); err != nil {
		l.inbound = nil
	}
	return err
}

// offerIn returns the SDP of a request whose body has no other use. Parts that are optional are ignored (RFC 3261 20.11).
func offerIn(m *sip.Message) (*sip.Description, error) {
	offer, err := m.Description()
	if offer != nil || err != nil {
		return offer, err
	}
	parts, _ := m.Parts() // they have just been read
	if slices.ContainsFunc(parts, func(p sip.Part) bool {
		return !strings.EqualFold(sip.Params(p.Disposition).Get("handling"), "optional")
	}) {
		return nil, sip.Refuse(sip.StatusUnsupportedMediaType, "the body holds no SDP").With("Accept", "application/sdp, multipart/mixed")
	}
	return nil, nil
}

func hasSDP(m *sip.Message) bool {
	part, _ := m.Part(sip.TypeSDP)
	return part != nil
}

// clearForOffer applies RFC 3261 14.2.
func (l *leg) clearForOffer() error {
	switch {
	case l.reoffer != nil || l.unacked != nil:
		return errGlare
	case l.inbound == nil:
	case l.inbound.Answered() && hasSDP(&l.inbound.Request.Message):
		l.inbound.Abandon() // the new offer shows that the 200 arrived, though its ACK did not
	default:
		return offerPending()
	}
	return nil
}

func offerPending() error {
	return sip.Refuse(sip.StatusServerError, "the previous offer is not answered yet").With("Retry-After", strconv.Itoa(rand.IntN(10)))
}

// offerOnRequest answers a re-INVITE without an offer. If the answer in the ACK
// holds or resumes the call, the other leg gets that as a new offer.
func (l *leg) offerOnRequest() {
	before, offer := l.Theirs.Media, l.describe(negotiate.Unhold(l.agreement()))
	l.offerInResponse(&offer, nil, func() {
		l.renegotiated()
		if !negotiate.SameDirections(before, l.Theirs.Media) {
			l.passTerms(func() {})
		}
	})
}

// passTerms offers the other leg what this one has agreed without it, and calls taken if it accepts.
func (l *leg) passTerms(taken func()) {
	c := l.call
	if c == nil || !c.relaying || l.facesSession() || c.other(l).negotiating() {
		return
	}
	other := c.other(l)
	if passed, err := other.offerFrom(l.terms()); err == nil {
		other.sendReoffer(sip.Invite, passed, nil, func(res *sip.Response) {
			if res.Status.Success() {
				taken()
			}
		})
	}
}

// facesSession reports whether the leg's call runs over a session on the other leg,
// whose SDP is the handset's to change.
func (l *leg) facesSession() bool { return l.call.session != nil && l == l.call.core }

// takeOffer answers a new offer: alone if it can, and else after the other leg has.
func (l *leg) takeOffer(offer *sip.Description, accept func()) error {
	if l.Dialog.Pinned {
		l.Signalled = l.Dialog.Flow.Remote.Addr()
	}
	finish := func() error {
		err := l.answerOffer(offer)
		if err == nil {
			l.renegotiated()
			accept()
		}
		return err
	}
	c := l.call
	if c == nil || c.ended || l.facesSession() ||
		negotiate.SameTerms(l.Theirs.Media, offer.Media) && (l.session != nil || !negotiate.HasOpaque(offer.Media)) {
		return finish()
	}
	return l.passOffer(offer, finish)
}

// answerOffer settles the leg's media from a peer's offer and what the other leg has agreed.
func (l *leg) answerOffer(offer *sip.Description) (err error) {
	var lines []sip.Media
	switch c := l.call; {
	case l.session != nil:
		lines, err = l.sessionAnswer(offer)
	case c.session != nil:
		lines, err = negotiate.AnswerFromSession(offer.Media, c.access.terms())
	default:
		lines, err = negotiate.Answer(offer.Media, c.other(l).terms())
	}
	if err != nil {
		return err
	}
	return l.answer(offer, lines)
}

// sessionAnswer answers a handset's offer for its session, first or later.
func (l *leg) sessionAnswer(offer *sip.Description) ([]sip.Media, error) {
	lines, err := negotiate.SessionAnswer(offer.Media)
	return negotiate.KeepOriginals(lines, l.agreement()), err
}

// offerTerms vets a peer's offer before another leg is troubled with it.
func (l *leg) offerTerms(offer *sip.Description) (terms []sip.Media, err error) {
	var taken []sip.Media
	if l.session != nil {
		if taken, err = l.sessionAnswer(offer); err != nil {
			return nil, err
		}
	}
	terms = l.termsOf(offer.Media, taken)
	lines := negotiate.Lines(offer.Media, terms)
	if l.media != nil {
		return terms, mediaRefusal(l.media.Check(lines))
	}
	return terms, mediaRefusal(l.side.edge.relay.Check(l.side.name, lines))
}

func (l *leg) passOffer(offer *sip.Description, finish func() error) error {
	tx, other := l.inbound, l.call.other(l)
	terms, err := l.offerTerms(offer)
	if err != nil {
		return err
	}
	if other.negotiating() {
		return errGlare
	}
	passed, err := other.offerFrom(terms)
	if err != nil {
		return err
	}
	method := tx.Request.Method
	if other.Update == unsupported {
		method = sip.Invite
	}
	other.sendReoffer(method, passed, nil, func(res *sip.Response) {
		if !res.Status.Final() || tx.Answered() {
			return
		}
		var err error
		if res.Status.Success() || l.call == nil || l.call.ended { // a session outlives its call
			err = finish()
		} else {
			err = l.passedRefusal(res)
		}
		if err != nil {
			l.inbound = nil
			l.side.refuse(tx, err)
		}
	})
	tx.OnCancel(func() {
		if l.inbound = nil; other.reoffer != nil && method == sip.Invite {
			other.reoffer.CancelFor(crossingReason(tx.CancelReason()))
		}
	})
	return nil
}

// offerFrom opens ports for an offer of another leg's terms.
func (l *leg) offerFrom(terms []sip.Media) (*sip.Description, error) {
	lines, err := negotiate.Offer(terms, l.Ours.Media)
	if err != nil {
		return nil, err
	}
	return l.offer(lines)
}

// sendReoffer sends a re-INVITE or an UPDATE. The leg has taken the outcome by the time handle sees it.
func (l *leg) sendReoffer(method sip.Method, offer *sip.Description, headers sip.Headers, handle func(*sip.Response)) {
	r := l.Dialog.Request(method)
	l.user.touch()
	r.Headers = slices.Concat(r.Headers, l.refreshHeaders(), headers)
	if offer != nil {
		r.SetBody(l.placed(offer).Part())
	}
	var patience *sip.Timer
	var latest rack
	var described *sip.Response // a provisional response with the answer
	l.reoffer = l.side.agent.Send(r, func(res *sip.Response) {
		if !res.Status.Final() {
			if e := l.side.edge; patience == nil && method == sip.Invite { // its transaction would now wait for ever
				patience = e.loop.After(e.config.Timers.Answer, l.reoffer.Cancel)
			}
			if came, reliable := rackOf(res); reliable && !latest.next(came) {
				return
			} else if reliable {
				l.sendPrack(&l.Dialog, came, nil)
			}
			if hasSDP(&res.Message) {
				described = res
			}
			handle(res)
			return
		}
		patience.Stop()
		tx := l.reoffer
		l.reoffer = nil
		if res.Status.Success() {
			if l.Dialog.Retarget(&res.Message); method == sip.Invite {
				tx.Ack(&l.Dialog, nil)
			}
		}
		if method == sip.Update && lacksMethod(res) {
			l.Update = unsupported
		}
		switch {
		case l.state != legEnded && l.Refresh.raise(res):
			l.sendReoffer(method, offer, headers, handle)
		case l.state != legEnded && method == sip.Update && lacksMethod(res) && offer != nil && l.session == nil:
			l.sendReoffer(sip.Invite, offer, headers, handle)
		case described == nil || hasSDP(&res.Message):
			handle(l.reofferAnswered(offer, res, &res.Message))
		default:
			handle(l.reofferAnswered(offer, res, &described.Message))
		}
	})
}

func (l *leg) reofferAnswered(offer *sip.Description, res *sip.Response, answer *sip.Message) *sip.Response {
	switch {
	case l.state == legEnded:
		return sip.NewResponse(sip.StatusTerminated)
	case endsDialog(res):
		l.fail("no answer to a refresh")
	case res.Status.Success():
		l.refreshed(res)
		if offer == nil || !hasSDP(answer) && slices.EqualFunc(offer.Media, l.Ours.Media, sip.Media.Equal) {
			break
		}
		if l.takeAnswer(offer, answer) != nil {
			l.fail("unusable answer")
			return sip.NewResponse(sip.StatusNotAcceptableHere)
		}
		l.renegotiated()
	}
	return res
}

// offerInResponse answers an INVITE that had no offer with one, and takes the answer from the ACK.
func (l *leg) offerInResponse(offer *sip.Description, headers sip.Headers, answered func()) {
	l.accept(offer, headers, func(ack *sip.Request) {
		if l.takeAnswer(offer, &ack.Message) != nil {
			l.fail("unusable answer")
			return
		}
		answered()
	})
}

// renegotiated carries a change of the leg's media into its call.
func (l *leg) renegotiated() {
	if c := l.call; c != nil && c.relaying {
		if c.startRelay(); l.facesSession() {
			c.session.steerCodec()
		}
	}
}

// passedRefusal is what a peer of this leg is told of a refusal on the other leg.
// Only the status crosses, and none that would mean something else here.
func (l *leg) passedRefusal(res *sip.Response) error {
	status := res.Status
	switch {
	case status == sip.StatusUnauthorized || status == sip.StatusProxyAuthRequired:
		status = sip.StatusForbidden
	case status < 400, status >= 420 && status <= 423,
		status == sip.StatusNoSuchCall, status == sip.StatusTimeout && l.state == legEstablished: // these two would end this dialog
		status = sip.StatusUnavailable
	}
	refusal := sip.Refuse(status, "the other side answered %s", res.Status)
	if !res.Flow.Valid() {
		refusal.Cause = "the other side gave no usable answer"
	} else if res.Status < 400 {
		refusal.Cause += ", with no trusted target left to try"
	}
	refusal.Headers = res.Headers.Only("Retry-After")
	return because(refusal, res.Headers)
}
