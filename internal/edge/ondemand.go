package edge

import (
	"slices"

	"github.com/pocedge/pocedge/internal/negotiate"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// onDemand sets up a call whose legs are both made for it, in either direction.
type onDemand struct {
	call           *call
	caller, callee *leg
	offer          *sip.Description // the caller's, or nil
	invitation     *invitation
}

func (c *call) startOnDemand(caller *leg, offer *sip.Description, i *invitation) (err error) {
	d := &onDemand{call: c, caller: caller, callee: c.other(caller), offer: offer, invitation: i}
	var terms []sip.Media
	if offer != nil {
		if terms, err = caller.offerTerms(offer); err != nil {
			return err
		}
	}
	if err := i.prepare(d.callee, terms); err != nil {
		return err
	}
	if offer != nil { // ports now, to hold packets that overtake the answer
		if err := caller.setLines(negotiate.Lines(offer.Media, terms)); err != nil {
			d.callee.closeMedia()
			return err
		}
	}
	c.begin(caller, caller.inbound.Request)
	caller.listen()
	i.start(d.take)
	return nil
}

func (d *onDemand) take(res *sip.Response) {
	if !d.call.Incoming && res.Status < 300 {
		d.presentFocus(res)
	}
	var err error
	switch {
	case !res.Status.Final():
		d.passProgress(res)
	case !res.Status.Success():
		err = d.caller.passedRefusal(res)
	case d.offer == nil:
		err = d.passLateOffer(res)
	default:
		d.invitation.ack(nil)
		if err = d.passAnswer(d.invitation.answerIn(res)); err == nil {
			d.caller.accept(&d.caller.Ours, d.passedHeaders(res), nil)
		}
	}
	if err != nil {
		d.call.refuse(err)
	}
}

// presentFocus shows the handset what kind of call it is in, under the edge's own address.
func (d *onDemand) presentFocus(res *sip.Response) {
	if contact, ok := res.Headers.Address("Contact"); ok {
		d.call.identify(contact.URI)
		d.call.presentFocus(contact)
	}
}

func (c *call) presentFocus(server sip.Address) {
	contact := &c.access.Dialog.Contact
	if tbcp.ParseSessionType(server.URI.Param("session")) != tbcp.SessionNone {
		contact.URIParams = contact.URIParams.With("session", c.Type.String())
	}
	if server.Params.Has("isfocus") {
		contact.Params = contact.Params.With("isfocus", "")
	}
}

func (d *onDemand) passProgress(res *sip.Response) {
	var body []sip.Part
	if d.offer != nil && len(res.Body) > 0 && d.passAnswer(&res.Message) == nil { // another fork may do better
		body = append(body, d.caller.Ours.Part())
	}
	d.caller.progress(res.Status, res.Headers.Only("P-Answer-State"), body...)
}

func (d *onDemand) passAnswer(m *sip.Message) error {
	if err := d.callee.takeAnswer(d.invitation.offer, m); err != nil {
		return err
	}
	if err := d.caller.answerOffer(d.offer); err != nil {
		return err
	}
	d.call.startRelay()
	return nil
}

func (d *onDemand) passedHeaders(res *sip.Response) sip.Headers {
	headers := res.Headers.Only("P-Answer-State", "Answer-Mode")
	if d.call.Incoming {
		headers = slices.Concat(res.Headers.Only("Answer-Mode"), d.call.answerHeaders(confirmed))
	}
	return headers
}

// passLateOffer handles a call whose INVITE had no offer: the callee's 2xx has
// one, and the caller's ACK the answer.
func (d *onDemand) passLateOffer(res *sip.Response) error {
	offer, _ := d.invitation.answerIn(res).Description() // its cause could name the other side
	if offer == nil {
		d.invitation.ack(nil)
		return sip.Refuse(sip.StatusNotAcceptableHere, "neither side made a usable offer")
	}
	// The 2xx is acknowledged however the call ends.
	d.callee.unacked = func() { d.invitation.ack(refusedAnswer(offer)) }
	terms, err := d.callee.offerTerms(offer)
	if err != nil {
		return err
	}
	passed, err := d.caller.offerFrom(terms)
	if err != nil {
		return err
	}
	d.caller.offerInResponse(passed, d.passedHeaders(res), func() {
		if err := d.callee.answerOffer(offer); err != nil {
			d.call.refuse(err)
			return
		}
		d.callee.unacked = nil
		d.call.startRelay()
		d.invitation.ack(&d.callee.Ours)
	})
	return nil
}

func refusedAnswer(offer *sip.Description) *sip.Description {
	answer := &sip.Description{}
	for _, m := range offer.Media {
		answer.Media = append(answer.Media, m.Refused())
	}
	return answer
}
