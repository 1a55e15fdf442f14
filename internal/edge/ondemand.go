package edge

import (
	"slices"

	"github.com/pocedge/pocedge/internal/edge/negotiate"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// onDemand sets up a call whose legs are both made for it, in either direction.
type onDemand struct {
	call   *call
	caller *leg
	offer  *sip.Description // the caller's, or nil
	paired bool             // some fork has been given a dialog with the caller
	// untold has each early dialog whose peer has made an offer that the other leg has not seen.
	untold []*earlyDialog
}

func (c *call) startOnDemand(caller *leg, offer *sip.Description, i *invitation) (err error) {
	d := &onDemand{call: c, caller: caller, offer: offer}
	var terms []sip.Media
	if offer != nil {
		if terms, err = caller.offerTerms(offer); err != nil {
			return err
		}
	}
	i.earlyOffer = supports(caller.inbound.Request, reliableOption)
	if err := i.prepare(terms); err != nil {
		return err
	}
	if offer != nil { // ports now, to hold packets that overtake the answer
		if err := caller.setLines(negotiate.Lines(offer.Media, terms)); err != nil {
			c.callee().closeMedia()
			return err
		}
	}
	c.onDemand = d
	c.begin(caller, caller.inbound.Request)
	caller.listen()
	i.start(d.take)
	return nil
}

func (d *onDemand) take(fork *earlyDialog, res *sip.Response) {
	if !d.call.Incoming && res.Status < 300 {
		d.presentFocus(res)
	}
	var err error
	switch {
	case !res.Status.Final():
		err = d.passProgress(fork, res)
	case !res.Status.Success():
		err = d.caller.passedRefusal(res)
	case d.offer == nil && fork.agreed == nil:
		err = d.passLateOffer(fork, res)
	default:
		fork.ack(nil)
		if err = d.follow(fork); err == nil {
			d.accept(fork, res)
		}
	}
	if err != nil {
		d.call.refuse(err)
	}
}

// presentFocus shows the handset what kind of call it is in, under the edge's own address.
func (d *onDemand) presentFocus(res *sip.Response) {
	if contact, ok := res.Headers.Address("Contact"); ok {
		d.call.identifyBy(res, contact.URI)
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

func (d *onDemand) passProgress(fork *earlyDialog, res *sip.Response) error {
	if d.crowded() {
		return nil
	}
	headers := append(res.Headers.Only("P-Answer-State"), crossingReason(res.Headers)...)
	if fork.fork.offerWaits && (fork.partner == nil || fork.partner.takeAnswer == nil) {
		return d.passEarlyOffer(fork, res, headers)
	}
	var answer *sip.Description
	if d.offer != nil && hasSDP(&res.Message) && d.follow(fork) == nil { // another fork may do better
		answer = &d.caller.Ours
	}
	_, reliable := rackOf(res)
	d.partner(fork).progress(res.Status, headers, answer, reliable)
	return nil
}

// accept answers the caller, in the dialog of the fork that has won.
func (d *onDemand) accept(fork *earlyDialog, res *sip.Response) {
	c, won := d.call, fork.partner
	d.caller.endEarly(won)
	won.sender.finish(func() {
		answer := &d.caller.Ours
		if won.sender.described {
			answer = nil
		}
		c.onDemand = nil
		d.caller.accept(answer, d.passedHeaders(res), func(*sip.Request) {
			if i := slices.IndexFunc(d.untold, func(e *earlyDialog) bool { return e == won || e == fork }); i >= 0 {
				d.untold[i].leg.catchUp()
			}
		})
	})
}

func (d *onDemand) passedHeaders(res *sip.Response) sip.Headers {
	headers := res.Headers.Only("P-Answer-State", "Answer-Mode")
	if d.call.Incoming {
		headers = slices.Concat(res.Headers.Only("Answer-Mode"), d.call.answerHeaders(confirmed))
	}
	return headers
}
