package main

import (
	"fmt"
	"strings"
)

const (
	ann     = `"Ann" <sip:ann@poc.example>`
	bob     = `"Bob" <sip:bob@poc.example>`
	annURI  = "sip:ann@poc.example"
	factory = "sip:factory@poc.example"
	team    = "sip:team@poc.example;session=prearranged"

	talkburst = "Accept-Contact: *;+g.poc.talkburst;require;explicit"
)

// sdp is a body with the next version of the party's description.
func (p *party) sdp(media ...string) string {
	p.version++
	return fmt.Sprintf(`Content-Type: application/sdp

v=0
o=%s 1 %d IN IP[media_ip_type] [media_ip]
s=-
c=IN IP[media_ip_type] [media_ip]
t=0 0
%s`, p.role, p.version, strings.Join(media, "\n"))
}

// speech is G.711 A-law and key presses. The two parties number the latter differently.
func (p *party) speech() string {
	events := map[string]int{"handset": 101, "controller": 96}[p.role]
	return fmt.Sprintf("m=audio %d RTP/AVP 8 %d\na=rtpmap:8 PCMA/8000\na=rtpmap:%[2]d telephone-event/8000", p.audio, events)
}

func (p *party) floor(parameters ...string) string {
	return fmt.Sprintf("m=application %d udp TBCP\na=fmtp:TBCP %s", p.audio+4, strings.Join(append([]string{"queuing=1"}, parameters...), "; "))
}

// poc is the usual description: speech and its floor.
func (p *party) poc() string { return p.sdp(p.speech(), p.floor()) }

const (
	audioPort = `^m=audio ([1-9][0-9]*) `
	floorPort = `^m=application ([1-9][0-9]*) `
)

var (
	hasSpeech = has(`^m=audio [1-9][0-9]* RTP/AVP( [0-9]+)* 8( |\r)`)
	hasFloor  = has(`^m=application [1-9][0-9]* udp TBCP$`)
	hasCause  = has(`^Warning: 3[0-9][0-9] [^ ]+ "[^"]+"`)

	keepPorts = all(keep("audio", audioPort), keep("floor", floorPort))
	samePorts = all(same("audio", audioPort), same("floor", floorPort))
)

func all(checks ...check) check {
	return func(p *party, s *step) {
		for _, c := range checks {
			c(p, s)
		}
	}
}

// recipients is a resource list (RFC 5366).
func recipients(uris ...string) string {
	var entries strings.Builder
	for _, uri := range uris {
		fmt.Fprintf(&entries, "<entry uri=\"%s\"/>\n", uri)
	}
	return `Content-Type: application/resource-lists+xml
Content-Disposition: recipient-list
Content-ID: <list@poc.example>

<?xml version="1.0" encoding="UTF-8"?>
<resource-lists xmlns="urn:ietf:params:xml:ns:resource-lists"><list>
` + entries.String() + "</list></resource-lists>"
}

func multipart(bodies ...string) string {
	return "Content-Type: multipart/mixed;boundary=part\n\n--part\n" + strings.Join(bodies, "\n--part\n") + "\n--part--"
}

// publish sends the user's settings (RFC 4354).
func (p *party) publish(settings string) {
	d := p.to(annURI)
	d.request("PUBLISH", "Event: poc-settings", "Expires: 3600", `Content-Type: application/poc-settings+xml

<?xml version="1.0" encoding="UTF-8"?>
<poc-settings xmlns="urn:oma:params:xml:ns:poc:poc-settings"><entity id="handset">
`+settings+"\n</entity></poc-settings>")
	d.response(200, has("^SIP-ETag: ", "^Expires: [1-9]"))
}

const (
	automaticAnswer = "<am-settings><answer-mode>automatic</answer-mode></am-settings>"
	manualAnswer    = "<am-settings><answer-mode>manual</answer-mode></am-settings>"
	barred          = `<isb-settings><incoming-session-barring active="true"/></isb-settings>`
	simultaneous    = `<sss-settings><simultaneous-sessions-support active="true"/></sss-settings>`
)

func g729(p *party) string { return fmt.Sprintf("m=audio %d RTP/AVP 18", p.audio) }

func crypto(p *party) string {
	return "a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:" + strings.Repeat(p.role[:4], 10)
}

func secureSpeech(p *party) string {
	return fmt.Sprintf("m=audio %d RTP/SAVP 8\n%s", p.audio, crypto(p))
}

func mcptt(p *party) string {
	return fmt.Sprintf("m=application %d udp MCPTT\na=fmtp:MCPTT mc_queueing;mc_priority=5", p.audio+4)
}
