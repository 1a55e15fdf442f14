package admission

import (
	"slices"

	"github.com/pocedge/pocedge/internal/config/users"
	"github.com/pocedge/pocedge/sip"
)

// SenderNames guesses, without any proof, whose a handset's request is. An anonymous one may be nobody's that it names.
func (m *Realm) SenderNames(r *sip.Request, trusted bool) []sip.URI {
	from := m.InDomain(r.From.URI, r, trusted)
	names := []sip.URI{m.InDomain(r.Asserted().URI, r, trusted).AOR(), from.AOR()}
	if from.Host() == m.Domain() {
		names = append(names, users.Address(from.User(), m.Domain()))
	}
	if preferred, ok := r.Headers.Address("P-Preferred-Identity"); ok {
		names = append(names, preferred.URI.AOR())
	}
	return slices.Compact(names)
}
