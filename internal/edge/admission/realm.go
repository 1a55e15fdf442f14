package admission

import (
	"fmt"
	"slices"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/config/users"
	"github.com/pocedge/pocedge/sip"
)

// Accounts is the users file as it was read.
type Accounts struct {
	authenticator *sip.Authenticator // nil without a users file
}

// LoadAccounts reads the users file, if there is one. It may be called from any goroutine.
func LoadAccounts(c config.Users) (Accounts, error) {
	if c.File == "" {
		return Accounts{}, nil
	}
	directory, err := users.Load(c.File)
	if err != nil {
		return Accounts{}, fmt.Errorf("users.file: %w", err)
	}
	secret := func(name string, algorithm sip.Algorithm) string {
		account, _ := directory.Lookup(name, c.Realm)
		if algorithm == sip.MD5 {
			return account.MD5
		}
		return account.SHA256
	}
	return Accounts{&sip.Authenticator{Realm: c.Realm, Algorithms: slices.Clone(c.Digest), Secret: secret}}, nil
}

// Realm knows the edge's users: their names, their passwords and what they may do.
type Realm struct {
	factory      sip.URI
	access, core config.Side // for the edge's own addresses

	users           config.Users
	accounts        Accounts
	loginsPerMinute int
	failedLogins    allowances
}

// NewRealm returns the realm of c, with the accounts that were loaded from c.Users.
func NewRealm(c config.Config, accounts Accounts) *Realm {
	m := &Realm{factory: c.Factory, access: c.Access, core: c.Core.Side}
	m.Reload(c, accounts)
	return m
}

// Reload takes the users and the limit on failed logins of c. Logins that have failed still count.
func (m *Realm) Reload(c config.Config, accounts Accounts) {
	m.users, m.accounts, m.loginsPerMinute = c.Users, accounts, c.Limits.FailedLoginsPerMinute
}

// MayOverride reports whether a caller may make a handset answer against its user's setting.
func (m *Realm) MayOverride(caller sip.URI) bool {
	return slices.ContainsFunc(m.users.Override, func(permitted sip.URI) bool { return permitted.AOR() == caller.AOR() })
}

// DefaultSettings hold for a user who has published none.
func (m *Realm) DefaultSettings() sip.Settings {
	return sip.Settings{ManualAnswer: m.users.Answer == config.AnswerManual, Simultaneous: m.users.Simultaneous}
}
