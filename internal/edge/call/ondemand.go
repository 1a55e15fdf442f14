package call

import (
	"slices"

	"github.com/pocedge/pocedge/internal/edge/dialect"
	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/internal/edge/negotiate"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// This file is the calls whose legs are both made for them, in either direction.

// onDemand is such a call until it is Established.
type onDemand struct {
	offer  *sip.Description // the caller's, or nil; in AwaitingAnswer the callee's
	paired bool             // some fork has been given a dialog with the caller
	// untold has each early dialog whose peer has made an offer that the other leg has not seen.
	untold []*leg.EarlyDialog
	// answer has the headers of the 200 that waits in AwaitingPrack.
	answer sip.Headers
}

// CallServer takes a handset's INVITE for a call. On an error, which is a Refusal, it leaves nothing.
func (e *Env) CallServer(d dialect.Dialect, in *leg.Inbound, from sip.Address, to dialect.Destination, offer *sip.Description) error {
	user := from.URI.AOR()
	access, err := e.newUAS(user, proxy.Access, in, leg.UAS, d)
	if err != nil {
		return err
	}
	c := e.newCall(d, access, e.newUAC(user, proxy.Core, newContact(d)))
	i, err := c.inviteServer(dialect.Outgoing{Request: in.Request, From: from, To: to, Private: dialect.WantsPrivacy(in.Request)})
	if err != nil {
		return err
	}
	return c.startOnDemand(offer, i)
}

// CallHandset takes a server's INVITE for a user, who is sought at these locations. On an error, which is a Refusal, it leaves nothing.
func (e *Env) CallHandset(d dialect.Dialect, in *leg.Inbound, incoming dialect.Incoming, user sip.URI, where Locations) error {
	c, err := e.newIncomingCall(d, in, incoming, e.newUAC(user, proxy.Access, newContact(d)))
	if err != nil {
		return err
	}
	c.showFocus(incoming.Server)
	if err := c.startOnDemand(incoming.Offer, c.newInvitation(in.Request, d.InviteHandset(incoming, user), where)); err != nil {
		return err
	}
	if incoming.Mode != dialect.Manual {
		c.Core.Progress(sip.StatusProgress, d.AnswerHeaders(user, false))
	}
	return nil
}

func (c *Call) startOnDemand(offer *sip.Description, i *invitation) (err error) {
	caller := c.caller()
	var terms []sip.Media
	if offer != nil {
		if terms, err = caller.OfferTerms(offer, nil); err != nil {
			return err
		}
	}
	i.earlyOffer = leg.SupportsPrack(caller.Invitation())
	if err := i.prepare(terms); err != nil {
		return err
	}
	if offer != nil { // ports now, to hold packets that overtake the answer
		if err := caller.SetLines(negotiate.Lines(offer.Media, terms)); err != nil {
			c.callee().ClosePorts(0)
			return err
		}
	}
	c.onDemand = &onDemand{offer: offer}
	c.begin(caller.Invitation())
	caller.Listen()
	i.start()
	return nil
}

// showFocus shows the handset what kind of call it is in, under the edge's own address.
func (c *Call) showFocus(server sip.Address) {
	c.Access.Dialog.Contact = c.Dialect.ShowFocus(c.Access.Dialog.Contact, server, c.Conference)
}

// calleeResponded takes a response to the edge's INVITE. fork is nil for a refusal.
func (c *Call) calleeResponded(fork *leg.EarlyDialog, res *sip.Response) error {
	if fork == nil {
		return c.caller().passedRefusal(res)
	}
	if contact, ok := res.Headers.Address("Contact"); ok && !c.Incoming {
		c.Conference = c.Dialect.ReadAnswer(c.Conference, c.Access.User, res, contact.URI)
		c.showFocus(contact)
	}
	headers := c.Dialect.PassedHeaders(res, c.Incoming)
	if !res.Status.Final() {
		return c.passProgress(fork, res, append(headers, leg.CrossingReason(res.Headers)...))
	}
	if c.Incoming {
		headers = append(headers, c.Dialect.AnswerHeaders(c.Access.User, true)...)
	}
	if c.onDemand.offer == nil && fork.Agreed == nil {
		return c.passLateOffer(fork, headers)
	}
	fork.Leg.SendAck(nil)
	if err := c.follow(fork); err != nil {
		return err
	}
	c.passAnswer(fork, headers)
	return nil
}

func (c *Call) passProgress(fork *leg.EarlyDialog, res *sip.Response, headers sip.Headers) error {
	if c.tooManyForks() {
		return nil
	}
	if fork.Negotiation == leg.HoldingPrack && (fork.Partner == nil || fork.Partner.Negotiation != leg.OfferIn1xx) {
		return c.passEarlyOffer(fork, res.Status, headers)
	}
	var answer *sip.Description
	if c.onDemand.offer != nil && negotiate.HasSDP(&res.Message) && c.follow(fork) == nil { // another fork may do better
		answer = &c.caller().Ours
	}
	c.partner(fork).Progress(res.Status, headers, answer, leg.IsReliable(res))
	return nil
}

// passAnswer answers the caller in the dialog of the fork that has won, as soon as it may.
func (c *Call) passAnswer(fork *leg.EarlyDialog, headers sip.Headers) {
	won := fork.Partner
	c.State, c.onDemand.answer = AwaitingPrack, headers
	if c.caller().EndEarly(won); won.Close() {
		c.acceptCaller(won)
	}
}

func (c *Call) acceptCaller(won *leg.EarlyDialog) {
	d := c.onDemand
	if i := slices.IndexFunc(d.untold, func(e *leg.EarlyDialog) bool { return e == won || e == won.Partner }); i >= 0 {
		c.untold = c.legOf(d.untold[i])
	}
	won.Accept(d.answer)
	c.State, c.onDemand = Established, nil
}

// acknowledged tells the other leg of an offer that was answered early.
func (l *Leg) acknowledged() {
	if c := l.Call; l.Session == nil && c.untold != nil {
		c.passTerms(c.untold, toCatchUp)
	}
}
