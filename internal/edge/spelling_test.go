package edge

import (
	"strings"
	"testing"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/config/users"
	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/sip"
)

// withMD5Login adds one spelling of a name alone, as htdigest does, beside Ann and Bob.
func withMD5Login(t *testing.T, name string) func(*config.Config) {
	return func(c *config.Config) {
		withUsers(t)(c)
		user := users.New(users.Account{Name: name, Realm: c.Users.Realm}, name+"'s password")
		user.SHA256 = ""
		_, err := users.Put(c.Users.File, user)
		check(t, err)
	}
}

func TestTheChallengeFitsTheAccountHoweverItIsSpelt(t *testing.T) {
	for _, c := range []struct{ login, from, identity string }{
		{"eve@poc.example", "sip:eve@poc.example", "sip:eve@poc.example"},
		{"eve@poc.example", "sips:%65ve@POC.Example.", "sip:eve@poc.example"},
		{"eve@poc.example", "sip:eve@" + accessNet + "1", "sip:eve@poc.example"},
		{"eve@poc.example", "sip:eve%40poc.example@poc.example", "sip:eve@poc.example"},
		{"eve", "sip:eve%40poc.example@poc.example", "sip:eve@poc.example"},
		{"ann@other.example", "sip:ann@other.example", "sip:ann@other.example"},
	} {
		t.Run(c.login+" as "+c.from, func(t *testing.T) {
			r := newRig(t, withMD5Login(t, c.login))
			phone := r.handset(sip.URI(c.from), 200)
			phone.register().Gets(sip.StatusUnauthorized).Has("MD5").Lacks("SHA-256")
			login(t, c.login, phone.NewDialog(phone.uri, phone.uri), sip.Register, "").Gets(sip.StatusOK)
			login(t, c.login, phone.NewDialog(phone.uri, phone.uri), sip.Publish, "", "Event: poc-settings", "SIP-If-Match: none").Gets(sip.StatusConditionFailed)
			r.party(r.server, bob).invite(sip.URI(c.identity), focus)
			phone.Expect("INVITE")
		})
	}
}

func TestNoSpellingGivesAnotherUsersIdentity(t *testing.T) {
	r := newRig(t, withMD5Login(t, "ann@other.example"))
	for from, name := range map[sip.URI]string{
		"sip:bob%40poc.example@poc.example": "ann", "sip:ann%40poc.example@other.example": "ann", "sip:Ann@poc.example": "ann",
		"sip:ann%40other.example@poc.example": "ann", "sip:ann@other.example": "ann",
	} {
		phone := r.handset(from, 200)
		d := phone.NewDialog(from, from)
		answerChallenge(t, d, d.Send(sip.Register, "").Gets(sip.StatusUnauthorized), name).Gets(sip.StatusForbidden)
	}
}

// answerChallenge sends a REGISTER with credentials for the first challenge of a 401, after any other headers.
func answerChallenge(t *testing.T, d *siptest.Dialog, challenge *siptest.Message, name string, before ...string) *siptest.Sent {
	header, err := sip.Authorization(&sip.Request{URI: d.Target, Message: sip.Message{Method: sip.Register}}, &sip.Response{Message: challenge.Message}, name, name+"'s password")
	check(t, err)
	return d.Send(sip.Register, "", append(before, "Authorization: "+header.Value)...)
}

func TestALoginThatFromDidNotRevealIsChallengedAgainWithItsOwnAlgorithm(t *testing.T) {
	for from, name := range map[sip.URI]string{
		sip.Anonymous.URI: "eve", "sip:Anonymous@Anonymous.invalid": "eve", "sip:eve@poc.example": "eve@POC.example",
	} {
		t.Run(string(from), func(t *testing.T) {
			d := newRig(t, withMD5Login(t, name)).handset(from, 200).NewDialog(from, "sip:eve@poc.example")
			first := login(t, name, d, sip.Register, "")
			again := first.Gets(sip.StatusUnauthorized).Has("MD5", "stale=true").Lacks("SHA-256")
			// Some phones keep their earlier answer in the request.
			_, earlier, _ := strings.Cut(first.Text, "\r\nAuthorization: ")
			earlier, _, _ = strings.Cut(earlier, "\r\n")
			answerChallenge(t, d, again, name, "Authorization: "+earlier).Gets(sip.StatusOK)
		})
	}
}
