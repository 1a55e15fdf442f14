package dialect

import (
	"strings"
	"testing"

	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

func TestWhichHeadersOfAResponseTheCallerIsShown(t *testing.T) {
	for _, c := range []struct {
		status      string
		fromHandset bool
		want        string
	}{
		{"183 Progress", true, "P-Answer-State: Unconfirmed"},
		{"200 OK", true, "Answer-Mode: Auto"},
		{"200 OK", false, "P-Answer-State: Unconfirmed | Answer-Mode: Auto"},
	} {
		res := response(t, c.status, "P-Answer-State: Unconfirmed | Answer-Mode: Auto | Server: theirs")
		expect(t, c, c.want, nil, shown(poc.PassedHeaders(res, c.fromHandset)))
	}
}

func TestTheEdgesContactShowsWhatTheServersDoes(t *testing.T) {
	for server, want := range map[sip.Address]string{
		{URI: "sip:c@cf"}:                          "- ;+g.poc.talkburst",
		{URI: "sip:c@cf;session=chat"}:             ";session=chat ;+g.poc.talkburst",
		{URI: "sip:c@cf", Params: ";isfocus;else"}: "- ;+g.poc.talkburst;isfocus",
	} {
		got := poc.ShowFocus(sip.Contact{Params: poc.FeatureTags()}, server, Conference{Type: tbcp.SessionChat})
		expect(t, server, want, nil, got.URIParams, got.Params)
	}
}

func TestConnectHoldsWhatFitsAndNeedsTheSessionIdentity(t *testing.T) {
	longest := sip.URI("sip:" + strings.Repeat("x", tbcp.MaxText-len("sip:@cf")) + "@cf")
	for c, want := range map[Conference]string{
		{"sip:c@cf;x", tbcp.SessionAdHoc, "sip:crew@poc"}:       "adhoc sip:c@cf;x sip:bob@poc Bob - -",
		{longest + ";x", tbcp.SessionChat, "sip:crew@poc"}:      "chat " + string(longest) + " sip:bob@poc Bob sip:crew@poc Crew",
		{"sip:c@cf", tbcp.SessionPrearranged, longest + ".org"}: "prearranged sip:c@cf sip:bob@poc Bob - Crew",
		{Identity: longest + "x"}:                               "488",
		{}:                                                      "488",
	} {
		m, err := poc.Connect(c, sip.Address{Name: "Bob", URI: "sip:bob@poc"}, "Crew")
		expect(t, c, want, err, m.SessionType, m.SessionIdentity, m.Inviter, m.InviterName, m.Group, m.GroupName)
	}
}

func TestAFloorMessageIsTBCP(t *testing.T) {
	packet, _ := poc.MarshalFloor(7, tbcp.Disconnect{})
	ssrc, m, err := tbcp.Unmarshal(packet)
	expect(t, packet, "7 true", err, ssrc, m == tbcp.Disconnect{})
}

func TestAHandsetAsksForPrivacyInEitherWay(t *testing.T) {
	for headers, want := range map[string]string{"": "false", "Privacy: id": "true", "From: <sip:anonymous@anonymous.invalid>;tag=1": "true"} {
		expect(t, headers, want, nil, WantsPrivacy(request(t, "", headers, "")))
	}
}
