package controller

import (
	"time"

	"github.com/pocedge/pocedge/sip"
)

// glareWait is within the range of RFC 3261 14.1 for either end of a dialog.
const glareWait = 2 * time.Second

// inviteAll invites users on behalf of inviter, whose INVITE or REFER is cause.
// done, if not nil, gets each user's final status.
func (c *call) inviteAll(users []sip.URI, inviter *participant, cause *sip.Request, done func(sip.Status)) {
	flow := c.server.edge
	if !flow.Valid() {
		flow = cause.Flow
	}
	for _, user := range users {
		user = user.Without("session", "method")
		p := c.newParticipant(sip.Address{URI: user}, flow)
		if err := p.prepareOffer(); err != nil {
			p.closeStreams()
			c.server.config.Log.Warn("cannot invite", "uri", user, "why", err)
			if done != nil {
				done(sip.AsRefusal(err).Status)
			}
			continue
		}
		p.state = invited
		c.add(p)
		c.report(Invited, p.user.URI)
		request := c.invitation(user, inviter, cause, flow)
		request.SetBody(p.describe(asOffer).Part())
		p.timer = c.server.loop.After(c.server.config.Ring, func() { p.hangUp(nil) })
		p.ours = c.server.agent.Send(request, func(res *sip.Response) {
			if p.takeResponse(res); done != nil && res.Status.Final() {
				done(res.Status)
			}
		})
	}
	c.afterDeparture(sip.Refuse(sip.StatusServiceUnavailable, "no media port is free"))
}

func (c *call) invitation(user sip.URI, inviter *participant, cause *sip.Request, flow sip.Flow) *sip.Request {
	private := inviter.private || cause.Private()
	from, asserted := inviter.user, inviter.user
	if c.group.URI != "" {
		from = sip.Address{Name: c.group.Name, URI: c.group.URI.Without("session") + sip.URI(";session="+c.kind.String())}
		asserted = from
	} else if private {
		from = sip.Anonymous
	}
	r := sip.NewRequest(sip.Invite, user, from, sip.Address{URI: user}, flow)
	r.Contact = c.contact()
	r.Headers = append(capabilities(supportedAsClient), cause.Headers.Only("Privacy", "Answer-Mode", "Priv-Answer-Mode")...)
	if private && !cause.Private() {
		r.Headers.Add("Privacy", "id")
	}
	r.Headers.Add("Accept-Contact", "*;+g.poc.talkburst;require;explicit")
	r.Headers.Add("P-Asserted-Identity", asserted.String())
	r.Headers.Add("Referred-By", inviter.user.String())
	return r
}

// takeResponse follows the INVITE that asks a user into the call.
func (p *participant) takeResponse(res *sip.Response) {
	state, _ := res.Headers.Token("P-Answer-State")
	unconfirmed := state == "unconfirmed"
	switch {
	case res.Status.Success():
		p.accepted(res, unconfirmed)
	case res.Status.Final():
		p.leave(passOn(res.Status))
		p.remove()
	case p.state != invited:
	case unconfirmed && p.call.server.config.EarlyGrant:
		p.call.answerCallers(true)
	case res.Status == sip.StatusRinging:
		for _, caller := range p.call.inState(calling) {
			ringing := sip.NewResponse(sip.StatusRinging)
			ringing.Contact = caller.dialog.Contact
			caller.theirs.Respond(ringing)
		}
	}
}

func (p *participant) accepted(res *sip.Response, unconfirmed bool) {
	c := p.call
	p.expectRefresh(promisedInterval(res))
	p.dialog = p.ours.Dialog(res)
	p.ours.Ack(&p.dialog, nil)
	p.ours, c.server.dialogs[p.dialog.ID()] = nil, p
	if err := p.takeAnswer(&res.Message); err != nil {
		c.server.config.Log.Info("unusable answer", "uri", p.user.URI, "why", err)
		c.server.agent.Send(p.dialog.Request(sip.Bye), nil)
		p.leave(passOn(sip.StatusNotAcceptableHere))
		p.remove()
		return
	}
	if asserted, ok := res.Headers.Address("P-Asserted-Identity"); ok && asserted.Name != "" {
		p.user.Name = asserted.Name
	}
	p.private = res.Private()
	c.answerCallers(unconfirmed) // first, so that the user's first floor message is Taken and not Idle
	p.join()
	c.afterDeparture(nil)
}

func (c *call) answerCallers(unconfirmed bool) {
	for _, caller := range c.inState(calling) {
		caller.answer(unconfirmed)
	}
}

// passOn turns the last invited user's refusal into the caller's. Statuses that
// would ask the caller to act, or blame this server, become 480.
func passOn(status sip.Status) error {
	switch status {
	case sip.StatusForbidden, sip.StatusNotFound, sip.StatusBusy, sip.StatusNotAcceptableHere, sip.StatusDecline:
		return sip.Refuse(status, "the invited user answered %v", status)
	}
	return sip.Refuse(sip.StatusUnavailable, "the invited user answered %v", status)
}

// reoffer asks a participant to keep to the codecs that everybody has.
func (p *participant) reoffer() {
	if p.state != joined || p.ours != nil {
		return
	}
	server, request := p.call.server, p.dialog.Request(sip.Invite)
	request.SetBody(p.describe(asOffer).Part())
	p.ours = server.agent.Send(request, func(res *sip.Response) {
		if !res.Status.Final() {
			return
		}
		tx := p.ours
		p.ours = nil
		switch {
		case res.Status.Success():
			p.dialog.Retarget(&res.Message)
			tx.Ack(&p.dialog, nil)
			if p.state == joined {
				p.expectRefresh(promisedInterval(res))
			}
			if p.state == joined && p.takeAnswer(&res.Message) != nil {
				p.hangUp(nil)
			}
			p.syncFloors()
		case res.Status == sip.StatusPending:
			server.loop.After(glareWait, p.reoffer)
		case res.Status == sip.StatusNoSuchCall, res.Status == sip.StatusTimeout:
			p.hangUp(nil)
		}
	})
}
