package controller

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/testkit/testclock"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

var unconfirmed = header("P-Answer-State", "Unconfirmed")

func withTeam(kind tbcp.SessionType, name string, members ...Member) Config {
	c := longTimers()
	c.Groups = []Group{{URI: uri(name), Name: "The Team", Type: kind, Members: members}}
	return c
}

func normal(name string) Member { return Member{URI: uri(name), Priority: tbcp.PriorityNormal} }

func TestOneToOne(t *testing.T) {
	l := newLab(t, longTimers())
	ann := l.user("ann", speechSDP).call(uri("bob"), header("Answer-Mode", "Manual"), header("Priv-Answer-Mode", "Auto"))
	bob, invite := l.user("bob", speechSDP), l.expect(sip.Invite)
	r := invite.Request
	contact, _ := r.Headers.Address("Contact")
	equal(t, "invitation",
		[]string{
			string(r.URI), r.To.String(), r.From.Bare().String(), r.Asserted().String(), r.Headers.Get("Referred-By"),
			r.Headers.Get("Answer-Mode"), r.Headers.Get("Priv-Answer-Mode"), contact.URI.Param("session"), string(contact.Params),
		},
		[]string{
			"sip:bob@poc.example", "<sip:bob@poc.example>", ann.address.String(), ann.address.String(), ann.address.String(),
			"Manual", "Auto", "1-1", ";isfocus;+g.poc.talkburst",
		})
	l.respond(invite, sip.StatusRinging)
	ann.answered(sip.StatusRinging)
	bob.accept(invite)
	ann.answered(sip.StatusOK)
	equal(t, "ann's session identity", ann.dialog.Target, contact.URI)
	equal(t, "floor options", ann.far.Media[1].Parameters, ";queuing=1;tb_priority=1;timestamp=1")

	ann.gets(tbcp.TypeGranted)
	equal[tbcp.Message](t, "Taken", bob.gets(tbcp.TypeTaken), tbcp.Taken{SSRC: tbcp.UnknownSSRC, URI: "sip:ann@poc.example", Name: "ANN", Participants: 2})
	ann.speak(8, 1)
	ann.send(tbcp.Release{LastSequence: 1})
	bob.hears(ann.ports, 8, 1)
	ann.gets(tbcp.TypeIdle)
	bob.gets(tbcp.TypeIdle)

	bob.request(sip.Bye).answered(sip.StatusOK)
	ann.getsBye()
	l.awaitEmpty()
	l.user("ann", speechSDP).call(contact.URI).answered(sip.StatusNotFound)
}

func TestTheCallerHearsWhyNobodyAnswered(t *testing.T) {
	l := newLab(t, longTimers())
	for theirs, ours := range map[sip.Status]sip.Status{486: 486, 603: 603, 404: 404, 503: 480, 401: 480, 302: 480} {
		ann := l.user("ann", speechSDP).call(uri("bob"))
		l.respond(l.expect(sip.Invite), theirs)
		ann.answered(ours)
	}
	l.awaitEmpty()
}

func TestCancelReachesTheInvited(t *testing.T) {
	l := newLab(t, longTimers())
	ann := l.user("ann", speechSDP).call(uri("bob"))
	l.expect(sip.Invite)
	l.loop.Do(ann.tx.Cancel)
	ann.answered(sip.StatusTerminated)
	l.awaitEmpty() // only the 487 that a CANCEL brings ends the invitation
}

func TestRingingEnds(t *testing.T) {
	config := longTimers()
	config.Ring = time.Millisecond
	l := newLab(t, config)
	l.user("ann", speechSDP).call(uri("bob")).answered(sip.StatusUnavailable)
	l.awaitEmpty()
}

func TestInactivityEndsTheCall(t *testing.T) {
	config := longTimers()
	config.Floor.T4 = time.Millisecond
	l := newLab(t, config)
	ann, _ := l.oneToOne(videoSDP, videoSDP)
	ann.speak(8, 1) // the video's T4 alone ends nothing
	ann.request(sip.Options).answered(sip.StatusOK)
	ann.send(tbcp.Release{IgnoreSequence: true})
	l.expect(sip.Bye)
	l.expect(sip.Bye)
	l.awaitEmpty()
}

func TestAdHocRejoin(t *testing.T) {
	l := newLab(t, longTimers())
	ann, bob, cat := l.user("ann", speechSDP), l.user("bob", speechSDP), l.user("cat", speechSDP)
	ann.start(ann.invite(uri("factory")), nil, ann.body(), sip.RecipientList([]sip.URI{uri("bob"), uri("ann"), uri("cat")}))
	toBob, toCat := l.expect(sip.Invite), l.expect(sip.Invite)
	equal(t, "invited", []sip.URI{toBob.Request.URI, toCat.Request.URI}, []sip.URI{uri("bob"), uri("cat")})
	l.respond(toCat, sip.StatusBusy)
	bob.accept(toBob, unconfirmed)
	equal(t, "answer state", ann.answered(sip.StatusOK).Headers.Get("P-Answer-State"), "Unconfirmed")
	equal(t, "type", ann.dialog.Target.Param("session"), "adhoc")

	l.user("zoe", speechSDP).call(ann.dialog.Target).answered(sip.StatusForbidden)
	cat.call(ann.dialog.Target).answered(sip.StatusOK)
	cat.gets(tbcp.TypeTaken) // and no QueueResponse, for rejoining is no request
	ann.request(sip.Bye).answered(sip.StatusOK)
	cat.gets(tbcp.TypeIdle)
	cat.request(sip.Bye).answered(sip.StatusOK)
	bob.getsBye()
	l.awaitEmpty()
}

func TestPrearrangedGroup(t *testing.T) {
	l := newLab(t, withTeam(tbcp.SessionPrearranged, "team", normal("ann"),
		Member{URI: uri("bob"), Priority: tbcp.PriorityPreemptive}, Member{URI: uri("cat")}))
	l.user("zoe", speechSDP).call(uri("team")).answered(sip.StatusForbidden)
	l.user("zoe", speechSDP).call(uri("team") + ";session=chat").answered(sip.StatusNotFound)

	ann, bob, cat := l.user("ann", speechSDP).call("sip:team@POC.example:5060"), l.user("bob", speechSDP), l.user("cat", speechSDP)
	toBob, toCat := l.expect(sip.Invite), l.expect(sip.Invite)
	group := sip.Address{Name: "The Team", URI: "sip:team@poc.example;session=prearranged"}
	equal(t, "From and asserted", []sip.Address{toBob.Request.From.Bare(), toBob.Request.Asserted()}, []sip.Address{group, group})
	equal(t, "inviter", toBob.Request.Headers.Get("Referred-By"), ann.address.String())
	bob.accept(toBob)
	cat.accept(toCat)
	ann.answered(sip.StatusOK)
	ann.gets(tbcp.TypeGranted)

	cat.send(tbcp.Request{})
	equal(t, "cat's refusal", cat.gets(tbcp.TypeTaken, tbcp.TypeDeny).(tbcp.Deny).Reason, tbcp.DenyListenOnly)
	bob.send(tbcp.Request{Priority: tbcp.PriorityPreemptive})
	equal[tbcp.Message](t, "Revoke", ann.gets(tbcp.TypeRevoke), tbcp.Revoke{Reason: tbcp.RevokePreempted})
	ann.send(tbcp.Release{IgnoreSequence: true})
	bob.gets(tbcp.TypeTaken, tbcp.TypeQueueResponse, tbcp.TypeGranted)
	bob.speak(8, 1)
	cat.hears(bob.ports, 8, 1)
	ann.hears(bob.ports, 8, 1)
}

func TestTwoMembersCallAGroupAtOnce(t *testing.T) {
	l := newLab(t, withTeam(tbcp.SessionPrearranged, "team", normal("ann"), normal("bob")))
	ann := l.user("ann", speechSDP).call(uri("team"))
	l.expect(sip.Invite)
	bob := l.user("bob", speechSDP).call(uri("team"))
	ann.answered(sip.StatusOK)
	bob.answered(sip.StatusOK)
	ann.gets(tbcp.TypeGranted)
	bob.gets(tbcp.TypeQueueResponse, tbcp.TypeTaken)
	ann.send(tbcp.Release{IgnoreSequence: true})
	ann.gets(tbcp.TypeTaken)
	bob.request(sip.Bye).answered(sip.StatusOK)
	ann.getsBye()
	l.awaitEmpty()
}

func TestChatLastsUntilTheLastLeaves(t *testing.T) {
	l := newLab(t, longTimers())
	ann, bob := l.enter("ann", speechSDP), l.enter("bob", speechSDP, header("Privacy", "id"))
	equal(t, "session identity", ann.dialog.Target, bob.dialog.Target)
	bob.send(tbcp.Request{})
	equal[tbcp.Message](t, "a private talker", ann.gets(tbcp.TypeTaken),
		tbcp.Taken{SSRC: bob.ssrc, URI: string(sip.Anonymous.URI), Name: "Anonymous", Participants: 2})
	bob.request(sip.Bye).answered(sip.StatusOK)
	ann.send(tbcp.Request{})
	equal(t, "refusal", ann.gets(tbcp.TypeIdle, tbcp.TypeDeny).(tbcp.Deny).Reason, tbcp.DenySoleParticipant)
	ann.request(sip.Bye).answered(sip.StatusOK)
	l.awaitEmpty()
}

func TestAPrivateCallerIsNotInFrom(t *testing.T) {
	l := newLab(t, longTimers())
	ann := l.user("ann", speechSDP).call(uri("bob"), header("Privacy", "id"))
	invite := l.expect(sip.Invite)
	r := invite.Request
	equal(t, "From and asserted", []sip.Address{r.From.Bare(), r.Asserted()}, []sip.Address{sip.Anonymous, ann.address})
	equal(t, "Privacy", r.Headers.List("Privacy"), []string{"id"})
}

func TestReferAddsAndRemoves(t *testing.T) {
	l := newLab(t, longTimers())
	ann, bob := l.oneToOne(speechSDP, speechSDP)
	ann.request(sip.Refer, header("Refer-To", "<sip:cat@poc.example>")).answered(sip.StatusAccepted)
	equal(t, "first NOTIFY", string(l.expect(sip.Notify).Request.Body), "SIP/2.0 100 Trying\r\n")
	cat := l.user("cat", speechSDP)
	cat.accept(l.expect(sip.Invite))
	last := l.expect(sip.Notify).Request
	equal(t, "last NOTIFY", last.Headers.Get("Subscription-State")+" "+string(last.Body), "terminated;reason=noresource SIP/2.0 200 OK\r\n")
	ann.speak(8, 1)
	cat.hears(ann.ports, 8, 1)

	quiet := header("Refer-Sub", "false")
	bob.request(sip.Refer, header("Refer-To", "<sip:cat@poc.example;method=BYE>")).answered(sip.StatusForbidden)
	ann.request(sip.Refer, header("Refer-To", "<sip:zoe@poc.example;method=BYE>")).answered(sip.StatusNotFound)
	ann.request(sip.Refer, header("Refer-To", "<cid:missing>")).answered(sip.StatusBadRequest)
	ann.request(sip.Refer, header("Refer-To", "sip:cat@poc.example;method=BYE"), quiet).answered(sip.StatusAccepted)
	cat.getsBye()
	bob.request(sip.Refer, header("Refer-To", "<"+string(bob.dialog.Target)+";method=BYE>"), quiet).answered(sip.StatusAccepted)
	bob.getsBye()
	ann.getsBye()
	l.awaitEmpty()
}

func TestReferKeepsAGroupClosed(t *testing.T) {
	l := newLab(t, withTeam(tbcp.SessionChat, "room", normal("ann")))
	l.enter("ann", speechSDP).request(sip.Refer, header("Refer-To", "<sip:zoe@poc.example>")).answered(sip.StatusForbidden)
}

func TestSessionRefresh(t *testing.T) {
	l := newLab(t, longTimers())
	timer := header("Supported", "timer")
	ann := l.enter("ann", speechSDP, timer, header("Session-Expires", "1800"))
	version := ann.far.Version
	res := ann.request(sip.Update, timer, header("Session-Expires", "90;refresher=uac")).answered(sip.StatusOK)
	equal(t, "Session-Expires", res.Headers.Get("Session-Expires"), "90;refresher=uac")
	ann.request(sip.Update, timer, header("Session-Expires", "89")).answered(sip.StatusIntervalTooSmall)
	equal(t, "an offer in the 200", len(ann.request(sip.Invite).answered(sip.StatusOK).Body) > 0, true)
	ann.offer(sip.Invite, speechSDP).answered(sip.StatusOK)
	equal(t, "SDP version", ann.far.Version, version)
}

// expires lets the shortest session interval pass, once the controller has taken all that the user has sent.
func (l *lab) expires(clock *testclock.Clock, u *user) {
	u.request(sip.Options).answered(sip.StatusOK)
	clock.Advance(minSessionInterval, func() { l.controller.loop.Do(func() {}) })
	u.getsBye()
}

func TestASessionThatIsNotRefreshedEnds(t *testing.T) {
	config, clock := longTimers(), testclock.New()
	config.clock = clock
	l := newLab(t, config)
	l.expires(clock, l.enter("ann", speechSDP, header("Supported", "timer"), header("Session-Expires", "90")))
	l.awaitEmpty()
}

// The controller refreshes no session, and an invited user may ask it to if it says that it can (RFC 4028 section 9).
func TestAnInvitedUserDoesTheRefreshing(t *testing.T) {
	config, clock := longTimers(), testclock.New()
	config.clock = clock
	l := newLab(t, config)
	l.user("ann", speechSDP).call(uri("bob"))
	invite := l.expect(sip.Invite)
	equal(t, "timer supported", invite.Request.Headers.Lists("Supported", "timer"), false)
	bob := l.user("bob", speechSDP)
	bob.accept(invite, header("Session-Expires", "90;refresher=uas"))
	l.expires(clock, bob)
}

func TestOurOwnOfferRefreshesTheSession(t *testing.T) {
	config, clock := longTimers(), testclock.New()
	config.clock = clock
	l := newLab(t, config)
	pass := func(d time.Duration) { clock.Advance(d, func() { l.controller.loop.Do(func() {}) }) }
	ann := l.enter("ann", "m=audio RTP RTP/AVP 0 8\n"+floorLine, header("Supported", "timer"), header("Session-Expires", "90"))
	l.enter("bob", speechSDP).request(sip.Options).answered(sip.StatusOK) // so the ACKs have come
	pass(time.Minute)
	ann.sdp = speechSDP
	ann.accept(l.expect(sip.Invite), header("Session-Expires", "90;refresher=uas"))
	pass(89 * time.Second)
	ann.request(sip.Options).answered(sip.StatusOK)
	pass(time.Second)
	ann.getsBye()
}

// A caller whose 200 was lost would refuse the BYE, and then wait for an answer that is no longer repeated.
func TestByeWaitsForTheAck(t *testing.T) {
	l := newLab(t, longTimers())
	ann, bob := l.user("ann", speechSDP).call(uri("bob")), l.user("bob", speechSDP)
	bob.accept(l.expect(sip.Invite))
	accepted := next(t, ann.responses)
	bob.request(sip.Bye).answered(sip.StatusOK)
	bob.request(sip.Options).answered(sip.StatusNoSuchCall)
	equal(t, "requests before the ACK", len(l.requests), 0)
	ann.responses <- accepted
	ann.answered(sip.StatusOK)
	ann.getsBye()
	l.awaitEmpty()
}

func TestAChatForgetsThoseWhoHaveLeft(t *testing.T) {
	l := newLab(t, longTimers())
	identity := l.enter("ann", speechSDP).dialog.Target
	l.enter("bob", speechSDP).request(sip.Bye).answered(sip.StatusOK)
	var remembered bool
	l.controller.loop.Do(func() { remembered = l.controller.calls[identity.User()].known[uri("bob")] })
	equal(t, "remembered", remembered, false)
	l.user("bob", speechSDP).call(identity).answered(sip.StatusOK)
}

// Every call waits for the loop, so the work of a join must not grow with the square of a call's size.
func TestAJoinCostsInProportionToTheCall(t *testing.T) {
	l := newSerialLab(t, longTimers())
	costAfter := func(newcomers int) (allocations float64) {
		var identity sip.URI
		for range newcomers {
			identity = l.enter("ann", speechSDP).dialog.Target
		}
		l.controller.loop.Do(func() {
			allocations = testing.AllocsPerRun(20, l.controller.calls[identity.User()].participants[0].syncFloors)
		})
		return allocations
	}
	if of20, of80 := costAfter(20), costAfter(60); of80 > 8*of20 {
		t.Errorf("%v allocations among 20, and %v among 80", of20, of80)
	}
}

func TestRefusalsNameTheCauseAndLeaveNothing(t *testing.T) {
	l := newLab(t, longTimers())
	at := func(address string) string { return plainSDP + "c=IN " + address + "\n" }
	for _, c := range []struct {
		to      sip.URI
		sdp     string
		status  sip.Status
		warning string
	}{
		{uri("ann"), speechSDP, 480, "nobody to invite"},
		{uri("team") + ";session=prearranged", speechSDP, 404, "no such group"},
		{uri("factory") + ";session=adhoc", speechSDP, 400, "recipient list"},
		{"sip:poc.example", speechSDP, 404, "no user"},
		{chatRoom, floorLine, 488, "audio line"},
		{chatRoom, "m=audio RTP RTP/SAVP 8\n", 488, "RTP/AVP"},
		{chatRoom, "m=audio RTP RTP/AVP 13\n", 488, "codec"},
		{chatRoom, "m=audio nonsense\n", 400, "SDP"},
		{chatRoom, at("IP6 ::1"), 488, "address family"},
	} {
		if warning := l.user("ann", c.sdp).call(c.to).answered(c.status).Headers.Get("Warning"); !strings.Contains(warning, c.warning) {
			t.Errorf("%s with %q: the Warning %s lacks %q", c.to, c.sdp, warning, c.warning)
		}
	}
	ann := l.user("ann", speechSDP)
	ann.call(chatRoom, header("Require", "100rel")).answered(sip.StatusBadExtension)
	ann.start(ann.invite(chatRoom), nil).answered(sip.StatusNotAcceptableHere)
	for method, status := range map[sip.Method]sip.Status{sip.Options: 200, sip.Bye: 481, sip.Publish: 405} {
		ann.start(sip.NewRequest(method, chatRoom, ann.address, ann.address, l.flow), nil).answered(status)
	}
	l.awaitEmpty()
}

func TestMediaAddressesThatAreRefused(t *testing.T) {
	for _, c := range []struct {
		to, local string
		ok        bool
	}{
		{"192.0.2.7", "192.0.2.1", true}, {"10.0.0.7", "192.0.2.1", true}, {"0.0.0.0", "::1", true}, {"127.0.0.2", "127.0.0.1", true},
		{"127.0.0.1", "192.0.2.1", false}, {"224.0.0.1", "192.0.2.1", false}, {"255.255.255.255", "192.0.2.1", false}, {"fe80::1", "::1", false},
	} {
		equal(t, c.to+" from "+c.local, checkAddress(netip.MustParseAddr(c.to), netip.MustParseAddr(c.local)) == nil, c.ok)
	}
}

func TestUntrustedSource(t *testing.T) {
	config := longTimers()
	config.Trusted = []netip.Prefix{netip.MustParsePrefix("127.0.0.2/32")}
	newLab(t, config).user("ann", speechSDP).call(chatRoom).answered(sip.StatusForbidden)
}

func TestCloseEndsCalls(t *testing.T) {
	l := newLab(t, longTimers())
	ann := l.enter("ann", speechSDP)
	l.controller.Close()
	ann.getsBye()
}
