package dialect

import (
	"fmt"
	"slices"
	"testing"

	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

func destination(to *Destination) string {
	if to == nil {
		return "session"
	}
	return fmt.Sprint(to.Address, " ", to.Recipients, " ", to.Conference.Type, " ", to.Conference.Group)
}

func TestWhomAHandsetsInviteCalls(t *testing.T) {
	const factory = "sip:factory@poc"
	two := lists + "\r\n\r\n" + list("sip:bob@192.0.2.9?From=x", "tel:+1")
	// The destination, and whether there is an offer.
	for _, c := range []struct{ uri, headers, body, want string }{
		{factory, sdp, audio, "session true"},
		{factory, "", "", "session false"},
		{"sip:bob@192.0.2.9;transport=tcp", sdp, audio, `"Callee" <sip:bob@poc> [] 1-1 sip:bob@poc true`},
		{"sip:crew@poc;session=chat", "", "", `"Callee" <sip:crew@poc;session=chat> [] chat sip:crew@poc false`},
		{factory, lists, list("sip:bob@poc"), "<sip:factory@poc> [sip:bob@poc] 1-1 sip:factory@poc false"},
		{factory, mixed, multipart(two, sdp+"\r\n\r\n"+audio), "<sip:factory@poc> [sip:bob@poc tel:+1] adhoc sip:factory@poc true"},
		{factory, mixed, multipart(two, sdp+"\r\n\r\nnonsense"), "400"},
		{factory, mixed, "nonsense", "400"},
		{factory, lists, "nonsense", "400"},
		{factory, "Content-Type: text/plain", "hello", "415"},
		{"sip:bob@poc", "Content-Type: text/plain", "hello", "415"},
	} {
		to, offer, err := poc.ReadInvite(request(t, c.uri, c.headers, c.body))
		expect(t, c, c.want, err, destination(to), offer != nil)
	}
}

func TestWhatAReferAsks(t *testing.T) {
	actions := map[ReferAction]string{CallOrAdd: "call or add", Call: "call", Leave: "leave"}
	for headers, want := range map[string]string{
		"Refer-To: <sip:bob@poc>":                                      "call or add sip:bob@poc -",
		"Refer-To: <sip:bob@poc;method=invite>":                        "call or add sip:bob@poc;method=invite -",
		"Refer-To: sip:crew@poc;session=chat":                          "call sip:crew@poc;session=chat -",
		"Refer-To: <sip:crew@poc;session=1-1>;session=x":               "call sip:crew@poc;session=1-1 -",
		"Refer-To: <sip:c@cf;session=chat>;method=bye":                 "leave sip:c@cf;session=chat -",
		"Refer-To: <sip:c@cf?method=BYE&Reason=done>":                  "leave sip:c@cf?method=BYE&Reason=done Reason: done",
		"Refer-To: <sip:b@poc?Priv-Answer-Mode=Auto>":                  "call or add sip:b@poc?Priv-Answer-Mode=Auto Priv-Answer-Mode: Auto",
		"Refer-To: <sip:b@poc?Answer-Mode=Auto&From=eve>":              "call or add sip:b@poc?Answer-Mode=Auto&From=eve Answer-Mode: Auto",
		"Refer-To: <sip:b@poc?Answer-Mode=Auto> | Answer-Mode: Manual": "call or add sip:b@poc?Answer-Mode=Auto Answer-Mode: Manual",
		"Refer-To: <sip:bob@poc;method=MESSAGE>":                       "403",
		"Refer-To: <sip:bob@poc>, <sip:eve@poc>":                       "400",
		"Refer-To: <sip:bob@poc":                                       "400",
		"":                                                             "400",
	} {
		refer, err := poc.ReadRefer(request(t, "", headers, ""))
		var embedded sip.Headers
		if err == nil {
			embedded = refer.Request.Headers.Only("Answer-Mode", "Priv-Answer-Mode", "Reason", "From")
		}
		expect(t, headers, want, err, actions[refer.Action], refer.Target.URI, shown(embedded))
	}
}

func TestWhomAReferCalls(t *testing.T) {
	named, unnamed := lists+"\r\nContent-ID: <l@1>\r\n\r\n"+list("sip:bob@poc"), lists+"\r\n\r\n"+list("sip:eve@poc")
	for _, c := range []struct{ target, body, want string }{
		{"Bob <sip:bob@192.0.2.9;method=INVITE?From=x>", "", `"Bob" <sip:bob@poc> [] 1-1 sip:bob@poc`},
		{"<tel:+1>", "", "<tel:+1> [] 1-1 tel:+1"},
		{"<http://poc/bob>", "", "416"},
		{"<cid:l%401>", multipart(unnamed, named), "<sip:factory@poc> [sip:bob@poc] 1-1 sip:factory@poc"},
		{"<cid:other>", multipart(sdp+"\r\n\r\n"+audio, unnamed), "<sip:factory@poc> [sip:eve@poc] 1-1 sip:factory@poc"},
		{"<cid:other>", multipart(unnamed, named), "400"},
		{"<cid:other>", multipart(named), "400"},
		{"<cid:other>", multipart(slices.Repeat([]string{unnamed}, 17)...), "413"},
	} {
		refer, _ := poc.ReadRefer(request(t, "", mixed+" | Refer-To: "+c.target, c.body))
		to, err := poc.ReferDestination(refer)
		expect(t, c, c.want, err, destination(&to))
	}
}

func TestAPassedTargetKeepsOnlyTheHeadersThatAHandsetMayChoose(t *testing.T) {
	for target, want := range map[sip.URI]string{
		"sip:bob@192.0.2.9;session=chat?From=eve":                      "sip:bob@poc;session=chat",
		"sip:bob@poc?Answer-Mode=Auto%3Brequire&From=eve&method=BYE":   "sip:bob@poc?method=BYE&Answer-Mode=Auto%3Brequire",
		"sip:bob@poc?Priv-Answer-Mode=Auto&session=chat&Subject=hello": "sip:bob@poc?session=chat&Priv-Answer-Mode=Auto",
		"cid:l@192.0.2.9": "cid:l@192.0.2.9",
	} {
		expect(t, target, want, nil, poc.PassedTarget(nil, target))
	}
}

func TestTheInviteTowardAServer(t *testing.T) {
	const tag = "Accept-Contact: *;+g.poc.talkburst;require;explicit | P-Asserted-Identity: "
	ann, boss := sip.Address{URI: "sip:ann@poc"}, sip.Address{URI: "sip:boss@poc"}
	for _, c := range []struct {
		headers string
		out     Outgoing
		want    string // From, the number of parts, and the headers
	}{
		{"Answer-Mode: Auto | Subject: fire | Priority: urgent | Organization: mine", Outgoing{From: ann}, "<sip:ann@poc> 0 Answer-Mode: Auto | Subject: fire | Priority: urgent | " + tag + "<sip:ann@poc>"},
		{"Priv-Answer-Mode: Auto", Outgoing{From: boss}, "<sip:boss@poc> 0 " + tag + "<sip:boss@poc> | Priv-Answer-Mode: Auto"},
		{"Priv-Answer-Mode: Auto", Outgoing{From: ann}, "<sip:ann@poc> 0 " + tag + "<sip:ann@poc>"},
		{"Priv-Answer-Mode: Auto;require", Outgoing{From: ann}, "403"},
		{"", Outgoing{From: ann, Private: true}, sip.Anonymous.String() + " 0 " + tag + "<sip:ann@poc> | Privacy: id"},
		{"", Outgoing{From: ann, To: Destination{Recipients: []sip.URI{"tel:+1"}}}, "<sip:ann@poc> 1 " + tag + "<sip:ann@poc> | Require: recipient-list-invite"},
	} {
		c.out.Request, c.out.To.URI = request(t, "", c.headers, ""), "sip:bob@poc"
		i, err := poc.InviteServer(c.out)
		if expect(t, c.headers, c.want, err, i.From, len(i.Parts), shown(i.Headers)); err == nil && i.To != c.out.To.Address {
			t.Errorf("the INVITE is to %s", i.To)
		}
	}
}

func TestAnAnswerNamesTheGroupUnlessItAssertsTheSessionOrTheCaller(t *testing.T) {
	for _, c := range []struct {
		contact        sip.URI
		asserted, want string
	}{
		{"sip:c@cf?Subject=x", "sip:crew@poc", "sip:c@cf 1-1 sip:alias@poc"},
		{"sip:c@cf", "sip:crew@poc;session=chat", "sip:c@cf chat sip:crew@poc"},
		{"sip:c@cf;session=prearranged", "sip:crew@poc;session=chat", "sip:c@cf;session=prearranged prearranged sip:crew@poc"},
		{"sip:c@cf;session=chat", "", "sip:c@cf;session=chat chat sip:alias@poc"},
		{"sip:c@cf;session=chat", "sip:c@cf", "sip:c@cf;session=chat chat sip:alias@poc"},
		{"sip:c@cf;session=chat", "sip:user@poc", "sip:c@cf;session=chat chat sip:alias@poc"},
	} {
		headers := ""
		if c.asserted != "" {
			headers = "P-Asserted-Identity: <" + c.asserted + ">"
		}
		got := poc.ReadAnswer(Conference{Type: tbcp.SessionOneToOne, Group: "sip:alias@poc"}, "sip:user@poc", response(t, "200 OK", headers), c.contact)
		expect(t, c, c.want, nil, got.Identity, got.Type, got.Group)
	}
}
