package registrar

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pocedge/pocedge/sip"
)

// Binding is a place where a user registered.
type Binding struct {
	Contact   sip.URI
	Instance  string     // +sip.instance, which outlasts a change of address
	Params    sip.Params `json:",omitempty"` // the Contact header's, without expires
	Path      []sip.Address
	Flow      sip.Flow
	Pinned    bool
	BehindNAT bool
	CallID    string
	CSeq      uint32
	Expires   time.Time
}

// sameInstance reports whether both are one flow of one device (RFC 5626), wherever it is.
func (b Binding) sameInstance(o Binding) bool {
	flow, other := b.Params.Get("reg-id"), o.Params.Get("reg-id")
	return b.Instance != "" && strings.EqualFold(b.Instance, o.Instance) && (flow == other || flow == "" || other == "")
}

// sameContact tells devices apart where it can, since two behind different NATs may have one URI.
func (b Binding) sameContact(o Binding) bool {
	return b.Contact.Equivalent(o.Contact) && (b.Instance == "" || o.Instance == "" || b.sameInstance(o))
}

// q is the phone's preference for a contact. One that is missing or malformed is the highest.
func (b Binding) q() float64 {
	if q, err := strconv.ParseFloat(b.Params.Get("q"), 64); err == nil && q >= 0 && q < 1 {
		return q
	}
	return 1
}

// Ranked returns the bindings in the order in which to try them: by q, and then the latest first.
func (rec *Record) Ranked() []Binding {
	ranked := slices.Clone(rec.Bindings)
	slices.Reverse(ranked)
	slices.SortStableFunc(ranked, func(a, b Binding) int { return cmp.Compare(b.q(), a.q()) })
	return ranked
}
