package main

// accessFlows are about who is let in.
var accessFlows = []flow{
	{"register", "A handset at a trusted address registers.", func(h, _ *party) {
		r := h.registration(annURI)
		r.request("REGISTER", "Expires: 600")
		r.response(200, registered)
	}},
	{"digest", "A handset logs in with MD5 (-au, -ap), and cannot pass for another user.", func(h, _ *party) {
		r := h.registration(annURI)
		r.challenged("REGISTER")
		r.request("REGISTER", "[authentication username=ann password=not-the-password]")
		r.response(403, hasCause)
		r.challenged("REGISTER")
		r.request("REGISTER", authorization, "Expires: 600")
		r.response(200, registered)

		other := h.registration("sip:bob@poc.example").as(bob)
		other.request("REGISTER", authorization)
		other.response(403, hasCause)

		s := h.to(factory)
		s.challenged("INVITE", talkburst, h.poc())
		s.request("INVITE", authorization, talkburst, h.poc())
		s.accepted(hasFloor)
		s.ask("BYE")
	}},
	{"untrusted", "Sources outside `trusted` get 403 on both sides, from an edge with no users file.", func(h, c *party) {
		s := h.to(factory)
		s.request("INVITE", talkburst, "P-Asserted-Identity: "+ann, h.poc())
		s.refused(403, hasCause)
		c.callAnn().refused(403, hasCause)
	}},
}

const authorization = "[authentication]"

var registered = has("^Contact: <sip:ann@.*expires=[1-9]")

func (p *party) registration(user string) *dialog {
	d := p.to(user)
	d.target = "sip:poc.example"
	return d
}

// challenged sends a request without credentials and takes in the challenge.
func (d *dialog) challenged(method string, parts ...string) {
	d.request(method, parts...)
	challenge := has(`^WWW-Authenticate: Digest .*realm="poc.example"`, `qop="auth"`)
	if method == "INVITE" {
		d.refused(401, challenge)
		d.steps[len(d.steps)-2].attributes += ` auth="true"`
		return
	}
	d.receive(`response="401" auth="true"`, []check{challenge})
}
