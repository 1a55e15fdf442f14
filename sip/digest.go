package sip

import (
	"cmp"
	"crypto/subtle"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/icholy/digest"
)

// Algorithm is a digest algorithm (RFC 8760).
type Algorithm string

// The algorithms.
const (
	SHA256 Algorithm = "SHA-256"
	MD5    Algorithm = "MD5"
)

// Authenticator checks digest credentials. It is not safe for concurrent use.
type Authenticator struct {
	Realm string
	// Algorithms are offered in this order.
	Algorithms []Algorithm
	// Secret returns H(user:realm:password) in hex, or "" if it has none.
	Secret func(user string, algorithm Algorithm) string

	nonces nonces
}

// Verify returns the user whose password the request proves. The error is a
// Refusal: a challenge, or 403 for wrong credentials.
func (a *Authenticator) Verify(r *Request, now time.Time) (user string, err error) {
	credentials := a.credentials(r, now)
	user, algorithm := credentials.Get("username"), algorithmOf(credentials)
	if credentials == "" || !slices.Contains(a.Algorithms, algorithm) {
		return "", a.challenge(r, user, now, false)
	}
	// First, so that a password is judged only for a source that can receive.
	nonce := credentials.Get("nonce")
	if !a.nonces.fresh(nonce, r.Flow.Remote.Addr(), now) {
		return "", a.challenge(r, user, now, true)
	}
	secret := a.Secret(user, algorithm)
	if secret == "" && len(a.algorithmsOf(user)) > 0 { // From did not say who would answer, and the password may well be right
		return "", a.challenge(r, user, now, true)
	}
	// An unknown user costs the same work and gets the same answer as a wrong password.
	want, count, err := a.expected(credentials, r.Method, cmp.Or(secret, NewToken()))
	if err != nil {
		return "", Refuse(StatusBadRequest, "bad Authorization: %v", err)
	}
	if subtle.ConstantTimeCompare([]byte(want), []byte(strings.ToLower(credentials.Get("response")))) != 1 {
		return "", Refuse(StatusForbidden, "wrong user or password")
	}
	if !a.nonces.use(nonce, count, now) {
		return "", a.challenge(r, user, now, true)
	}
	return user, nil
}

// credentials returns the first for the realm that can be judged, or else the last, since
// phones answer several challenges at once and leave earlier answers in a request.
func (a *Authenticator) credentials(r *Request, now time.Time) (credentials Params) {
	for _, header := range r.Headers.Only("Authorization", "Proxy-Authorization") {
		next, ok := parseDigest(header.Value)
		if !ok || next.Get("realm") != a.Realm {
			continue
		}
		if credentials != "" && a.canVerify(credentials, r, now) { // asked only when there is a choice
			break
		}
		credentials = next
	}
	return credentials
}

func (a *Authenticator) canVerify(credentials Params, r *Request, now time.Time) bool {
	return slices.Contains(a.algorithmsOf(credentials.Get("username")), algorithmOf(credentials)) &&
		a.nonces.fresh(credentials.Get("nonce"), r.Flow.Remote.Addr(), now)
}

func algorithmOf(credentials Params) Algorithm {
	return Algorithm(strings.ToUpper(cmp.Or(credentials.Get("algorithm"), string(MD5))))
}

// algorithmsOf returns those that a user has a secret for.
func (a *Authenticator) algorithmsOf(user string) []Algorithm {
	return slices.DeleteFunc(slices.Clone(a.Algorithms), func(algorithm Algorithm) bool { return a.Secret(user, algorithm) == "" })
}

// loginNames returns the names under which the sender of a request may log in, the likeliest first.
func (a *Authenticator) loginNames(from URI) []string {
	name, realm := from.User(), strings.ToLower(a.Realm)
	bare, _, _ := strings.Cut(name, "@")
	names := []string{name, bare, bare + "@" + realm}
	if from.Host() != realm {
		return slices.Insert(names, 0, name+"@"+from.Host())
	}
	return names
}

func parseDigest(value string) (Params, bool) {
	words := strings.Fields(value)
	if len(words) == 0 || !strings.EqualFold(words[0], "Digest") {
		return "", false
	}
	return parseParams(strings.Join(slices.Collect(split(value[len("Digest"):], ',')), ";")), true
}

func (a *Authenticator) expected(credentials Params, method Method, secret string) (response string, count uint32, err error) {
	challenge := digest.Challenge{Realm: a.Realm, Nonce: credentials.Get("nonce"), Algorithm: credentials.Get("algorithm")}
	number := uint64(1) // without qop a nonce serves once
	if qop := credentials.Get("qop"); qop != "" {
		number, err = strconv.ParseUint(credentials.Get("nc"), 16, 31)
		if err != nil || number == 0 || qop != "auth" {
			return "", 0, errors.New("qop must be auth, with a nonce count")
		}
		challenge.QOP = []string{qop}
	}
	computed, err := digest.Digest(&challenge, digest.Options{
		Method: string(method), URI: credentials.Get("uri"), A1: secret, Count: int(number), Cnonce: credentials.Get("cnonce"),
	})
	if err != nil {
		return "", 0, err
	}
	return computed.Response, uint32(number), nil
}

// challenge offers only the algorithms that the claimed user has a secret for,
// since some phones give up at the sight of one they do not know.
func (a *Authenticator) challenge(r *Request, user string, now time.Time, stale bool) error {
	names, offered := a.loginNames(r.From.URI), a.Algorithms
	if user != "" {
		names = slices.Insert(names, 0, user)
	}
	for _, name := range names {
		if known := a.algorithmsOf(name); len(known) > 0 {
			offered = known
			break
		}
	}
	refusal, nonce := &Refusal{Status: StatusUnauthorized}, a.nonces.issue(r.Flow.Remote.Addr(), now)
	for _, algorithm := range offered {
		value := fmt.Sprintf(`Digest realm=%s, nonce="%s", algorithm=%s, qop="auth"`, quote(a.Realm), nonce, algorithm)
		if stale {
			value += ", stale=true"
		}
		refusal.Headers.Add("WWW-Authenticate", value)
	}
	return refusal
}

// Authorization answers the challenge in a 401 or 407. Send r again with the
// header and the next CSeq.
func Authorization(r *Request, challenge *Response, user, password string) (Header, error) {
	for _, header := range challenge.Headers.Only("WWW-Authenticate", "Proxy-Authenticate") {
		params, isDigest := parseDigest(header.Value)
		offer := digest.Challenge{
			Realm: params.Get("realm"), Nonce: params.Get("nonce"), Opaque: params.Get("opaque"),
			Algorithm: params.Get("algorithm"), QOP: slices.Collect(split(params.Get("qop"), ',')),
		}
		credentials, err := digest.Digest(&offer, digest.Options{Method: string(r.Method), URI: string(r.URI), Username: user, Password: password})
		switch {
		case !isDigest || err != nil:
		case header.Name.is("Proxy-Authenticate"):
			return Header{"Proxy-Authorization", credentials.String()}, nil
		default:
			return Header{"Authorization", credentials.String()}, nil
		}
	}
	return Header{}, errors.New("sip: the response holds no digest challenge that can be answered")
}
