package main

import "fmt"

// changeFlows are what happens within a call.
var changeFlows = []flow{
	{"call-hold", "The handset holds by re-INVITE and resumes by UPDATE; the edge's ports stay.", func(h, c *party) {
		out, in := connect(h, c)
		out.request("INVITE", h.sdp(h.speech(), "a=sendonly", h.floor()))
		in.expect("INVITE", has("^a=sendonly$"), samePorts).accept(c.sdp(c.speech(), "a=recvonly", c.floor()))
		out.accepted(has("^a=recvonly$"), samePorts)
		h.wait("held")
		resumed := all(lacks("^a=(sendonly|recvonly|inactive)$"), samePorts)
		out.request("UPDATE", h.poc())
		in.expect("UPDATE", resumed).reply(200, "Contact: "+c.contact, c.poc())
		out.response(200, resumed)
		hangUp(out, in)
	}},
	{"call-moved", "The handset moves its media to other ports, which the server need not know.", func(h, c *party) {
		out, in := connect(h, c)
		h.wait("before")
		h.audio += 10
		out.request("INVITE", h.poc())
		out.accepted(samePorts)
		hangUp(out, in)
	}},
	{"call-codec", "The server changes the codec by re-INVITE; the edge's ports stay.", func(h, c *party) {
		out, in := connect(h, c)
		muLaw := func(p *party) string { return p.sdp(fmt.Sprintf("m=audio %d RTP/AVP 0", p.audio), p.floor()) }
		changed := all(has("^m=audio [0-9]+ RTP/AVP 0$"), samePorts)
		out.settle()
		c.wait("before")
		in.request("INVITE", muLaw(c))
		out.expect("INVITE", changed).accept(muLaw(h))
		in.accepted(changed)
		hangUp(in, out)
	}},
	{"call-glare", "The server's re-INVITE crosses the handset's: both get 491 and the call goes on.", func(h, c *party) {
		out, in := connect(h, c)
		out.request("INVITE", h.sdp(h.speech(), "a=sendonly", h.floor()))
		pending := in.expect("INVITE")
		pending.reply(100)
		in.request("INVITE", c.sdp(c.speech(), "a=inactive", c.floor()))
		in.refused(491)
		pending.refuse(491)
		out.refused(491)
		hangUp(out, in)
	}},
	{"call-requests", "SUBSCRIBE, NOTIFY, MESSAGE, INFO and a REFER that adds someone are relayed.", func(h, c *party) {
		out, in := connect(h, c)
		relay := func(from, to *dialog, method string, status int, parts []string, arrives ...string) {
			from.request(method, parts...)
			to.expect(method, has(arrives...)).reply(status)
			from.response(status, has("^CSeq: [0-9]+ "+method))
		}
		relay(out, in, "MESSAGE", 200, []string{"Content-Type: text/plain;charset=UTF-8\n\nGrüße"}, "^Content-Type: text/plain", "^Grüße")
		relay(out, in, "INFO", 200, []string{"Content-Type: application/dtmf-relay\n\nSignal=5"}, "^Signal=5")
		relay(out, in, "SUBSCRIBE", 200, []string{"Event: conference", "Expires: 600"}, "^Event: conference", "^Expires: 600")
		relay(in, out, "NOTIFY", 200, []string{"Event: conference", "Subscription-State: active;expires=600", conference},
			"^Event: conference", "^Subscription-State: active", "<user-count>3<")
		h.wait("subscribed")
		relay(out, in, "REFER", 202, []string{"Refer-To: <sip:cat@poc.example>"}, "^Refer-To: <sip:cat@poc.example>")
		relay(in, out, "NOTIFY", 200, []string{"Event: refer", "Subscription-State: terminated", "Content-Type: message/sipfrag\n\nSIP/2.0 200 OK"},
			"^Event: refer", "^SIP/2.0 200 OK")
		hangUp(out, in)
	}},
}

const conference = `Content-Type: application/conference-info+xml

<conference-info xmlns="urn:ietf:params:xml:ns:conference-info" entity="sip:team@poc.example">
<conference-state><user-count>3</user-count></conference-state>
</conference-info>`

// connect sets up a call on demand.
func connect(h, c *party) (out, in *dialog) {
	out = h.dial(h.poc())
	in, invite := c.called(keepPorts)
	invite.accept("Allow: INVITE, ACK, CANCEL, BYE, UPDATE", c.poc())
	out.accepted(keepPorts)
	return out, in
}
