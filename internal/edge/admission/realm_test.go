package admission

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/config/users"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

const (
	ann, bob            = "sip:ann@poc.example", "sip:bob@poc.example"
	untrusted, notOwner = "403 the source address is not trusted", "403 that belongs to another user"
)

var phone = sip.Flow{Transport: sip.UDP, Local: netip.MustParseAddrPort("10.1.1.1:5060"), Remote: netip.MustParseAddrPort("192.0.2.1:5080")}

// request is from ann to bob, over phone.
func request(t *testing.T, headers ...string) *sip.Request {
	t.Helper()
	lines := slices.Concat([]string{
		"INVITE " + bob + " SIP/2.0", "Via: SIP/2.0/UDP 192.0.2.1;branch=z9hG4bK1",
		"From: Ann <" + ann + ">;tag=1", "To: <" + bob + ">", "Call-ID: a", "CSeq: 1 INVITE",
	}, headers, []string{"", ""})
	r, _, err := sip.Parse([]byte(strings.Join(lines, "\r\n")))
	if err != nil {
		t.Fatal(err)
	}
	r.Flow = phone
	return r
}

// testConfig has a users file with those names, each with the password "secret", or none without names.
func testConfig(t *testing.T, names ...string) config.Config {
	c := config.Default()
	c.Factory, c.Limits.FailedLoginsPerMinute = "sip:factory@conference.example", 2
	c.Access.Advertise = map[netip.Addr]netip.Addr{phone.Local.Addr(): addr("203.0.113.1")}
	c.Core.Advertise = map[netip.Addr]netip.Addr{phone.Local.Addr(): addr("203.0.113.2")}
	if len(names) > 0 {
		c.Users.File = filepath.Join(t.TempDir(), "users")
	}
	for _, name := range names {
		if _, err := users.Put(c.Users.File, users.New(users.Account{Name: name, Realm: c.Users.Realm}, "secret")); err != nil {
			t.Fatal(err)
		}
	}
	return c
}

func load(t *testing.T, c config.Config) (config.Config, Accounts) {
	accounts, err := LoadAccounts(c.Users)
	if err != nil {
		t.Fatal(err)
	}
	return c, accounts
}

func newRealm(t *testing.T, names ...string) *Realm {
	return NewRealm(load(t, testConfig(t, names...)))
}

// signed answers the challenge that the realm gives r.
func signed(t *testing.T, m *Realm, now time.Time, r *sip.Request, name, password string) *sip.Request {
	t.Helper()
	_, err := m.Identify(now, r, false)
	challenge := sip.AsRefusal(err)
	header, failure := sip.Authorization(r, sip.NewResponse(challenge.Status, challenge.Headers...), name, password)
	if failure != nil {
		t.Fatal(err, failure)
	}
	r.Headers = append(r.Headers, header)
	return r
}

func identity(who sip.Address, err error) string {
	if err != nil {
		return outcome(err)
	}
	return strings.TrimSpace(who.Name + " " + string(who.URI))
}

func TestAMissingUsersFileIsNamedByItsKey(t *testing.T) {
	_, err := LoadAccounts(config.Users{File: filepath.Join(t.TempDir(), "none")})
	equal(t, fmt.Sprint(err), strings.HasPrefix(fmt.Sprint(err), "users.file: "), true)
}

func TestAStrangerIsAdmittedOnlyWhereItCanLogIn(t *testing.T) {
	with, without := newRealm(t, "ann"), newRealm(t)
	equal(t, "trusted", outcome(without.Admit(proxy.Core, true)), "ok")
	equal(t, "a handset", outcome(with.Admit(proxy.Access, false)), "ok")
	equal(t, "on the core", outcome(with.Admit(proxy.Core, false)), untrusted)
	equal(t, "without users", outcome(without.Admit(proxy.Access, false)), untrusted)
	equal(t, "its identity", identity(without.Identify(start, request(t), false)), untrusted)
}

func TestATrustedSourceNamesTheUser(t *testing.T) {
	m := newRealm(t)
	for asserted, want := range map[string]string{"Bob <sip:bob@10.1.1.1:5060>": "Bob " + bob, "<sip:bob@10.1.1.1>": "sip:bob@10.1.1.1", "<sip:bob": "400 "} {
		if got := identity(m.Identify(start, request(t, "P-Asserted-Identity: "+asserted), true)); !strings.HasPrefix(got, want) {
			t.Errorf("%s is %s, want %s", asserted, got, want)
		}
	}
}

func TestAPasswordProvesOnlyItsOwnUser(t *testing.T) {
	m := newRealm(t, "ann")
	for from, want := range map[sip.URI]string{
		ann: "Ann " + ann, "sip:ann@10.1.1.1": "Ann " + ann, sip.Anonymous.URI: "Ann " + ann, bob: "403 these credentials are for " + ann,
	} {
		r := request(t)
		r.From.URI = from
		equal(t, string(from), identity(m.Identify(start, signed(t, m, start, r, "ann", "secret"), false)), want)
	}
}

func TestFailedLoginsAreLimitedAcrossAReload(t *testing.T) {
	m := newRealm(t, "ann")
	const wrong, tooMany = "403 wrong user or password", "503 failed_logins too many failed logins from this address"
	login := func(now time.Time, name, password string) string {
		return identity(m.Identify(now, signed(t, m, now, request(t), name, password), false))
	}
	equal(t, "one", login(start, "ann", "guess"), wrong)
	equal(t, "a right one is free", login(start, "ann", "secret"), "Ann "+ann)
	m.Reload(load(t, testConfig(t, "bob")))
	equal(t, "two, by a user who was removed", login(start, "ann", "secret"), wrong)
	equal(t, "three", identity(m.Identify(start.Add(29*time.Second), request(t), false)), tooMany)
	equal(t, "later", login(start.Add(31*time.Second), "ann", "secret"), wrong)
}

func TestAPhoneThatKnowsOnlyMD5IsOfferedOnlyThat(t *testing.T) {
	const old = "User-Agent: baresip v1.0.0"
	challenges := func(m *Realm, agent string) string {
		_, err := m.Identify(start, request(t, agent), false)
		var offered []string
		for _, h := range sip.AsRefusal(err).Headers {
			_, algorithm, _ := strings.Cut(h.Value, "algorithm=")
			offered = append(offered, strings.Split(algorithm, ",")[0])
		}
		return strings.Join(offered, " ")
	}
	c := testConfig(t, "ann")
	m := NewRealm(load(t, c))
	equal(t, "a later one", challenges(m, "User-Agent: baresip v2.0.0"), "SHA-256 MD5")
	equal(t, "an old one", challenges(m, old), "MD5")
	equal(t, "its login", identity(m.Identify(start, signed(t, m, start, request(t, old), "ann", "secret"), false)), "Ann "+ann)
	c.Users.Digest = []sip.Algorithm{sip.SHA256}
	m.Reload(load(t, c))
	equal(t, "without MD5", challenges(m, old), "SHA-256")
}

func TestOnlyADialogsPeerMayUseIt(t *testing.T) {
	m := newRealm(t, "ann")
	otherPort, otherHost, overTCP := phone, phone, phone
	otherPort.Remote, otherHost.Remote = netip.MustParseAddrPort("192.0.2.1:9"), netip.MustParseAddrPort("192.0.2.9:5080")
	overTCP.Transport = sip.TCP
	login := func() *sip.Request { return signed(t, m, start, request(t), "ann", "secret") }
	asserting := func(uri string) *sip.Request { return request(t, "P-Asserted-Identity: <"+uri+">") }
	for name, c := range map[string]struct {
		side    proxy.Side
		trusted bool
		r       *sip.Request
		dialog  sip.Dialog
		owner   sip.URI
		want    string
	}{
		"a trusted server":            {proxy.Core, true, request(t), sip.Dialog{Flow: otherHost}, bob, "ok"},
		"the server's other port":     {proxy.Core, false, request(t), sip.Dialog{Flow: otherPort}, bob, "ok"},
		"the server's Contact":        {proxy.Core, false, request(t), sip.Dialog{Flow: otherHost, Target: "sip:192.0.2.1"}, bob, "ok"},
		"another server":              {proxy.Core, false, request(t), sip.Dialog{Flow: otherHost}, ann, untrusted},
		"From is the owner":           {proxy.Access, true, request(t), sip.Dialog{}, ann, "ok"},
		"From is the dialog's":        {proxy.Access, true, request(t), sip.Dialog{Remote: sip.Address{URI: ann}}, bob, "ok"},
		"From is another":             {proxy.Access, true, request(t), sip.Dialog{Flow: phone}, bob, notOwner},
		"the owner is asserted":       {proxy.Access, true, asserting(bob), sip.Dialog{}, bob, "ok"},
		"another is asserted":         {proxy.Access, true, asserting(bob), sip.Dialog{Flow: phone}, ann, notOwner},
		"the dialog's flow":           {proxy.Access, false, request(t), sip.Dialog{Flow: phone}, bob, "ok"},
		"another port":                {proxy.Access, false, request(t), sip.Dialog{Flow: otherPort}, ann, "401"},
		"another transport":           {proxy.Access, false, request(t), sip.Dialog{Flow: overTCP}, ann, "401"},
		"the owner's password":        {proxy.Access, false, login(), sip.Dialog{}, ann, "ok"},
		"the password of a bystander": {proxy.Access, false, login(), sip.Dialog{}, bob, notOwner},
	} {
		if got := outcome(m.Authorize(start, c.r, c.side, c.trusted, &c.dialog, c.owner)); !strings.HasPrefix(got, c.want) {
			t.Errorf("%s: got %s, want %s", name, got, c.want)
		}
	}
}

func TestTheEdgesAddressStandsForItsDomain(t *testing.T) {
	m, r := newRealm(t), request(t)
	for uri, want := range map[sip.URI][2]bool{ // whether it names ann, from an untrusted source and from a trusted one
		ann: {true, true}, "sip:ann@10.1.1.1:5060": {true, true}, "sip:ann@203.0.113.1": {true, false}, "sip:ann%40poc.example@10.1.1.1": {true, false},
		bob: {}, "sip:ann@10.1.1.1:5070": {}, "sip:ann@203.0.113.2:5060": {}, "sip:ann@other.example": {},
	} {
		equal(t, string(uri), [2]bool{m.IsNameOf(ann, uri, r, false), m.IsNameOf(ann, uri, r, true)}, want)
	}
	equal(t, "a user at the edge's address", m.IsNameOf("sip:ann@10.1.1.1", "sip:ann@10.1.1.1", r, false), true)
	for uri, want := range map[sip.URI]bool{m.Factory() + ";x": true, "sip:factory@203.0.113.1": true, "sip:factory@poc.example": false, "sip:bob@10.1.1.1": false} {
		r.URI = uri
		equal(t, string(uri)+" is the factory", m.IsFactory(r), want)
	}
}

func TestACalleeMayHaveSeveralNames(t *testing.T) {
	m, r := newRealm(t), request(t)
	for uri, want := range map[sip.URI]string{
		ann + ";user=phone":              ann,
		"sip:ann@203.0.113.2":            bob + " sip:ann@203.0.113.2 " + ann,
		"sip:ann@203.0.113.1":            "sip:ann@203.0.113.1",
		"tel:+1555":                      "tel:+1555 sip:+1555@poc.example",
		"sip:+1555@a.example;user=Phone": "sip:+1555@a.example tel:+1555",
		"sip:+1555@a.example":            "sip:+1555@a.example",
	} {
		r.URI = uri
		equal(t, string(uri), fmt.Sprint(m.CalleeNames(r)), "["+want+"]")
	}
}

func TestAReloadChangesWhatHoldsForUsers(t *testing.T) {
	c := testConfig(t)
	m := NewRealm(load(t, c))
	equal(t, "defaults", m.DefaultSettings(), sip.Settings{})
	c.Users = config.Users{Realm: "Push to talk", Answer: config.AnswerManual, Simultaneous: true, Override: []sip.URI{ann + ";x"}}
	m.Reload(load(t, c))
	equal(t, "defaults", m.DefaultSettings(), sip.Settings{ManualAnswer: true, Simultaneous: true})
	equal(t, "who may override", [2]bool{m.MayOverride(ann + ";y"), m.MayOverride(bob)}, [2]bool{true, false})
	equal(t, "domain", m.Domain(), "conference.example")
}
