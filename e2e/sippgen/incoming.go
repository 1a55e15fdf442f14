package main

// incomingFlows bring a call from the core to a handset that has a session.
var incomingFlows = []flow{
	{"incoming", "A call is answered automatically, with Connect; the server ends it, with Disconnect.", func(h, c *party) {
		h.listen()
		call := c.inviteToTeam(bob)
		call.accepted(unconfirmed, hasSpeech, hasFloor)
		c.wait("talking")
		call.ask("BYE")
	}},
	{"incoming-private", "The caller asks for privacy, so Connect does not name him.", func(h, c *party) {
		h.listen()
		call := c.inviteToTeam(bob, "Privacy: id")
		call.accepted(unconfirmed)
		c.wait("talking")
		call.ask("BYE")
	}},
	{"incoming-unheard", "The handset refuses or never acknowledges Connect, so the edge releases the server.", func(h, c *party) {
		h.listen()
		call := c.callAnn()
		call.accepted(unconfirmed)
		call.expect("BYE").reply(200)
	}},
	{"incoming-manual", "With manual answer published, a re-INVITE takes the place of Connect.", func(h, c *party) {
		s := h.sessionWith(manualAnswer)
		call := c.callAnn()
		invite := s.expect("INVITE", has("^Answer-Mode: Manual"), samePorts)
		invite.ring()
		call.maybe(100)
		call.response(180)
		h.wait("ringing")
		invite.accept(h.poc())
		call.accepted(lacks("Unconfirmed"), hasSpeech)
		c.wait("talking")
		call.ask("BYE")
		h.wait("answered")
		s.ask("BYE")
		h.publish(automaticAnswer)
	}},
	{"incoming-cancelled", "The server cancels a call that is ringing; the session stays.", func(h, c *party) {
		s := h.sessionWith(manualAnswer)
		call := c.callAnn()
		invite := s.expect("INVITE")
		invite.ring()
		call.maybe(100)
		call.response(180)
		call.cancel()
		s.expect("CANCEL").reply(200)
		invite.refuse(487)
		s.ask("BYE")
		h.publish(automaticAnswer)
	}},
	{"incoming-override", "Priv-Answer-Mode overrides manual answer, but only for a caller in users.override.", func(h, c *party) {
		s := h.sessionWith(manualAnswer)
		c.inviteToTeam(bob, "Priv-Answer-Mode: Auto;require").refused(403, hasCause)
		call := c.inviteToTeam(chief, "Priv-Answer-Mode: Auto")
		call.accepted(unconfirmed)
		c.wait("talking")
		call.ask("BYE")
		h.wait("open")
		s.ask("BYE")
		h.publish(automaticAnswer)
	}},
	{"incoming-barred", "A user who has barred incoming calls is unavailable.", func(h, c *party) {
		s := h.sessionWith(barred)
		c.callAnn().refused(480, hasCause)
		h.wait("open")
		s.ask("BYE")
		h.publish(automaticAnswer)
	}},
	{"incoming-refused", "An unknown user gets 480, no common codec 488, and a second call 486.", func(h, c *party) {
		h.listen()
		unknown := c.to("sip:nobody@poc.example")
		unknown.request("INVITE", talkburst, c.poc())
		unknown.refused(480, hasCause)
		foreign := c.to(annURI)
		foreign.request("INVITE", talkburst, c.sdp(g729(c), c.floor()))
		foreign.refused(488, hasCause)
		call := c.callAnn()
		call.accepted(unconfirmed)
		c.callAnn().refused(486, hasCause)
		call.ask("BYE")
	}},
	{"simultaneous", "A user takes two calls on two sessions, of which the second is primary.", func(h, c *party) {
		h.publish(simultaneous)
		secondary := h.openSession()
		secondary.referQuietly("<" + team + ">")
		first, invite := c.called()
		invite.accept(c.poc())
		h.audio += 10
		primary := h.to(factory)
		primary.request("INVITE", talkburst, h.sdp(h.speech(), h.floor("poc_sess_priority=1")))
		primary.accepted()
		h.wait("open")

		c.wait("secondary")
		c.audio += 10
		second := c.callAnn()
		second.accepted(unconfirmed)
		c.wait("talking")
		second.ask("BYE")
		first.ask("BYE")
		primary.ask("BYE")
		secondary.ask("BYE")
	}},
}

const chief = `"Chief" <sip:chief@poc.example>`

var unconfirmed = has("^P-Answer-State: Unconfirmed$")

// listen keeps a session open, on which no request may come.
func (p *party) listen() {
	s := p.openSession()
	s.settle()
	p.wait("open")
	s.ask("BYE")
}

func (p *party) sessionWith(settings string) *dialog {
	p.publish(settings)
	s := p.openSession()
	s.settle()
	return s
}

// inviteToTeam calls Ann for a pre-arranged group, whose identity the server asserts.
func (p *party) inviteToTeam(inviter string, headers ...string) *dialog {
	call := p.to(annURI).as(inviter)
	call.request("INVITE", append(headers, talkburst, `P-Asserted-Identity: "Team" <`+team+">", "Referred-By: "+inviter, p.poc())...)
	return call
}

func (p *party) callAnn(headers ...string) *dialog {
	call := p.to(annURI)
	call.request("INVITE", append(headers, talkburst, "P-Asserted-Identity: "+bob, p.poc())...)
	return call
}
