package dialect

import (
	"testing"

	"github.com/pocedge/pocedge/sip"
)

const (
	chat      = "Contact: <sip:c@cf;session=chat?Subject=x>"
	asCrew    = "P-Asserted-Identity: <sip:crew@poc>"
	asBob     = "P-Asserted-Identity: <sip:bob@poc>"
	byEve     = "Referred-By: <sip:eve@poc>;cid=1"
	fromGroup = "From: <sip:crew@poc;session=prearranged>;tag=1"
)

func TestWhoInvitesAndToWhichGroup(t *testing.T) {
	// The type, the group for Connect, the group that is shown, and the inviter that is shown.
	for headers, want := range map[string]string{
		"":                        "1-1 - - <sip:ann@poc>",
		asBob:                     "1-1 - - <sip:bob@poc>",
		asBob + " | " + byEve:     "1-1 - - <sip:eve@poc>",
		"Privacy: id":             "1-1 - - -",
		chat:                      "chat sip:c@cf - <sip:ann@poc>",
		chat + " | " + asCrew:     "chat sip:crew@poc <sip:crew@poc> <sip:ann@poc>",
		chat + " | " + byEve:      "chat sip:ann@poc <sip:ann@poc> <sip:eve@poc>",
		fromGroup:                 "prearranged sip:crew@poc <sip:crew@poc;session=prearranged> -",
		fromGroup + " | " + asBob: "prearranged sip:crew@poc <sip:crew@poc;session=prearranged> <sip:bob@poc>",
		fromGroup + " | P-Asserted-Identity: <sip:crew@poc;session=chat>": "chat sip:crew@poc <sip:crew@poc;session=chat> -",

		// In private, a group is shown only if it is sure not to be the inviter.
		chat + " | Privacy: id | " + asCrew:                        "chat sip:c@cf - -",
		chat + " | Privacy: id | " + asCrew + " | " + byEve:        "chat sip:crew@poc <sip:crew@poc> -",
		chat + " | Privacy: id | Referred-By: <sip:ann@poc>":       "chat sip:c@cf - -",
		chat + " | Referred-By: <sip:anonymous@anonymous.invalid>": "chat sip:ann@poc <sip:ann@poc> -",
		fromGroup + " | Privacy: id | " + asBob:                    "prearranged sip:crew@poc <sip:crew@poc;session=prearranged> -",
	} {
		in, err := poc.ReadIncoming(request(t, "", headers, ""), sip.Settings{})
		expect(t, headers, want, err, in.Conference.Type, in.Conference.Group, in.Group, in.ShownInviter())
	}
	in, err := poc.ReadIncoming(request(t, "sip:to@poc;session=adhoc", "Contact: <sip:c@cf;x?Subject=x>", ""), sip.Settings{})
	expect(t, "a type in the Request-URI", "adhoc sip:c@cf;x", err, in.Conference.Type, in.Conference.Identity)
}

func TestTheCallersWishAgainstTheUsersAnswerMode(t *testing.T) {
	const boss = "From: <sip:boss@poc>;tag=1 | "
	// For a user who answers automatically, and for one who answers by hand.
	for headers, want := range map[string][2]string{
		"":                                      {"Answer-Mode: Auto", "Answer-Mode: Manual"},
		"Answer-Mode: Auto":                     {"Answer-Mode: Auto", "Answer-Mode: Manual"},
		"Answer-Mode: Auto;require":             {"Answer-Mode: Auto", "403"},
		"Answer-Mode: Manual;require":           {"Answer-Mode: Manual", "Answer-Mode: Manual"},
		"P-Alerting-Mode: Manual":               {"Answer-Mode: Manual", "Answer-Mode: Manual"},
		"Priv-Answer-Mode: Auto":                {"Answer-Mode: Auto", "Answer-Mode: Manual"},
		"Priv-Answer-Mode: Auto;require":        {"403", "403"},
		boss + "Priv-Answer-Mode: Manual":       {"Answer-Mode: Auto", "Answer-Mode: Manual"},
		boss + "Priv-Answer-Mode: Auto;require": {"Priv-Answer-Mode: Auto", "Priv-Answer-Mode: Auto"},
		boss + "P-Alerting-Mode: MAO":           {"Priv-Answer-Mode: Auto", "Priv-Answer-Mode: Auto"},
	} {
		for i, byHand := range []bool{false, true} {
			in, err := poc.ReadIncoming(request(t, "", headers, ""), sip.Settings{ManualAnswer: byHand})
			expect(t, headers, want[i], err, shown(poc.RingHandset(in).Only("Answer-Mode", "Priv-Answer-Mode")))
		}
	}
}

func TestABarredUserAndAnUnusableBodyRefuseACall(t *testing.T) {
	_, err := poc.ReadIncoming(request(t, "", "", ""), sip.Settings{Barred: true})
	expect(t, "barred", "480", err)
	_, err = poc.ReadIncoming(request(t, "", "Content-Type: text/plain", "hello"), sip.Settings{})
	expect(t, "text", "415", err)
}

func TestTheInviteTowardAHandset(t *testing.T) {
	for _, c := range []struct{ headers, body, want string }{
		{
			sdp + " | Subject: fire | Priority: urgent | Organization: theirs", withFloor,
			"<sip:ann@poc> <sip:to@poc> Subject: fire | Priority: urgent | Answer-Mode: Auto | P-Asserted-Identity: <sip:ann@poc> | Referred-By: <sip:ann@poc> | Accept-Contact: *;+g.poc.talkburst",
		},
		{
			sdp + " | " + chat + " | " + asCrew, audio,
			"<sip:crew@poc> <sip:to@poc> Answer-Mode: Auto | P-Asserted-Identity: <sip:crew@poc> | Referred-By: <sip:ann@poc>",
		},
		{"Privacy: id", "", sip.Anonymous.String() + " <sip:to@poc> Answer-Mode: Auto | Privacy: id"},
		{
			sdp + " | Privacy: id", "v=0\nc=IN IP4 192.0.2.1\nm=application 4002 udp TBCP\nm=audio 4000 RTP/AVP 8\n",
			sip.Anonymous.String() + " <sip:to@poc> Answer-Mode: Auto | Privacy: id | Accept-Contact: *;+g.poc.talkburst",
		},
	} {
		in, err := poc.ReadIncoming(request(t, "", c.headers, c.body), sip.Settings{})
		i := poc.InviteHandset(in, "sip:to@poc")
		expect(t, c.headers, c.want, err, i.From, i.To, shown(i.Headers))
	}
}

func TestTheServerIsToldWhoAnswersAndWhetherTheHandsetHas(t *testing.T) {
	for confirmed, state := range map[bool]string{false: "Unconfirmed", true: "Confirmed"} {
		expect(t, confirmed, "P-Answer-State: "+state+" | "+asBob, nil, shown(poc.AnswerHeaders("sip:bob@poc", confirmed)))
	}
}
