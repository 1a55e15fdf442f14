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
