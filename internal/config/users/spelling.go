package users

import (
	"cmp"
	"slices"
	"strings"

	"github.com/pocedge/pocedge/sip"
)

// Domain returns where a realm's users live: the realm, if that is a host name, and otherwise the factory's host.
func Domain(realm, factoryHost string) string {
	uri, _ := sip.ParseURI("sip:user@" + realm)
	return cmp.Or(uri.Host(), factoryHost)
}

// Address returns the address of record of a login name, which is in domain unless it names its own.
func Address(name, domain string) sip.URI {
	if user, own, qualified := strings.Cut(name, "@"); qualified {
		return sip.NewURI(user, own).AOR()
	}
	return sip.NewURI(name, domain)
}

// identity is the same for every spelling of an account.
type identity struct {
	address sip.URI
	realm   string
}

func (a Account) identity(factoryHost string) identity {
	return identity{Address(a.Name, Domain(a.Realm, factoryHost)), a.Realm}
}

// Spellings returns the account as it is written, and then without and with its domain. A hash
// covers the name, so each spelling that a phone may log in with needs its own.
// The factory's host may be empty if it is not known.
func (a Account) Spellings(factoryHost string) []Account {
	spellings := []Account{a}
	bare, _, _ := strings.Cut(a.Name, "@")
	if domain := Domain(a.Realm, factoryHost); domain != "" {
		for _, other := range []Account{{bare, a.Realm}, {bare + "@" + domain, a.Realm}} {
			if other.Check() == nil && other.identity(factoryHost) == a.identity(factoryHost) && !slices.Contains(spellings, other) {
				spellings = append(spellings, other)
			}
		}
	}
	return spellings
}
