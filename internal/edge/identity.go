package edge

import (
	"fmt"
	"regexp"
	"strings"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/config/users"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

var (
	errUntrusted = sip.Refuse(sip.StatusForbidden, "the source address is not trusted")
	errNotOwner  = sip.Refuse(sip.StatusForbidden, "that belongs to another user")
)

// loadUsers returns nil without a users file.
func loadUsers(c config.Users) (*sip.Authenticator, error) {
	if c.File == "" {
		return nil, nil
	}
	directory, err := users.Load(c.File)
	if err != nil {
		return nil, fmt.Errorf("users.file: %w", err)
	}
	authenticator := &sip.Authenticator{Realm: c.Realm, Secret: func(name string, algorithm sip.Algorithm) string {
		account, _ := directory.Lookup(name, c.Realm)
		if algorithm == sip.MD5 {
			return account.MD5
		}
		return account.SHA256
	}}
	for _, algorithm := range c.Digest {
		authenticator.Algorithms = append(authenticator.Algorithms, algorithm)
	}
	return authenticator, nil
}

// admit turns away a source that is not trusted and has no way to log in.
func (s *side) admit(r *sip.Request) error {
	if s.trusts(r.Flow.Remote.Addr()) || s.name == proxy.Access && s.edge.authenticator != nil {
		return nil
	}
	return errUntrusted
}

// identify returns who sent a request on the access side: whom a trusted source
// names, or whose password it proves.
func (e *Edge) identify(r *sip.Request) (sip.Address, error) {
	if e.access.trusts(r.Flow.Remote.Addr()) {
		if _, err := r.Headers.Addresses("P-Asserted-Identity"); err != nil {
			return sip.Address{}, err
		}
		asserted := r.Asserted()
		asserted.URI = e.inDomain(asserted.URI, r)
		return asserted, nil
	}
	if e.authenticator == nil {
		return sip.Address{}, errUntrusted
	}
	name, err := e.login(r)
	if err != nil {
		return sip.Address{}, fitChallenge(err, r)
	}
	account := users.Address(name, e.domain())
	if !e.isNameOf(account, r.From.URI, r) && r.From.URI.Host() != sip.Anonymous.URI.Host() {
		return sip.Address{}, sip.Refuse(sip.StatusForbidden, "these credentials are for %s", account)
	}
	return sip.Address{Name: r.From.Name, URI: account}, nil
}

// isNameOf reports whether a URI in a handset's request stands for a user. A phone whose
// login name has a domain may write all of that name as the user part.
func (e *Edge) isNameOf(id, uri sip.URI, r *sip.Request) bool {
	local := e.inDomain(uri, r)
	return uri.AOR() == id || local.AOR() == id || local.Host() == e.domain() && users.Address(local.User(), e.domain()) == id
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

// domain is where the users of the users file live: the realm, if that is a host name.
func (e *Edge) domain() string { return users.Domain(e.config.Users.Realm, e.factory().Host()) }

func (e *Edge) factory() sip.URI { return e.config.Factory }

// inDomain reads the edge's own address in a handset's URI as the edge's domain.
// Phones that are given an address for a server write every URI that way.
func (e *Edge) inDomain(uri sip.URI, r *sip.Request) sip.URI {
	ownPort := uri.Port() == r.Flow.Local.Port()
	if e.access.isSelf(uri, r.Flow) && (ownPort || uri.Port() == 0 && !e.access.trusts(r.Flow.Remote.Addr())) {
		return uri.At(e.domain())
	}
	return uri
}

// authorize checks that a request in a dialog comes from that dialog's peer.
// Knowing its tags is not enough.
func (s *side) authorize(r *sip.Request, dialog *sip.Dialog, owner *user) error {
	source := r.Flow.Remote
	trusted := s.trusts(source.Addr())
	switch {
	case s.name == proxy.Core:
		if trusted || source.Addr() == dialog.Flow.Remote.Addr() || source.Addr().String() == dialog.Target.Host() {
			return nil
		}
		return errUntrusted
	case trusted && r.Headers.Get("P-Asserted-Identity") == "":
		if r.From.URI.AOR() == dialog.Remote.URI.AOR() || r.From.URI.AOR() == owner.id {
			return nil
		}
		return errNotOwner
	case !trusted && source == dialog.Flow.Remote && r.Flow.Transport == dialog.Flow.Transport:
		return nil
	}
	from, err := s.edge.identify(r)
	if err == nil && from.URI.AOR() != owner.id {
		return errNotOwner
	}
	return err
}

// mayOverride reports whether a caller may make a handset answer against its user's setting.
func (e *Edge) mayOverride(caller sip.URI) bool {
	for _, permitted := range e.config.Users.Override {
		if permitted.AOR() == caller.AOR() {
			return true
		}
	}
	return false
}

func (e *Edge) defaultSettings() sip.Settings {
	return sip.Settings{ManualAnswer: e.config.Users.Answer == config.AnswerManual, Simultaneous: e.config.Users.Simultaneous}
}
