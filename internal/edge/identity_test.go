package edge

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/config/users"
	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/sip"
)

func withUsers(t *testing.T) func(*config.Config) {
	return func(c *config.Config) {
		c.Users.File = filepath.Join(t.TempDir(), "users")
		for _, name := range []string{"ann", "bob"} {
			if _, err := users.Put(c.Users.File, users.New(users.Account{Name: name, Realm: c.Users.Realm}, name+"'s password")); err != nil {
				t.Fatal(err)
			}
		}
	}
}

// login sends a request, and again with the answer to its challenge.
func login(t *testing.T, name string, d *siptest.Dialog, method sip.Method, body string, headers ...string) *siptest.Sent {
	t.Helper()
	challenge := d.Send(method, body, headers...).Gets(sip.StatusUnauthorized)
	header, err := sip.Authorization(&sip.Request{URI: d.Target, Message: sip.Message{Method: method}}, &sip.Response{Message: challenge.Message}, name, name+"'s password")
	if err != nil {
		t.Fatal(err)
	}
	return d.Send(method, body, append(headers, "Authorization: "+header.Value)...)
}

func TestUntrustedSourcesGet403(t *testing.T) {
	r := newRig(t)
	a, stranger := r.handset(ann, 2).open(), r.handset(ann, 200)
	server := a.callOut()
	stranger.invite(factory).Gets(sip.StatusForbidden).Has("not trusted")
	stranger.NewDialog(ann, factory).Send(sip.Options, "").Gets(sip.StatusForbidden)
	outsider := r.party(siptest.NewPeer(t, coreNet+"200", r.server.Target), bob)
	outsider.invite(ann, focus).Gets(sip.StatusForbidden)
	for victim, thief := range map[*party]*party{a: stranger, server: outsider} {
		stolen := *victim.dialog
		stolen.Peer, stolen.CSeq = thief.Peer, 1000
		stolen.Send(sip.Bye, "").Gets(sip.StatusForbidden)
	}
	a.NewDialog(ann, factory).Send(sip.Options, "").Gets(sip.StatusOK).Has("Allow: INVITE", "norefersub")
	a.talks(server)
	server.bye() // the thief has not moved the CSeq either
}

func TestBehindATrustedCoreUsersStayApart(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2).open()
	asBob := "P-Asserted-Identity: <" + bob + ">"
	a.dialog.Send(sip.Bye, "", asBob).Gets(sip.StatusForbidden)
	a.NewDialog(ann, a.dialog.Target).Send(sip.Refer, "", "Refer-To: <"+crew+">", asBob).Gets(sip.StatusForbidden)
	a.NewDialog(bob, factory).Send(sip.Refer, "", "Refer-To: <"+crew+">", "Target-Dialog: "+a.dialog.CallID).Gets(sip.StatusForbidden)
	a.publish(barredSetting, asBob).Gets(sip.StatusForbidden)
	a.register(asBob).Gets(sip.StatusForbidden)
	wrongSide := *a.dialog
	wrongSide.Peer = r.server
	r.server.Forbidden = ""
	wrongSide.Send(sip.Bye, "").Gets(sip.StatusNoSuchCall)
	r.server.Quiet()
	a.bye()
	r.holds(0)
}

func TestALoginGivesItsOwnIdentityAndNoOther(t *testing.T) {
	r := newRig(t, withUsers(t))
	a, b := r.handset(ann, 200), r.handset(bob, 200)
	a.dialog = a.NewDialog(ann, factory)
	opened := login(t, "ann", a.dialog, sip.Invite, a.description, "P-Asserted-Identity: <"+crew+">")
	a.learn(opened.Confirm())
	a.Write(strings.Replace(opened.Text, "z9hG4bK", "z9hG4bKreplay", 1))
	a.Expect("401 INVITE").Has("stale=true", "SHA-256", "MD5")

	login(t, "bob", b.NewDialog(ann, factory), sip.Invite, b.description).Gets(sip.StatusForbidden)
	login(t, "eve", b.NewDialog("sip:eve@poc.example", factory), sip.Invite, b.description).Gets(sip.StatusForbidden)
	login(t, "bob", b.NewDialog(bob, ann), sip.Register, "").Gets(sip.StatusForbidden)
	login(t, "bob", b.NewDialog(bob, a.dialog.Target), sip.Refer, "", "Refer-To: <"+crew+">").Gets(sip.StatusForbidden)
	stolen := *a.dialog
	stolen.Peer = b.Peer
	login(t, "bob", &stolen, sip.Bye, "").Gets(sip.StatusForbidden)

	a.refer("<"+bob+">", noNotify, "P-Asserted-Identity: <"+crew+">").Gets(sip.StatusAccepted)
	r.server.Expect("INVITE").Has("P-Asserted-Identity: <"+ann+">").Lacks(crew, "Authorization").Reply(sip.StatusBusy, "")
	r.server.Expect("ACK") // or the next REFER could find the session in use

	rebound := r.handset(ann, 201)
	a.dialog.Peer = rebound.Peer
	login(t, "ann", a.dialog, sip.Refer, "", "Refer-To: <"+bob+">").Gets(sip.StatusAccepted)
	rebound.Expect("NOTIFY")
}

func TestTheEdgeIsNoOpenRelay(t *testing.T) {
	r := newRig(t, withUsers(t))
	a, victim := r.handset(ann, 200), r.handset(bob, 3)
	elsewhere := "sip:x@" + victim.Addr().String()
	login(t, "ann", a.NewDialog(ann, sip.URI(elsewhere)), sip.Invite, a.description).Gets(sip.StatusNotFound)
	login(t, "ann", a.NewDialog(ann, sip.URI(elsewhere)), sip.Text, "").Gets(sip.StatusForbidden)
	lure := []string{"Contact: <" + elsewhere + ">", "Route: <" + elsewhere + ";lr>", "Record-Route: <" + elsewhere + ";lr>", "Path: <" + elsewhere + ";lr>"}
	login(t, "ann", a.NewDialog(ann, ann), sip.Register, "", lure...).Gets(sip.StatusOK)
	r.party(r.server, bob).invite(ann, focus)
	a.Expect("INVITE").Reply(sip.StatusBusy, "")

	a.dialog = a.NewDialog(ann, factory)
	login(t, "ann", a.dialog, sip.Invite, a.description, lure...).Confirm()
	a.refer("<"+bob+">", lure...).Gets(sip.StatusAccepted)
	a.Expect("NOTIFY")
	r.server.Expect("INVITE").Lacks("Route:")
	victim.Quiet()
}

func TestAPhoneThatKnowsTheEdgeByAddressIsInItsDomain(t *testing.T) {
	r := newRig(t, withUsers(t))
	a := r.handset("sip:ann@"+accessNet+"1", 200)
	login(t, "ann", a.NewDialog(a.uri, a.uri), sip.Register, "").Gets(sip.StatusOK)
	login(t, "ann", a.NewDialog(a.uri, sip.URI("sip:bob@"+a.Target.String()+";transport=udp")), sip.Invite, a.description)
	r.server.Expect("INVITE").Has("INVITE "+bob+" SIP", "From: <"+ann)
}

func TestTheRegistrarKeepsTheLatestBindingsAndHoldsNATOpen(t *testing.T) {
	r := newRig(t)
	desk, mobile, server := r.handset(ann, 2), r.handset(ann, 3), r.party(r.server, bob)
	desk.register().Gets(sip.StatusOK)
	const private = "Contact: <sip:ann@127.9.9.9>"
	mobile.register(private+";expires=99999").Gets(sip.StatusOK).Has("<sip:ann@127.9.9.9>;expires=3600", fmt.Sprintf("<sip:peer@%s>", desk.Addr()))
	for range 2 {
		r.advance(25 * time.Second)
		equal(t, "keep-alive", mobile.Next().Text, "\r\n\r\n")
	}
	rings := func(p *party) {
		t.Helper()
		invite := server.invite(ann, focus)
		p.Expect("INVITE").Reply(sip.StatusBusy, "")
		invite.Gets(sip.StatusBusy)
	}
	rings(mobile)
	mobile.register(private, "Expires: 0").Gets(sip.StatusOK).Lacks("127.9.9.9")
	rings(desk)
	desk.register("Contact: *").Gets(sip.StatusBadRequest)
	desk.register("Contact: *", "Expires: 0").Gets(sip.StatusOK).Lacks("Contact")
	r.holds(0)
	equal(t, "timers", r.clock.Pending(), 0)
}

func TestATrustedPhoneThatKnowsTheEdgeByAddressCanBeCalled(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2)
	a.uri = sip.URI("sip:ann@" + a.Target.String())
	a.open().register().Gets(sip.StatusOK)
	r.party(r.server, bob).invite(ann, focus).Confirm()
	a.bye()
}

func TestAPhoneThatKnowsOnlyMD5IsOfferedNoOtherIfMD5IsAllowed(t *testing.T) {
	const old = "User-Agent: baresip v1.0.0 (x86_64/linux)"
	a := newRig(t, withUsers(t)).handset(ann, 200)
	a.register(old).Gets(sip.StatusUnauthorized).Has("MD5").Lacks("SHA-256")
	a.register("User-Agent: other").Gets(sip.StatusUnauthorized).Has("MD5", "SHA-256")
	strict := newRig(t, withUsers(t), func(c *config.Config) { c.Users.Digest = []sip.Algorithm{sip.SHA256} })
	strict.handset(ann, 200).register(old).Gets(sip.StatusUnauthorized).Has("SHA-256").Lacks("MD5")
}
