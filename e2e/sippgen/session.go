package main

// sessionFlows open a pre-established session and make calls from it.
var sessionFlows = []flow{
	{"session", "A pre-established session is opened, refreshed with its ports unchanged, and closed.", func(h, _ *party) {
		h.to(factory).ask("OPTIONS")
		s := h.openSession()
		s.request("INVITE", h.poc())
		s.accepted(samePorts)
		s.ask("UPDATE")
		s.ask("BYE")
		s.request("UPDATE")
		s.response(481)
	}},
	{"session-timer", "Too short a session interval gets 422; a longer one is agreed and refreshed.", func(h, _ *party) {
		s := h.to(factory)
		s.request("INVITE", talkburst, "Supported: timer", "Session-Expires: 30", h.poc())
		s.refused(422, has("^Min-SE: 90$"))
		agreed := has("^Session-Expires: 120;refresher=uac$", "^Require: .*timer")
		s.request("INVITE", talkburst, "Supported: timer", "Session-Expires: 120", h.poc())
		s.accepted(agreed)
		s.request("UPDATE", "Supported: timer", "Session-Expires: 120;refresher=uac")
		s.response(200, agreed)
		s.ask("BYE")
	}},
	{"session-refused", "Offers that a session cannot carry, and a malformed one, are refused with the cause. For IPv4.", func(h, _ *party) {
		for _, media := range [][]string{
			{secureSpeech(h), h.floor()},
			{h.speech(), mcptt(h)},
			{h.speech() + "\nc=IN IP4 224.0.0.1", h.floor()},
		} {
			s := h.to(factory)
			s.request("INVITE", talkburst, h.sdp(media...))
			s.refused(488, hasCause)
		}
		s := h.to(factory)
		s.request("INVITE", talkburst, h.sdp("m=audio many RTP/AVP 8"))
		s.refused(400, hasCause)
		s = h.openSession()
		s.request("INVITE", h.sdp(h.speech(), otherFamily, h.floor(), otherFamily))
		s.refused(488, hasCause)
		s.ask("BYE")
	}},
	{"session-untidy", "Compact and folded headers and a disorderly offer open a session like any other.", func(h, _ *party) {
		s := h.to(factory)
		s.cseq, s.invite.cseq = 1, 1
		h.send(`retrans="1000"`,
			"INVITE "+factory+" SIP/2.0",
			"v: SIP/2.0/[transport] [local_ip]:[local_port] ; rport ; branch = "+s.newBranch(),
			`f: "Zoë \"Z\" Ünal" <sip:%61nn@POC.example> ; TAG = [pid]-[call_number]-1`,
			"t:", `\x09<`+factory+">",
			"Call-ID: [call_id]", "cseq: 1 INVITE", "MAX-FORWARDS: 70",
			`m: <sip:ann@[local_ip]:[local_port];transport=[transport]> ; +g.poc.talkburst ; note="a; b"`,
			"a: +g.poc.talkburst;require;explicit",
			`c: Application/SDP

v=0
c=IN IP[media_ip_type] [media_ip]
o=handset 1 1 IN IP[media_ip_type] [media_ip]
m=application 7004 UDP tbcp
m=video 0 RTP/AVP 255
m=image 7008 udptl t38
m=audio 7000 RTP/AVP 8
a=rtpmap:8 pcma/8000`)
		s.accepted(has(`m=application [1-9](.|\n)+m=video 0 RTP/AVP 255(.|\n)+m=image 0 udptl t38(.|\n)+m=audio [1-9]`))
		s.ask("BYE")
	}},
	{"refer-group", "REFER starts a group call; REFER with method=BYE leaves it and keeps the session.", func(h, c *party) {
		s := h.openSession()
		s.refer(team)
		s.notified("100")
		call, invite := c.called(has("^INVITE "+literal(team)), fromAnn, hasSpeech, hasFloor)
		invite.accept(c.poc())
		s.notifiedLast("200")
		h.wait("talking")
		s.refer(team + ";method=BYE")
		call.expect("BYE").reply(200)
		s.notifiedLast("200")
		h.wait("idle")
		s.ask("BYE")
	}},
	{"refer-user", "REFER with Refer-Sub: false calls one user without NOTIFY; the server ends the call.", func(h, c *party) {
		s := h.openSession()
		s.referQuietly("<sip:bob@poc.example>")
		call, invite := c.called(has("^INVITE sip:bob@poc.example"), fromAnn)
		invite.accept(c.poc())
		c.wait("talking")
		call.ask("BYE")
		h.wait("open")
		s.ask("BYE")
	}},
	{"refer-list", "REFER calls a list; closing the session ends the call too.", func(h, c *party) {
		s := h.openSession()
		s.referQuietly("<cid:list@poc.example>", "Require: multiple-refer", recipients("sip:bob@poc.example", "tel:+15550100"))
		call, invite := c.called(has("^Content-Disposition: recipient-list", `uri="sip:bob@poc.example"`, `uri="tel:[+]15550100"`), hasSpeech)
		invite.accept(c.poc())
		h.wait("talking")
		s.ask("BYE")
		call.expect("BYE").reply(200)
	}},
	{"refer-outside", "A REFER outside the dialog finds the session by its Contact, but only for its owner.", func(h, c *party) {
		s := h.openSession()
		thief := h.to(s.target).as(`<sip:eve@poc.example>`)
		thief.request("REFER", "Refer-To: <"+team+">")
		thief.response(403, hasCause)
		h.to(s.target).referQuietly("<" + team + ">")
		call, invite := c.called(fromAnn)
		invite.accept(c.poc())
		h.wait("talking")
		s.ask("BYE")
		call.expect("BYE").reply(200)
	}},
	{"refer-refused", "The server's refusal comes back in NOTIFY, and the session stays.", func(h, c *party) {
		s := h.openSession()
		s.refer(team)
		s.notified("100")
		_, invite := c.called()
		invite.ring()
		s.notified("180")
		c.wait("ringing")
		invite.refuse(486)
		s.notifiedLast("486")
		s.ask("UPDATE")
		s.ask("BYE")
	}},
	{"refer-no-codec", "A server that answers with no codec of the handset's is released, and the handset is told 488.", func(h, c *party) {
		s := h.openSession()
		s.refer(team)
		s.notified("100")
		call, invite := c.called()
		invite.accept(c.sdp(g729(c), c.floor()))
		call.expect("BYE").reply(200)
		s.notifiedLast("488")
		s.ask("BYE")
	}},
	{"speech", "The handset plays g711a.pcap through a call, for the server to return with -rtp_echo.", func(h, c *party) {
		const ownSocket = "m=audio [media_port] RTP/AVP 8"
		s := h.to(factory)
		s.request("INVITE", talkburst, h.sdp(ownSocket, h.floor()))
		s.accepted()
		s.refer(team)
		s.notified("100")
		call, invite := c.called()
		invite.accept(c.sdp(ownSocket, c.floor()))
		s.notifiedLast("200")
		h.act(`<exec play_pcap_audio="/usr/share/sip-tester/g711a.pcap"/>`)
		h.wait("talking")
		s.ask("BYE")
		call.expect("BYE").reply(200)
	}},
}

// otherFamily is wrong for a session that was opened over IPv4.
const otherFamily = "c=IN IP6 2001:db8::2"

var fromAnn = has("^From: .*<sip:ann@poc.example>", "^P-Asserted-Identity: .*<sip:ann@poc.example>")

func (p *party) openSession() *dialog {
	s := p.to(factory)
	s.request("INVITE", talkburst, "Supported: timer, norefersub", p.poc())
	s.accepted(has("^Contact: .*[+]g[.]poc[.]talkburst"), hasSpeech, hasFloor, keepPorts)
	return s
}

func (d *dialog) refer(uri string) {
	d.request("REFER", "Refer-To: <"+uri+">")
	d.response(202)
}

func (d *dialog) referQuietly(target string, parts ...string) {
	d.request("REFER", append([]string{"Refer-To: " + target, "Refer-Sub: false", "Supported: norefersub"}, parts...)...)
	d.response(202, has("^Refer-Sub: false$"))
}

func (d *dialog) notified(status string)     { d.notify("active", status) }
func (d *dialog) notifiedLast(status string) { d.notify("terminated", status) }

func (d *dialog) notify(state, status string) {
	d.expect("NOTIFY", has("^Event: refer", "^Subscription-State: "+state, "^Content-Type: message/sipfrag", "^SIP/2.0 "+status+" ")).reply(200)
}
