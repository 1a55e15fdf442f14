package sip

import (
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
	"testing"
)

const memberOffer = "v=0\r\no=- 1 1 IN IP4 192.0.2.7\r\ns=-\r\nc=IN IP4 192.0.2.7\r\nt=0 0\r\n" +
	"m=audio 20000 RTP/AVP 97 8\r\na=rtpmap:97 AMR/8000\r\na=fmtp:97 octet-align=1\r\na=rtpmap:8 PCMA/8000\r\na=ptime:20\r\n" +
	"m=application 20002 udp TBCP\r\na=fmtp:TBCP queuing=1; tb_priority=2; timestamp=1\r\n"

// toMember is a request of a controlling server in its call to one member of a group.
func toMember(method Method, member int, toTag string) []byte {
	cseq, rest := 1, "Content-Length: 0\r\n\r\n"
	switch method {
	case Bye:
		cseq = 2
	case Invite:
		rest = "Contact: <sip:c1@192.0.2.7:5060;session=prearranged>;isfocus;+g.poc.talkburst\r\n" +
			"P-Asserted-Identity: \"Crew\" <sip:crew@poc.example;session=prearranged>\r\nReferred-By: <sip:ann@poc.example>\r\n" +
			"Accept-Contact: *;+g.poc.talkburst;require;explicit\r\nSupported: timer\r\nSession-Expires: 1800\r\nUser-Agent: PoC-serv/OMA1.0\r\n" +
			fmt.Sprintf("Content-Type: application/sdp\r\nContent-Length: %d\r\n\r\n%s", len(memberOffer), memberOffer)
	}
	return fmt.Appendf(nil, "%[1]s sip:m%[2]d@poc.example SIP/2.0\r\nVia: SIP/2.0/UDP 192.0.2.7:5060;branch=z9hG4bK%[1]s%[2]d;rport\r\nMax-Forwards: 70\r\n"+
		"From: <sip:crew@poc.example>;tag=f%[2]d\r\nTo: <sip:m%[2]d@poc.example>%[3]s\r\nCall-ID: %[2]d-call@192.0.2.7\r\nCSeq: %[4]d %[1]s\r\n%[5]s",
		method, member, toTag, cseq, rest)
}

// unplugged returns an agent that sends nothing, and a way to give it a datagram on its loop.
func unplugged(t testing.TB, config Config) (a *Agent, take func([]byte)) {
	loop := NewLoop(nil, slog.New(slog.DiscardHandler))
	config.Listen = []Endpoint{{UDP, netip.MustParseAddrPort("127.0.0.1:0")}}
	a, err := Listen(loop, config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { a.Close(); loop.Close() })
	flow := Flow{Transport: UDP, Local: a.endpoints[0].Addr, Remote: netip.MustParseAddrPort("192.0.2.7:5060")}
	a.sockets[flow.Local] = nowhere{}
	return a, func(data []byte) {
		p, _ := parseDatagram(data)
		if p.message().Flow = flow; p.request != nil {
			a.takeRequest(p)
		} else {
			a.takeResponse(p.response)
		}
	}
}

func acceptAll(tx *ServerTx) {
	res := NewResponse(StatusOK)
	if tx.Request.Method != Invite {
		tx.Respond(res)
		return
	}
	offer, _ := tx.Request.Description()
	tx.UseTag("own")
	dialog, _ := tx.Dialog(Contact{User: tx.Request.URI.AOR().User()})
	res.Contact = dialog.Contact
	res.SetBody(offer.Part())
	tx.Accept(res, func(*Request) {})
}

func BenchmarkAMembersCall(b *testing.B) {
	a, take := unplugged(b, Config{Handle: acceptAll})
	var script [][]byte
	for i := range b.N {
		script = append(script, toMember(Invite, i, ""), toMember(Ack, i, ";tag=own"), toMember(Bye, i, ";tag=own"))
	}
	b.ReportAllocs()
	b.ResetTimer()
	for _, data := range script {
		a.loop.Do(func() { take(data) })
	}
}

func BenchmarkARequestAndItsResponse(b *testing.B) {
	var sent string
	a, take := unplugged(b, Config{Tap: func(_ Flow, _ bool, data []byte) { sent = string(data) }})
	party, flow := Address{URI: "sip:ann@poc.example"}, Flow{Transport: UDP, Local: a.endpoints[0].Addr, Remote: handset}
	b.ReportAllocs()
	for b.Loop() {
		a.loop.Do(func() {
			a.Send(NewRequest(Bye, party.URI, party, party, flow), nil)
			_, headers, _ := strings.Cut(sent, "\r\n")
			take([]byte("SIP/2.0 200 OK\r\n" + headers))
		})
	}
}
