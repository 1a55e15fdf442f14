package edge

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/config/users"
	"github.com/pocedge/pocedge/internal/edge/admission"
	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

func (r *rig) hits(limit sip.Limit, want int) {
	r.Helper()
	r.exports(fmt.Sprintf(`limit_hits_total{limit=%q} %d`, limit, want))
}

func TestSessionsAreLimitedByUserSourceAndInAll(t *testing.T) {
	r := newRig(t, func(c *config.Config) {
		c.Limits.SessionsPerUser, c.Limits.SessionsPerSource, c.Limits.Sessions = 1, 2, 3
	})
	a := r.handset(ann, 2).open()
	r.handset(ann, 3).invite(factory).Gets(sip.StatusBusy)
	r.handset(bob, 2).open()
	r.handset(crew, 2).invite(factory).Gets(sip.StatusServiceUnavailable).Has("Retry-After", "from this address")
	r.handset(crew, 3).open()
	r.handset("sip:dan@poc.example", 4).invite(bob).Gets(sip.StatusServiceUnavailable).Has("all the sessions")
	for _, limit := range []sip.Limit{admission.LimitUserSessions, admission.LimitSourceSessions, admission.LimitSessions} {
		r.hits(limit, 1)
	}
	a.talks(a.callOut())
	a.bye()
	r.server.Expect("BYE").OK()
	r.handset("sip:dan@poc.example", 2).open()
	r.holds(3)
}

func TestAGatewaysSessionsShareTheirPorts(t *testing.T) {
	r := newRig(t, func(c *config.Config) { c.Limits.SessionsPerSource = aggregatorLegs + 1 })
	gateway := r.handset(ann, 2)
	for i := range aggregatorLegs + 20 {
		gateway.uri = sip.NewURI(fmt.Sprint("user", i), "poc.example")
		gateway.description = strings.ReplaceAll(gateway.sdp(pcma), accessNet+"2", fmt.Sprintf("127.5.%d.%d", i/200, 1+i%200))
		gateway.invite(factory).Confirm()
	}
}

func TestOversizeInputIsRefusedAndCounted(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2).open()
	list := func(text string) *siptest.Sent {
		return a.dialog.Send(sip.Refer, "<resource-lists>"+text+"</resource-lists>", "Refer-To: <cid:l>", "Content-Type: application/resource-lists+xml")
	}
	var entries strings.Builder
	for i := range 501 {
		fmt.Fprintf(&entries, `<entry uri="sip:%d@h"/>`, i)
	}
	list(entries.String()).Gets(sip.StatusTooLarge)
	list(strings.Repeat("<list>", 33)).Gets(sip.StatusTooLarge)
	a.dialog.Send(sip.Update, strings.Repeat(a.description, 9)).Gets(sip.StatusNotAcceptableHere)
	a.dialog.Send(sip.Update, strings.Repeat("--b\r\n\r\nx\r\n", 17)+"--b--", "Content-Type: multipart/mixed;boundary=b").Gets(sip.StatusTooLarge)
	r.handset(sip.NewURI(strings.Repeat("x", admission.MaxIdentity), "h"), 3).register().Gets(sip.StatusBadRequest)
	for _, limit := range []sip.Limit{sip.LimitListLength, sip.LimitXMLDepth, sip.LimitMediaLines, sip.LimitBodyParts, admission.LimitIdentity} {
		r.hits(limit, 1)
	}
}

func TestAFloodGets503AndLeavesNothingWhileItsSourcesCallGoesOn(t *testing.T) {
	r := newRig(t, func(c *config.Config) { c.Limits.TrustedRequestsPerSecond = 10 })
	a := r.handset(ann, 2).open()
	server := a.callOut()
	r.advance(time.Second)
	transactions := func() (n int) {
		r.edge.loop.Do(func() { n = r.edge.access.agent.Transactions() })
		return n
	}
	for range 10 {
		a.register().Gets(sip.StatusOK)
	}
	before := transactions()
	for range 40 {
		a.register().Gets(sip.StatusServiceUnavailable).Has("Retry-After")
	}
	r.hits(admission.LimitRequests, 40)
	if after := transactions(); after > before {
		t.Errorf("the refusals left %d transactions", after-before)
	}
	r.handset(bob, 3).open()
	a.talks(server)
	a.bye()
	r.advance(time.Second)
	a.register().Gets(sip.StatusOK)
}

func TestGuessingPasswordsLocksTheSourceOutForAWhile(t *testing.T) {
	r := newRig(t, withUsers(t), func(c *config.Config) { c.Limits.FailedLoginsPerMinute = 3 })
	a, b := r.handset(ann, 200), r.handset(bob, 201)
	for range 3 { // with a made-up nonce, as from a forged address, a guess is not judged
		a.register(`Authorization: Digest username="ann", realm="poc.example", nonce="00", uri="sip:x", response="00"`).Gets(sip.StatusUnauthorized)
	}
	for range 3 {
		login(t, "eve", a.NewDialog(ann, ann), sip.Register, "").Gets(sip.StatusForbidden)
	}
	a.register().Gets(sip.StatusServiceUnavailable).Has("failed logins")
	r.hits(admission.LimitLogins, 1)
	login(t, "bob", b.NewDialog(bob, bob), sip.Register, "").Gets(sip.StatusOK)
	r.advance(21 * time.Second)
	login(t, "ann", a.NewDialog(ann, ann), sip.Register, "").Gets(sip.StatusOK)
}

func TestDrainLetsCallsEndAndThenReleasesSessions(t *testing.T) {
	r := newRig(t)
	a, spare, idle := r.handset(ann, 2).open(), r.handset(ann, 2).open(), r.handset(bob, 3).open()
	server := a.callOut()
	check(t, r.edge.Ready())
	r.edge.Drain()
	equal(t, "Ready", r.edge.Ready(), errDraining)
	idle.Expect("BYE").OK()
	idle.invite(factory).Gets(sip.StatusServiceUnavailable).Has("Retry-After")
	spare.refer("<" + bob + ">").Gets(sip.StatusServiceUnavailable)
	r.party(r.server, bob).invite(ann, focus).Gets(sip.StatusServiceUnavailable)
	r.advance(time.Minute)
	a.talks(server)
	a.Quiet()
	server.bye()
	a.acks(tbcp.TypeDisconnect)
	r.advance(drainInterval)
	a.Expect("BYE").OK()
	spare.Expect("BYE").OK()
	r.holds(0)
}

func TestReloadTakesAllOrNothing(t *testing.T) {
	r := newRig(t, withUsers(t))
	a, late := r.handset(ann, 2).open(), r.handset(crew, 200)
	server := a.callOut()
	successor := siptest.NewPeer(t, coreNet+"3", r.server.Target)
	next := r.config
	next.Core.Controllers, next.Limits.SessionsPerUser = []config.Controller{controllerAt(successor, "*", 0)}, 1
	_, err := users.Put(next.Users.File, users.New(users.Account{Name: "crew", Realm: next.Users.Realm}, "crew's password"))
	check(t, err)

	for _, spoil := range []func(*config.Config){
		func(c *config.Config) { c.Access.TLS = config.TLS{Certificate: os.DevNull, Key: os.DevNull} },
		func(c *config.Config) { c.Users.File += ".missing" },
		func(c *config.Config) {
			c.Core.Controllers = []config.Controller{{Domain: "*", URI: "sip:[::1]", Weight: 1}}
		},
	} {
		bad := next
		if spoil(&bad); r.edge.Reload(bad) == nil {
			t.Fatal("a bad configuration was taken")
		}
	}
	login(t, "crew", late.NewDialog(crew, crew), sip.Register, "").Gets(sip.StatusForbidden)
	r.handset(ann, 2).open().callOut()

	check(t, r.edge.Reload(next))
	r.handset(ann, 2).invite(factory).Gets(sip.StatusBusy)
	login(t, "crew", late.NewDialog(crew, bob), sip.Invite, late.description)
	successor.Expect("INVITE")
	a.talks(server)
	server.bye()
}
