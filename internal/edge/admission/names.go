package admission

import (
	"strings"

	"github.com/pocedge/pocedge/internal/config/users"
	"github.com/pocedge/pocedge/sip"
)

// Domain is where the users of the users file live: the realm, if that is a host name.
func (m *Realm) Domain() string { return users.Domain(m.users.Realm, m.factory.Host()) }

// Factory is the URI at which handsets open sessions and call lists.
func (m *Realm) Factory() sip.URI { return m.factory }

// IsFactory reports whether a handset's request is addressed to the factory.
func (m *Realm) IsFactory(r *sip.Request) bool {
	return r.URI.AOR() == m.factory.AOR() || m.access.IsSelf(r.URI, r.Flow) && r.URI.User() == m.factory.User()
}

// InDomain reads the edge's own address in a handset's URI as the edge's domain.
// Phones that are given an address for a server write every URI that way.
func (m *Realm) InDomain(uri sip.URI, r *sip.Request, trusted bool) sip.URI {
	ownPort := uri.Port() == r.Flow.Local.Port()
	if m.access.IsSelf(uri, r.Flow) && (ownPort || uri.Port() == 0 && !trusted) {
		return uri.At(m.Domain())
	}
	return uri
}

// IsNameOf reports whether a URI in a handset's request stands for a user. A phone whose
// login name has a domain may write all of that name as the user part.
func (m *Realm) IsNameOf(id, uri sip.URI, r *sip.Request, trusted bool) bool {
	local := m.InDomain(uri, r, trusted)
	return uri.AOR() == id || local.AOR() == id || local.Host() == m.Domain() && users.Address(local.User(), m.Domain()) == id
}

// CalleeNames says whom a request from the core may mean, likeliest first:
// the Request-URI, or To if the server put the edge's address there.
func (m *Realm) CalleeNames(r *sip.Request) []sip.URI {
	names := []sip.URI{r.URI.AOR()}
	if m.core.IsSelf(r.URI, r.Flow) {
		names = []sip.URI{r.To.URI.AOR(), r.URI.AOR(), r.URI.At(m.Domain()).AOR()}
	}
	switch number := r.URI.User(); { // a global number has two spellings (RFC 3261 19.1.6)
	case !strings.HasPrefix(number, "+"):
	case r.URI.Scheme() == "tel":
		names = append(names, sip.NewURI(number, m.Domain()))
	case strings.EqualFold(r.URI.Param("user"), "phone"):
		names = append(names, sip.URI("tel:"+number).AOR())
	}
	return names
}
