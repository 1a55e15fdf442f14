package sip

import (
	"net/netip"
	"strconv"
	"testing"
)

func answering(r *Request) (Dialog, error) {
	return (&ServerTx{Request: r, agent: &Agent{}, tag: "own"}).Dialog(Contact{User: "edge"})
}

func TestEachRequestInADialogNeedsAHigherCSeq(t *testing.T) {
	d, err := answering(arrived(t, "h", "m: <sip:a@h>")) // CSeq 5
	refused(t, "the INVITE", err, "")
	for _, step := range []struct {
		cseq uint32
		want string
	}{{5, "500"}, {6, ""}, {6, "500"}, {9, ""}, {8, "500"}, {1<<32 - 1, ""}, {1<<32 - 1, "500"}, {0, "500"}} {
		refused(t, step.cseq, d.Receive(&Request{Message: Message{CSeq: step.cseq}}), step.want)
	}
}

func TestADialogNeedsAContactAndReadableRoutes(t *testing.T) {
	for headers, want := range map[string]string{
		"":                                   "400 Bad Request: a Contact with a SIP URI",
		"m: <tel:+1>":                        "400 Bad Request: a Contact with a SIP URI",
		"m: <sip:a@h":                        "400 Bad Request: bad Contact",
		"m: <sip:a@h>\nRecord-Route: <sip:p": "400 Bad Request: bad Record-Route",
	} {
		_, err := answering(arrived(t, "h", headers))
		refused(t, headers, err, want)
	}
}

func TestADialogIsPinnedToAHandsetThatMayBeBehindNAT(t *testing.T) {
	for _, c := range []struct {
		vias      string
		transport Transport
		want      bool
	}{
		{"192.0.2.7", UDP, false}, {"10.0.0.2", UDP, true}, {"10.0.0.2", TCP, true},
		{"192.0.2.7;rport", UDP, true}, {"192.0.2.7;rport", TCP, false}, {"192.0.2.7;rport,10.0.0.2", UDP, false},
	} {
		r := arrived(t, c.vias, "m: <sip:a@192.0.2.7>")
		r.Flow.Transport = c.transport
		d, _ := answering(r)
		equal(t, c, d.Pinned, c.want)
		equal(t, c, d.ID(), DialogID{"1", "own", "a"})
	}
}

func answerWith(tag string, headers ...Header) *Response {
	res := NewResponse(StatusOK, headers...)
	res.To.Params = res.To.Params.With("tag", tag)
	return res
}

func TestAnAnswerThatNamesNoWayPinsItsDialog(t *testing.T) {
	for header, want := range map[Header]Dialog{
		{"Contact", "<sip:new@h>"}:     {Target: "sip:new@h"},
		{"Contact", "<tel:+1>"}:        {Target: "sip:bob@h", Pinned: true},
		{"Record-Route", "<sip:p;lr>"}: {Target: "sip:bob@h"},
	} {
		d := (&ClientTx{request: Request{URI: "sip:bob@h"}}).Dialog(answerWith("b", header))
		if d.Target != want.Target || d.Pinned != want.Pinned {
			t.Errorf("%v: %+v", header, d)
		}
	}
}

func TestEarlyDialogsAreKeptApartAndBounded(t *testing.T) {
	c := &ClientTx{request: Request{Message: Message{CSeq: 1}}}
	c.EarlyDialog(answerWith("0")).Request(Prack)
	for i := range maxForks + 1 {
		equal(t, i, c.EarlyDialog(answerWith(strconv.Itoa(i))) != nil, i < maxForks)
	}
	equal(t, "after a PRACK", c.Dialog(answerWith("0")).LocalCSeq, 2)
	equal(t, "on another fork", c.Dialog(answerWith("1")).LocalCSeq, 1)
}

func TestOnlyATargetRefreshCarriesTheContact(t *testing.T) {
	d := Dialog{Contact: Contact{User: "edge"}}
	equal(t, Update, d.Request(Update).Contact.User, "edge")
	equal(t, Bye, d.Request(Bye).Contact.User, "")
}

func TestTheNextHopOfARequestInADialog(t *testing.T) {
	a := &Agent{}
	for _, transport := range []Transport{UDP, TCP, TLS} {
		a.endpoints = append(a.endpoints, Endpoint{transport, netip.MustParseAddrPort("192.0.2.1:5060")})
	}
	connected := Flow{Transport: TCP, Remote: handset}
	a.streams = map[Flow]*stream{connected: {}}
	datagrams, closed := Flow{Transport: UDP, Remote: handset}, Flow{Transport: TLS, Remote: handset}
	for _, c := range []struct {
		dialog Dialog
		want   string
	}{
		{Dialog{Flow: datagrams, Target: "sip:192.0.2.7:6000"}, "udp://192.0.2.7:6000"},
		{Dialog{Flow: datagrams, Target: "sip:192.0.2.7:6000", Pinned: true}, "udp://192.0.2.7:5070"},
		{Dialog{Flow: datagrams, Target: "sip:192.0.2.8"}, "udp://192.0.2.8:5060"},
		{Dialog{Flow: datagrams, Target: "sips:192.0.2.8"}, "tls://192.0.2.8:5061"},
		{Dialog{Flow: datagrams, Target: "sip:[::ffff:192.0.2.8];transport=TCP"}, "tcp://192.0.2.8:5060"},
		{Dialog{Flow: datagrams, Target: "sip:[::ffff:192.0.2.7]"}, "udp://192.0.2.7:5070"},
		{Dialog{Flow: datagrams, Target: "sip:192.0.2.8", Routes: []Address{{URI: "sip:192.0.2.9"}}}, "udp://192.0.2.9:5060"},
		{Dialog{Flow: connected, Target: "sip:192.0.2.7:6000"}, "tcp://192.0.2.7:5070"},
		{Dialog{Flow: closed, Target: "sip:192.0.2.7:6000"}, "tls://192.0.2.7:6000"},
	} {
		r := c.dialog.Request(Bye)
		refused(t, c.want, a.route(r), "")
		equal(t, c.dialog.Target, Endpoint{r.Flow.Transport, r.Flow.Remote}.String(), c.want)
	}
	unreachable := Dialog{Flow: datagrams, Target: "sip:[2001:db8::1]"}
	if a.route(unreachable.Request(Bye)) == nil {
		t.Error("IPv6 was reached with no listener for it")
	}
}
