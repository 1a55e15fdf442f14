package sip_test

import (
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/internal/testkit/testclock"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/sip"
)

type bench struct {
	t         *testing.T
	clock     *testclock.Clock
	loop      *sip.Loop
	agent     *sip.Agent
	peer      *siptest.Peer
	requests  chan *sip.ServerTx
	responses chan *sip.Response
}

var anyPort = netip.MustParseAddrPort("127.0.0.1:0")

func newBench(t *testing.T, config sip.Config) *bench {
	t.Helper()
	b := &bench{t: t, clock: testclock.New(), requests: make(chan *sip.ServerTx, 64), responses: make(chan *sip.Response, 64)}
	b.loop = sip.NewLoop(b.clock, slog.New(slog.DiscardHandler))
	config.Listen = append([]sip.Endpoint{{Transport: sip.UDP, Addr: anyPort}}, config.Listen...)
	config.Handle = func(tx *sip.ServerTx) {
		switch tx.Request.Method {
		case sip.Options:
			tx.Respond(sip.NewResponse(sip.StatusOK))
		case "PANIC":
			panic("on purpose")
		default:
			b.requests <- tx
		}
	}
	var err error
	if b.agent, err = sip.Listen(b.loop, config); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { b.agent.Close(); b.loop.Close() })
	b.peer = siptest.NewPeer(t, "127.0.0.1", b.agent.Endpoints()[0].Addr)
	return b
}

func (b *bench) advance(d time.Duration) { b.clock.Advance(d, func() { b.loop.Do(func() {}) }) }

func (b *bench) request(method sip.Method, uri string) *sip.Request {
	b.t.Helper()
	flow, err := b.agent.Locate(b.t.Context(), sip.URI(uri))
	if err != nil {
		b.t.Fatal(err)
	}
	r := sip.NewRequest(method, sip.URI(uri), sip.Address{URI: "sip:ann@poc.example"}, sip.Address{URI: "sip:bob@poc.example"}, flow)
	r.Contact = sip.Contact{User: "ann"}
	return r
}

func (b *bench) send(r *sip.Request) (tx *sip.ClientTx) {
	b.loop.Do(func() { tx = b.agent.Send(r, func(res *sip.Response) { b.responses <- res }) })
	return tx
}

func (b *bench) invite() (*sip.ClientTx, *siptest.Message) {
	return b.send(b.request(sip.Invite, "sip:bob@"+b.peer.Addr().String())), b.peer.Expect("INVITE")
}

func (b *bench) gets(want sip.Status) *sip.Response {
	b.t.Helper()
	res := <-b.responses
	if res.Status != want {
		b.t.Fatalf("got %s; want %s", res.Status, want)
	}
	return res
}

func (b *bench) dialog() *siptest.Dialog {
	return b.peer.NewDialog("sip:bob@poc.example", "sip:ann@poc.example")
}

func TestA2xxIsRepeatedUntilItsAck(t *testing.T) {
	for _, acked := range []bool{true, false} {
		b := newBench(t, sip.Config{})
		invite := b.dialog().Send(sip.Invite, "")
		tx, outcome := <-b.requests, make(chan bool, 2)
		res := sip.NewResponse(sip.StatusOK)
		res.Contact.User = "ann"
		b.loop.Do(func() { tx.Accept(res, func(ack *sip.Request) { outcome <- ack != nil }) })
		first := invite.Gets(sip.StatusOK)
		b.peer.Write(invite.Text) // a repeated INVITE is no new request
		b.peer.Sync()
		for _, gap := range []time.Duration{500, 1000, 2000, 4000, 4000} {
			b.advance(gap * time.Millisecond)
			b.peer.Next().Has(first.Text)
		}
		if acked {
			invite.Ack("")
			b.peer.Sync()
		}
		b.advance(21 * time.Second)
		if got := <-outcome; got != acked || len(outcome)+len(b.requests)+b.clock.Pending() > 0 {
			t.Errorf("acked %t: outcome %t, %d timers left", acked, got, b.clock.Pending())
		}
	}
}

func TestARepeatedRequestGetsTheSameAnswerAndIsHandledOnce(t *testing.T) {
	b := newBench(t, sip.Config{})
	message := b.dialog().Send(sip.Method("MESSAGE"), "")
	tx := <-b.requests
	b.loop.Do(func() { tx.Respond(sip.NewResponse(sip.StatusOK)) })
	first := message.Gets(sip.StatusOK)
	for range 2 {
		b.peer.Write(message.Text)
		b.peer.Next().Has(first.Text)
	}
	if len(b.requests) > 0 {
		t.Error("a repeat was taken for a new request")
	}
}

func TestACancelWinsOverALate200AndKeepsOneTag(t *testing.T) {
	b := newBench(t, sip.Config{})
	invite := b.dialog().Send(sip.Invite, "")
	tx, cancelled := <-b.requests, false
	b.loop.Do(func() {
		tx.OnCancel(func() { cancelled = true })
		tx.Respond(sip.NewResponse(sip.StatusRinging))
	})
	tag := invite.Progress(sip.StatusRinging).To.Tag()
	if other := b.dialog().Send(sip.Options, "").Final().To.Tag(); tag == "" || tag == other {
		t.Errorf("two requests got the tags %q and %q", tag, other)
	}
	stranger := siptest.NewPeer(t, "127.0.0.2", b.peer.Target)
	stranger.Write(strings.ReplaceAll(invite.Text, "INVITE", "CANCEL"))
	stranger.Expect("481 CANCEL")
	invite.Cancel().Gets(sip.StatusOK).Has(tag)
	b.loop.Do(func() { tx.Accept(sip.NewResponse(sip.StatusOK), nil) })
	invite.Gets(sip.StatusTerminated).Has(tag)
	if b.peer.Quiet(); !cancelled {
		t.Error("OnCancel was not called")
	}
}

func TestCancelWaitsForAProvisionalAndACrossing200IsEnded(t *testing.T) {
	b := newBench(t, sip.Config{})
	tx, invite := b.invite()
	b.loop.Do(tx.Cancel)
	b.peer.Quiet()
	invite.Reply(sip.StatusRinging, "")
	cancel := b.peer.Expect("CANCEL")
	invite.OK()
	cancel.OK()
	b.peer.Expect("ACK")
	b.peer.Expect("BYE").OK()
	b.gets(sip.StatusRinging)
	b.gets(sip.StatusTerminated)
}

func TestResponsesKeepTheirOrder(t *testing.T) {
	b := newBench(t, sip.Config{})
	for range 40 {
		_, invite := b.invite()
		invite.Reply(sip.StatusProgress, "")
		invite.Reply(sip.StatusBusy, "")
		b.gets(sip.StatusProgress)
		b.gets(sip.StatusBusy)
	}
}

func TestEveryFinalResponseIsAcknowledgedEachTime(t *testing.T) {
	for _, status := range []sip.Status{sip.StatusOK, sip.StatusBusy} {
		b := newBench(t, sip.Config{})
		tx, invite := b.invite()
		invite.Reply(status, "")
		if res := b.gets(status); status.Success() {
			b.loop.Do(func() { tx.Ack(new(tx.Dialog(res)), nil) })
		}
		ack := b.peer.Expect("ACK").Has("tag=peer", "CSeq: 1 ACK")
		invite.Reply(status, "")
		b.peer.Next().Has(ack.Text)
		invite.ReplyAs("fork", sip.StatusOK, "")
		b.peer.Expect("ACK").Has("tag=fork")
		b.peer.Expect("BYE").Has("tag=fork").OK()
		if b.peer.Quiet(); len(b.responses) > 0 {
			t.Errorf("a second final response: %v", <-b.responses)
		}
	}
}

func TestRequestsInADialogFollowItsRoutes(t *testing.T) {
	b := newBench(t, sip.Config{})
	proxy := siptest.NewPeer(t, "127.0.0.2", b.peer.Target)
	near := "sip:" + proxy.Addr().String()
	for _, c := range []struct {
		header string
		to     *siptest.Peer
		want   string
	}{
		{"Record-Route: <sip:far.example;lr>, <" + near + ";lr>;x=y", proxy, "Route: <" + near + ";lr>;x=y\r\nRoute: <sip:far.example;lr>"},
		{"Record-Route: <" + near + ">", proxy, "BYE " + near + " SIP"},
		{"Contact: <" + near + ">", proxy, "BYE " + near + " SIP"},
		{"Contact: <sip:bob@never-looked-up.invalid>", b.peer, "BYE sip:bob@never-looked-up.invalid SIP"},
	} {
		tx, invite := b.invite()
		invite.Reply(sip.StatusOK, "", c.header)
		dialog := tx.Dialog(b.gets(sip.StatusOK))
		b.send(dialog.Request(sip.Bye))
		c.to.Expect("BYE").Has(c.want, "CSeq: 2 BYE").OK()
		b.gets(sip.StatusOK)
	}
}

func TestResponsesFindASenderBehindNAT(t *testing.T) {
	b := newBench(t, sip.Config{})
	elsewhere := siptest.NewPeer(t, "127.0.0.1", b.peer.Target)
	template, own := b.dialog().Send(sip.Options, "").Text, b.peer.Addr().String()+";branch=z9hG4bK"
	b.peer.Expect("200 OPTIONS").Lacks("received")
	b.peer.Write(strings.Replace(template, own, "127.0.0.1:9;rport;branch=z9hG4bK1", 1))
	b.peer.Expect("200 OPTIONS").Has(strings.Replace(b.peer.Addr().String(), "127.0.0.1:", "rport=", 1), "received=127.0.0.1")
	b.peer.Write(strings.Replace(template, own, "127.9.9.9:9;branch=z9hG4bK2", 1))
	b.peer.Expect("200 OPTIONS").Has("received=127.0.0.1")
	b.peer.Write(strings.Replace(template, own, elsewhere.Addr().String()+";branch=z9hG4bK3", 1))
	elsewhere.Expect("200 OPTIONS")
}

func TestBadInputIsRefusedOrCountedAndHarmsNothing(t *testing.T) {
	drops := make(chan sip.Drop, 8)
	b := newBench(t, sip.Config{Dropped: func(reason sip.Drop) { drops <- reason }})
	template := b.dialog().Send(sip.Options, "").Text
	stray := b.peer.Expect("200 OPTIONS").Text
	b.peer.Write(strings.Replace(template, "From:", "X:", 1))
	b.peer.Next().Has("SIP/2.0 400 ", `Warning: 399 pocedge "no From header"`)
	b.dialog().Send("PANIC", "").Gets(sip.StatusServerError)
	for _, text := range []string{"\r\n\r\n", "\x00\x01 noise", stray} {
		b.peer.Write(text)
	}
	if b.peer.Quiet(); len(drops) != 2 || <-drops != sip.DropMalformed || <-drops != sip.DropStray {
		t.Error("the noise and the stray response were not counted")
	}
}

func TestViaAndContactNameTheAdvertisedAddress(t *testing.T) {
	b := newBench(t, sip.Config{Advertise: map[netip.Addr]netip.Addr{anyPort.Addr(): netip.MustParseAddr("127.7.7.7")}})
	_, invite := b.invite()
	invite.Has("Via: SIP/2.0/UDP 127.7.7.7:", "Contact: <sip:ann@127.7.7.7:")
}

func TestAMalformedAckOrResponseGetsNoAnswer(t *testing.T) {
	drops := make(chan sip.Drop, 8)
	b := newBench(t, sip.Config{
		Dropped: func(reason sip.Drop) { drops <- reason },
		Limited: func(limit sip.Limit) { t.Errorf("past the limit %q", limit) },
	})
	for _, start := range []string{"ACK sip:h SIP/2.0", "SIP/2.0 200 OK"} {
		b.peer.Write(start + "\nv: SIP/2.0/UDP h\n\n")
	}
	b.dialog().Send(sip.Options, "")
	if b.peer.Next().Has("OPTIONS"); len(drops) != 2 || <-drops != sip.DropMalformed || <-drops != sip.DropMalformed {
		t.Error("they were not counted as malformed")
	}
}

func TestTheTapSeesBothWaysOnEveryTransport(t *testing.T) {
	seen := make(chan string, 8)
	b := newBench(t, sip.Config{Listen: []sip.Endpoint{{Transport: sip.TCP, Addr: anyPort}}, Tap: func(flow sip.Flow, sent bool, data []byte) {
		seen <- fmt.Sprintf("%s %t %.7s", flow.Transport, sent, data)
	}})
	b.peer.Sync()
	b.connect().exchange(streamRequest("OPTIONS", "l: 0\r\n"), "200 OK")
	for _, want := range []string{"udp false OPTIONS", "udp true SIP/2.0", "tcp false OPTIONS", "tcp true SIP/2.0"} {
		if got := <-seen; got != want {
			t.Errorf("got %q; want %q", got, want)
		}
	}
}

func TestListeningFailsAsAWhole(t *testing.T) {
	taken := streamBench(t, sip.TCP, nil).agent.Endpoints()
	free := streamBench(t, sip.TCP, nil)
	free.agent.Close()
	for _, bad := range append(taken, sip.Endpoint{Transport: sip.UDP, Addr: netip.MustParseAddrPort("0.0.0.0:0")}) {
		if _, err := sip.Listen(free.loop, sip.Config{Listen: append(free.agent.Endpoints(), bad)}); err == nil || !strings.Contains(err.Error(), bad.String()) {
			t.Errorf("%s: %v", bad, err)
		}
	}
	if _, err := sip.Listen(free.loop, sip.Config{}); err == nil {
		t.Error("an agent has no listener")
	}
}

func TestDatagramsAreMarkedWithTheDSCP(t *testing.T) {
	for host, option := range map[string][2]int{"127.0.0.1": {unix.IPPROTO_IP, unix.IP_RECVTOS}, "::1": {unix.IPPROTO_IPV6, unix.IPV6_RECVTCLASS}} {
		b := newBench(t, sip.Config{DSCP: 26, Listen: []sip.Endpoint{{Transport: sip.UDP, Addr: netip.AddrPortFrom(netip.MustParseAddr(host), 0)}}})
		conn := siptest.Listen(t, host)
		raw, _ := conn.SyscallConn()
		_ = raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), option[0], option[1], 1) }) // or else no class comes
		b.agent.KeepAlive(b.request(sip.Options, "sip:"+conn.LocalAddr().String()).Flow)
		data, ancillary := make([]byte, 8), make([]byte, 64)
		_ = conn.SetReadDeadline(time.Now().Add(testenv.Patience))
		n, _, _, _, err := conn.ReadMsgUDP(data, ancillary)
		if class := ancillary[unix.CmsgLen(0):][:4]; err != nil || string(data[:n]) != "\r\n\r\n" || slices.Max(class) != 26<<2 {
			t.Errorf("%s: %q in class %v, %v", host, data[:n], class, err)
		}
	}
}
