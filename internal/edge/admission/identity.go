package admission

import (
	"regexp"
	"strings"
	"time"

	"github.com/pocedge/pocedge/internal/config/users"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// Admit turns away a source that is not trusted and has no way to log in.
func (m *Realm) Admit(side proxy.Side, trusted bool) error {
	if trusted || side == proxy.Access && m.accounts.authenticator != nil {
		return nil
	}
	return ErrUntrusted
}

// Identify returns who sent a request on the access side: whom a trusted source
// names, or whose password it proves.
func (m *Realm) Identify(now time.Time, r *sip.Request, trusted bool) (sip.Address, error) {
	if trusted {
		if _, err := r.Headers.Addresses("P-Asserted-Identity"); err != nil {
			return sip.Address{}, err
		}
		asserted := r.Asserted()
		asserted.URI = m.InDomain(asserted.URI, r, trusted)
		return asserted, nil
	}
	if m.accounts.authenticator == nil {
		return sip.Address{}, ErrUntrusted
	}
	name, err := m.login(now, r)
	if err != nil {
		return sip.Address{}, fitChallenge(err, r)
	}
	account := users.Address(name, m.Domain())
	if !m.IsNameOf(account, r.From.URI, r, trusted) && r.From.URI.Host() != sip.Anonymous.URI.Host() {
		return sip.Address{}, sip.Refuse(sip.StatusForbidden, "these credentials are for %s", account)
	}
	return sip.Address{Name: r.From.Name, URI: account}, nil
}

// login verifies a request's credentials, unless its source has guessed too often.
func (m *Realm) login(now time.Time, r *sip.Request) (string, error) {
	guesses := m.failedLogins.of(sip.Source(r.Flow.Remote.Addr()), m.loginsPerMinute, time.Minute, now)
	if guesses.TokensAt(now) < 1 {
		return "", Overloaded(LimitLogins, "too many failed logins from this address")
	}
	name, err := m.accounts.authenticator.Verify(r, now)
	if err != nil && sip.AsRefusal(err).Status == sip.StatusForbidden {
		guesses.AllowN(now, 1)
	}
	return name, err
}

// md5Only matches the phones that give up on a 401 with any other algorithm in it, whatever the order.
var md5Only = regexp.MustCompile(`^baresip v[01]\.`)

// fitChallenge leaves such a phone only the MD5 challenge, if that is on offer anyway.
func fitChallenge(err error, r *sip.Request) error {
	challenge := *sip.AsRefusal(err)
	if challenge.Status != sip.StatusUnauthorized || !md5Only.MatchString(r.Headers.Get("User-Agent")) {
		return err
	}
	for _, header := range challenge.Headers {
		if strings.Contains(header.Value, "algorithm="+string(sip.MD5)) {
			challenge.Headers = sip.Headers{header}
			return &challenge
		}
	}
	return err
}

// Authorize checks that a request in a dialog of the user owner comes from that
// dialog's peer. Knowing its tags is not enough.
func (m *Realm) Authorize(now time.Time, r *sip.Request, side proxy.Side, trusted bool, dialog *sip.Dialog, owner sip.URI) error {
	source := r.Flow.Remote
	switch {
	case side == proxy.Core:
		if trusted || source.Addr() == dialog.Flow.Remote.Addr() || source.Addr().String() == dialog.Target.Host() {
			return nil
		}
		return ErrUntrusted
	case trusted && r.Headers.Get("P-Asserted-Identity") == "":
		if r.From.URI.AOR() == dialog.Remote.URI.AOR() || r.From.URI.AOR() == owner {
			return nil
		}
		return ErrNotOwner
	case !trusted && source == dialog.Flow.Remote && r.Flow.Transport == dialog.Flow.Transport:
		return nil
	}
	from, err := m.Identify(now, r, trusted)
	if err == nil && from.URI.AOR() != owner {
		return ErrNotOwner
	}
	return err
}
