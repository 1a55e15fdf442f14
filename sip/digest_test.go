package sip

import (
	"crypto/md5"
	"crypto/sha256"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"
)

func hashOf(algorithm Algorithm, parts ...string) string {
	if algorithm == MD5 {
		return fmt.Sprintf("%x", md5.Sum([]byte(strings.Join(parts, ":"))))
	}
	return fmt.Sprintf("%x", sha256.Sum256([]byte(strings.Join(parts, ":"))))
}

type digestTest struct {
	*testing.T
	auth    Authenticator
	request Request
	now     time.Time
}

func newDigestTest(t *testing.T) *digestTest {
	d := &digestTest{T: t, now: time.Unix(1e9, 0)}
	d.auth = Authenticator{Realm: "poc", Algorithms: []Algorithm{SHA256, MD5}, Secret: func(user string, a Algorithm) string {
		if user == "ann" || user == "old" && a == MD5 {
			return hashOf(a, user, "poc", "secret")
		}
		return ""
	}}
	d.request = *NewRequest(Register, "sip:poc", Address{URI: "sip:ann@poc"}, Address{}, Flow{Remote: netip.MustParseAddrPort("192.0.2.1:1")})
	return d
}

func (d *digestTest) challenge() Headers {
	d.request.Headers = nil
	_, err := d.auth.Verify(&d.request, d.now)
	return AsRefusal(err).Headers
}

// try computes the response by hand, after RFC 7616 section 3.4.1.
func (d *digestTest) try(algorithm Algorithm, user, password, nonce string, count int) Status {
	nc := fmt.Sprintf("%08x", count)
	response := hashOf(algorithm, hashOf(algorithm, user, "poc", password), nonce, nc, "c", "auth", hashOf(algorithm, "REGISTER", "sip:poc;a,b"))
	d.request.Headers = Headers{{"Authorization", fmt.Sprintf(
		`DIGEST  username = "%s",realm="poc" , nonce="%s", uri="sip:poc;a,b", QOP=auth, nc=%s, cnonce="c", response="%s", algorithm=%s`,
		user, nonce, nc, response, strings.ToLower(string(algorithm)))}}
	got, err := d.auth.Verify(&d.request, d.now)
	if err != nil {
		return AsRefusal(err).Status
	} else if got != user {
		d.Errorf("%s logged in as %s", user, got)
	}
	return StatusOK
}

func (d *digestTest) nonce() string {
	params, _ := parseDigest(d.challenge().Get("WWW-Authenticate"))
	return params.Get("nonce")
}

func TestDigestTakesEachNonceCountOnce(t *testing.T) {
	d := newDigestTest(t)
	for _, algorithm := range d.auth.Algorithms {
		nonce := d.nonce()
		for _, step := range []struct {
			count int
			want  Status
		}{{1, 200}, {1, 401}, {3, 200}, {2, 200}, {2, 401}, {200, 200}, {4, 401}} {
			if got := d.try(algorithm, "ann", "secret", nonce, step.count); got != step.want {
				t.Errorf("%s count %d: %s; want %s", algorithm, step.count, got, step.want)
			}
		}
	}
}

func TestDigestRefusesWhatWasNotProved(t *testing.T) {
	d := newDigestTest(t)
	nonce := d.nonce()
	check := func(what string, got, want Status) {
		if got != want {
			t.Errorf("%s: %s; want %s", what, got, want)
		}
	}
	check("wrong password", d.try(MD5, "ann", "guess", nonce, 1), 403)
	check("unknown user", d.try(MD5, "eve", "", nonce, 1), 403)
	check("made-up nonce", d.try(MD5, "ann", "secret", strings.Repeat("0", len(nonce)), 1), 401)
	d.now = d.now.Add(nonceLifetime - time.Second)
	check("old nonce", d.try(MD5, "ann", "secret", nonce, 1), 200)
	d.now = d.now.Add(time.Second)
	check("expired nonce", d.try(MD5, "ann", "secret", nonce, 2), 401)
	nonce = d.nonce()
	d.request.Flow.Remote = netip.MustParseAddrPort("192.0.2.2:1")
	check("another source", d.try(MD5, "ann", "secret", nonce, 1), 401)
}

func TestAChallengeFitsTheUserAndCanBeAnswered(t *testing.T) {
	d := newDigestTest(t)
	for user, offers := range map[string]int{"ann": 2, "old": 1} {
		d.request.From.URI = NewURI(user, "poc")
		challenge := d.challenge()
		header, err := Authorization(&d.request, NewResponse(StatusUnauthorized, challenge...), user, "secret")
		d.request.Headers = Headers{header}
		if got, refusal := d.auth.Verify(&d.request, d.now); err != nil || got != user || len(challenge) != offers {
			t.Errorf("%s: %q, %v, %v after %q", user, got, err, refusal, challenge)
		}
	}
}

func TestAUsedNonceCountStaysUsedWhileItsNonceLasts(t *testing.T) {
	d := newDigestTest(t)
	for range 12 { // every phase of the table's generations
		nonce := d.nonce()
		if got := d.try(MD5, "ann", "secret", nonce, 1); got != StatusOK {
			t.Fatalf("first use: %s", got)
		}
		for range 4 {
			d.now = d.now.Add(time.Minute)
			d.try(MD5, "ann", "secret", d.nonce(), 1)
			if got := d.try(MD5, "ann", "secret", nonce, 1); got != StatusUnauthorized {
				t.Fatalf("replay: %s", got)
			}
		}
	}
	if held := len(d.auth.nonces.current) + len(d.auth.nonces.previous); held > 13 {
		t.Errorf("%d nonces are remembered, more than two lifetimes brought", held)
	}
}

func TestNonceCountsMayComeOutOfOrderWithinAWindow(t *testing.T) {
	d := newDigestTest(t)
	nonce := d.nonce()
	for _, step := range []struct {
		count int
		want  Status
	}{{1, 200}, {3, 200}, {1, 401}, {100, 200}, {36, 401}, {37, 200}, {37, 401}, {0, 400}} {
		if got := d.try(MD5, "ann", "secret", nonce, step.count); got != step.want {
			t.Errorf("count %d: %s; want %s", step.count, got, step.want)
		}
	}
}

// answer returns credentials for a challenge, as the package's own client writes them.
func (d *digestTest) answer(user, password string, challenge Header) Header {
	d.Helper()
	header, err := Authorization(&d.request, NewResponse(StatusUnauthorized, challenge), user, password)
	if err != nil {
		d.Fatal(err)
	}
	return header
}

// outcome is the user who logged in, or the status with the algorithms on offer.
func (d *digestTest) outcome(credentials ...Header) string {
	d.request.Headers = credentials
	user, err := d.auth.Verify(&d.request, d.now)
	if err == nil {
		return user
	}
	text := fmt.Sprint(int(AsRefusal(err).Status))
	for _, header := range AsRefusal(err).Headers {
		offer, _ := parseDigest(header.Value)
		if text += " " + offer.Get("algorithm"); offer.Get("stale") == "true" {
			text += "(stale)"
		}
	}
	return text
}

func edited(h Header, edits ...string) Header {
	return Header{h.Name, strings.NewReplacer(edits...).Replace(h.Value)}
}

func TestWhichCredentialsAreJudgedAndHow(t *testing.T) {
	d := newDigestTest(t)
	expired := d.answer("ann", "secret", d.challenge()[0])
	d.now = d.now.Add(time.Hour)
	sha := func(user, password string) Header { return d.answer(user, password, d.challenge()[0]) }
	right := func() Header { return sha("ann", "secret") }
	twice, noQOP := right(), d.answer("ann", "secret", edited(d.challenge()[1], `, qop="auth"`, ""))
	const plain, stale = "401 SHA-256 MD5", "401 SHA-256(stale) MD5(stale)"
	for _, c := range []struct {
		name, want  string
		credentials Headers
	}{
		{"none", plain, nil},
		{"first use", "ann", Headers{twice}},
		{"second use", stale, Headers{twice}},
		{"no qop", "ann", Headers{noQOP}},
		{"no qop again", stale, Headers{noQOP}},
		{"expired", stale, Headers{expired}},
		{"a short nonce", stale, Headers{{"Authorization", `Digest username="ann", realm="poc", nonce="00"`}}},
		{"another realm", plain, Headers{edited(right(), `"poc"`, `"other"`)}},
		{"another scheme", plain, Headers{edited(right(), "Digest", "Bearer"), {"Authorization", ""}}},
		{"an algorithm not on offer", plain, Headers{edited(right(), "SHA-256", "SHA-512-256")}},
		{"an algorithm that the user has no secret for", "401 MD5(stale)", Headers{sha("old", "secret")}},
		{"another qop", "400", Headers{edited(right(), "qop=auth", "qop=auth-int")}},
		{"a count too large", "400", Headers{edited(right(), "nc=00000001", "nc=ffffffff")}},
		{"an old answer first", "ann", Headers{expired, right()}},
		{"an old answer last", "ann", Headers{right(), expired}},
		{"two answers, of which one fits the user", "old", Headers{sha("old", "secret"), d.answer("old", "secret", d.challenge()[1])}},
		{"two guesses", "403", Headers{sha("ann", "guess"), right()}},
	} {
		if got := d.outcome(c.credentials...); got != c.want {
			t.Errorf("%s: %q; want %q", c.name, got, c.want)
		}
	}
}

func TestAChallengeIsForTheLikeliestLoginName(t *testing.T) {
	d := newDigestTest(t)
	accounts := map[string]Algorithm{"bob": SHA256, "bob@far": MD5, "bob@poc": MD5, "cy@poc": MD5}
	d.auth.Secret = func(user string, a Algorithm) string { return map[bool]string{true: "00"}[accounts[user] == a] }
	for from, want := range map[URI]string{
		"sip:bob@poc": "401 SHA-256", "sip:bob@far": "401 MD5", "sip:cy@far": "401 MD5", "sip:eve@poc": "401 SHA-256 MD5",
	} {
		if d.request.From.URI = from; d.outcome() != want {
			t.Errorf("%s: %q; want %q", from, d.outcome(), want)
		}
	}
}

func TestTheFirstChallengeThatCanBeAnsweredIs(t *testing.T) {
	d := newDigestTest(t)
	challenges := Headers{
		{"WWW-Authenticate", `Basic realm="poc"`},
		{"WWW-Authenticate", `Digest realm="poc", nonce="1", algorithm=ROT13`},
		{"Proxy-Authenticate", `Digest realm="poc", nonce="2"`},
	}
	header, err := Authorization(&d.request, NewResponse(StatusProxyAuthRequired, challenges...), "ann", "secret")
	if err != nil || header.Name != "Proxy-Authorization" || !strings.Contains(header.Value, `nonce="2"`) {
		t.Errorf("got %q, %v", header, err)
	}
}

func TestANonceCannotBeMadeOrRenewedByAnother(t *testing.T) {
	d, other := newDigestTest(t), newDigestTest(t)
	equal(t, "another process's", d.try(MD5, "ann", "secret", other.nonce(), 1), StatusUnauthorized)
	old := d.nonce()
	d.now = d.now.Add(time.Hour)
	equal(t, "a new time under an old signature", d.try(MD5, "ann", "secret", d.nonce()[:16]+old[16:], 1), StatusUnauthorized)
}
