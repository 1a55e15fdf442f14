package cluster

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/lab/handset"
	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/sip"
)

var nodeOne, nodeTwo = netip.MustParseAddrPort("198.51.100.1:5060"), netip.MustParseAddrPort("198.51.100.2:5060")

func (l *lab) twoNodes() (one, two *host) {
	l.Helper()
	one, two = l.loneHost(1).serve(), l.loneHost(2).serve()
	one.reaches("cluster_peers", 1)
	two.reaches("cluster_peers", 1)
	l.balance(map[int]string{1: open})
	return one, two
}

func TestHandsetsOnTwoNodesShareAGroupCall(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	one, two := l.twoNodes()
	l.startController()
	ann := l.user("ann")
	l.balance(map[int]string{1: closed, 2: open})
	bob := l.user("bob")

	converse := func() {
		t.Helper()
		ann.calls(crew, bob)
		one.holds(1, 1)
		two.holds(1, 1)
		ann.yields(bob)
		ann.hangsUp(bob)
		two.holds(1, 0)
	}
	converse()
	one.reaches(`directory_lookups_total{result="found"}`, 1)
	l.killRedis()
	converse()
	one.reaches(`directory_lookups_total{result="guessed"}`, 1)
}

func TestAddingAndDrainingANodeBreaksNoSession(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	one, two := l.twoNodes()
	l.startController()
	var users []*user
	for _, name := range names[:6] {
		users = append(users, l.user(name))
	}
	ann, bob := users[0], users[1]
	ann.calls(uri("bob"), bob)

	for _, list := range []map[int]string{{1: open, 2: open}, {1: closed, 2: open}} {
		l.balance(list)
		for _, u := range users {
			u.open()
		}
	}
	one.holds(18, 2)
	two.holds(0, 0)

	l.balance(map[int]string{1: open, 2: open})
	l.must(one.pocedge("drain").Wait())
	one.holds(6, 2)
	if _, err := ann.phone.Open(l.patience(), handset.Preferences{}); err == nil || !strings.Contains(err.Error(), "480") {
		t.Errorf("a user in a call should stay with its node, got %v", err)
	}
	ann.yields(bob)
	// The draining node still passes on the INVITEs that the controller sends it.
	cat, dan := l.conversation("cat", "dan")
	two.holds(2, 2)
	cat.hangsUp(dan)
	l.must(bob.Leave(l.patience()))
	one.holds(0, 0)
}

func speech(address string) string {
	return fmt.Sprintf("v=0\r\no=- 1 1 IN IP4 %s\r\ns=-\r\nc=IN IP4 %[1]s\r\nt=0 0\r\nm=audio 4000 RTP/AVP 8\r\n", address)
}

// loggedIn sends a request, and again with the answer to Kamailio's challenge.
func (l *lab) loggedIn(d *siptest.Dialog, secret string, method sip.Method, body string, headers ...string) *siptest.Sent {
	l.Helper()
	first := d.Send(method, body, headers...)
	_, challenge, _ := sip.Parse([]byte(first.Final().Text))
	request, _, _ := sip.Parse([]byte(first.Text))
	credentials, err := sip.Authorization(request, challenge, d.Local.URI.User(), secret)
	l.must(err)
	return d.Send(method, body, append(headers, fmt.Sprintf("%s: %s", credentials.Name, credentials.Value))...)
}

func TestARegisteredPhoneBehindNATIsReachedFromAnyNode(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	one, two := l.twoNodes()
	gus := siptest.Over(t, l.phones.UDP("10.0.0.2:0"), kamailioAddress)
	register := func(secret string) *siptest.Sent {
		dialog := gus.NewDialog(uri("gus"), uri("gus"))
		dialog.Target = "sip:poc.example"
		return l.loggedIn(dialog, secret, sip.Register, "")
	}
	register("a guess").Gets(sip.StatusUnauthorized)
	l.balance(map[int]string{2: open})
	register(password).Gets(sip.StatusOK)
	l.balance(map[int]string{1: open, 2: closed})
	register(password).Gets(sip.StatusOK)
	const manual = `<poc-settings xmlns="urn:oma:params:xml:ns:poc:poc-settings"><entity id="1"><am-settings><answer-mode>manual</answer-mode></am-settings></entity></poc-settings>`
	l.loggedIn(gus.NewDialog(uri("gus"), uri("gus")), password, sip.Publish, manual, "Event: poc-settings", "Content-Type: application/poc-settings+xml").Gets(sip.StatusOK)
	one.reaches("cluster_records", 0)
	two.reaches("registrations", 1)

	serverRTP, gusRTP := l.core.UDP("198.51.100.10:4000"), l.phones.UDP("10.0.0.2:4000")
	server := siptest.Over(t, l.core.UDP("198.51.100.10:5060"), nodeOne)
	call := server.NewDialog(uri("ann"), uri("gus"))
	sent := call.Send(sip.Invite, speech("198.51.100.10"))
	invite := gus.Expect("INVITE").Has("Answer-Mode: Manual")
	invite.Reply(sip.StatusOK, speech("10.0.0.2"), "Record-Route: "+invite.Headers.Get("Record-Route"))
	sent.Gets(sip.StatusOK).Has("@198.51.100.2:5060").Lacks("Record-Route")
	server.Target = nodeTwo
	sent.Ack("")
	gus.Expect("ACK")
	l.await("speech from behind the NAT", func() bool {
		_, err := gusRTP.WriteToUDPAddrPort([]byte("\x80\x08\x00\x01\x00\x00\x00\x01ssrcspeech"), invite.SDP().Media[0].Addr)
		l.must(errors.Join(err, serverRTP.SetReadDeadline(time.Now().Add(20*time.Millisecond))))
		_, err = serverRTP.Read(make([]byte, 64))
		return err == nil
	})
	call.Send(sip.Bye, "").Gets(sip.StatusOK)
	gus.Expect("BYE").OK()
	gus.Expect("OPTIONS") // keeps the NAT open
}

func TestHandsetsReachKamailioOverTCP(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	l.twoNodes()
	l.startController()
	probe := exec.Command(testenv.Binary(t), "handset", "--edge", "tcp://"+kamailioAddress.String(), "--user", "ann", "--listener", "bob", "--max-loss", "99")
	probe.Env = append(os.Environ(), "POCEDGE_PASSWORD="+password)
	l.must(l.phones.Run(probe).Wait())
}

func TestKamailioRelaysForHandsetsToNodesAlone(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	hal := siptest.Over(t, l.phones.UDP("10.0.0.2:0"), kamailioAddress)
	dialog := hal.NewDialog(uri("hal"), "sip:somebody@192.0.2.100:5060")
	dialog.Remote.Params = ";tag=made-up"
	l.loggedIn(dialog, password, sip.Info, "", "Route: <sip:192.0.2.5;lr>").Gets(sip.StatusForbidden)
	hal.NewDialog(uri("hal"), factory).Send(sip.Invite, speech("10.0.0.2"), "Via: SIP/2.0/UDP 192.0.2.99;branch=z9hG4bKmade-up").Gets(sip.StatusForbidden)
}
