package registrar

import (
	"cmp"
	"slices"
	"time"

	"github.com/pocedge/pocedge/internal/edge/admission"
	"github.com/pocedge/pocedge/sip"
)

// These bound the work of comparing a REGISTER's contacts with the bindings, and the size of its 200.
const (
	maxContacts    = 2 * maxBindings
	maxContactSize = 2048
)

// RegisterOptions is what the caller knows of a REGISTER.
type RegisterOptions struct {
	Owner   bool // To names the user who sent it
	Trusted bool // its source is
	// Restarted says that the edge has just restarted, so the request may repeat one that no transaction remembers.
	Restarted bool
}

// Move says that a device has registered over a new flow. Its dialogs must
// follow, since it has lost the old flow and the address in its Contact.
type Move struct{ From, To sip.Flow }

// Register applies a REGISTER, and returns its 200 and the moves to make, in order.
// On an error, which is a refusal, nothing changes.
func (rec *Record) Register(now time.Time, r *sip.Request, options RegisterOptions) (*sip.Response, []Move, error) {
	if !options.Owner {
		return nil, nil, admission.ErrNotOwner
	}
	wanted, err := rec.readRegistration(now, r, options.Trusted)
	if err != nil {
		return nil, nil, err
	}
	outranks := func(b Binding) bool { // just after a restart, an equal number is a repeat
		return wanted.supersedes(b) && b.CallID == r.CallID && (b.CSeq > r.CSeq || b.CSeq == r.CSeq && !options.Restarted)
	}
	if slices.ContainsFunc(rec.Bindings, outranks) {
		return nil, nil, sip.Refuse(sip.StatusServerError, "CSeq is out of order")
	}
	moves := rec.bind(wanted)
	res := sip.NewResponse(sip.StatusOK, r.Headers.Only("Path")...)
	for _, b := range slices.Backward(rec.Bindings) { // the sender's own first, for phones that read no further
		left := max(b.Expires.Sub(now), time.Second) // 0 would say that it is gone
		res.Headers.Add("Contact", sip.Address{URI: b.Contact, Params: b.Params.With("expires", seconds(left))}.String())
	}
	res.Headers.Add("Date", now.UTC().Format("Mon, 02 Jan 2006 15:04:05 GMT"))
	return res, moves, nil
}

func (rec *Record) readRegistration(now time.Time, r *sip.Request, trusted bool) (wanted registration, err error) {
	if slices.Contains(r.Headers.List("Contact"), "*") {
		if len(r.Headers.List("Contact")) > 1 || expiry(r.Headers.Get("Expires")) != 0 {
			return wanted, sip.Refuse(sip.StatusBadRequest, "Contact: * must stand alone, with Expires: 0")
		}
		return registration{removed: slices.Clone(rec.Bindings)}, nil
	}
	contacts, err := r.Headers.Addresses("Contact")
	if err != nil {
		return wanted, err
	}
	if len(contacts) > maxContacts {
		return wanted, sip.Refuse(sip.StatusBadRequest, "a REGISTER may have %d contacts", maxContacts).Past(sip.LimitListLength)
	}
	path, err := r.Headers.Addresses("Path")
	common := Binding{
		Path: path, Flow: r.Flow, Pinned: r.Direct() || !trusted, BehindNAT: r.BehindNAT(),
		CallID: r.CallID, CSeq: r.CSeq,
	}
	for _, contact := range contacts {
		if !contact.URI.IsSIP() {
			return wanted, sip.Refuse(sip.StatusBadRequest, "a Contact must be a SIP URI")
		}
		if len(contact.URI)+len(contact.Params) > maxContactSize {
			return wanted, sip.Refuse(sip.StatusBadRequest, "a Contact may take %d bytes", maxContactSize).Past(admission.LimitIdentity)
		}
		b := common
		b.Contact, b.Instance, b.Params = contact.URI, contact.Params.Get("+sip.instance"), contact.Params.Without("expires")
		b.Expires = now.Add(expiry(cmp.Or(contact.Params.Get("expires"), r.Headers.Get("Expires"))))
		switch {
		case !b.Expires.After(now):
			wanted.removed = append(wanted.removed, b)
		case len(wanted.added) < maxBindings && !slices.ContainsFunc(wanted.added, b.sameContact):
			wanted.added = append(wanted.added, b)
		}
	}
	return wanted, err
}

func (rec *Record) bind(wanted registration) (moves []Move) {
	for _, old := range rec.Bindings {
		// A URI alone may be another phone's behind another NAT, and a flow that is not pinned is a proxy's.
		b, ok := wanted.successor(old)
		if ok && (b.sameInstance(old) || b.CallID == old.CallID) && old.Pinned && b.Pinned && old.Flow != b.Flow {
			moves = append(moves, Move{From: old.Flow, To: b.Flow})
		}
	}
	rec.Bindings = slices.DeleteFunc(rec.Bindings, wanted.supersedes)
	for _, b := range slices.Backward(wanted.added) { // so that the first listed is the first tried
		rec.Bindings = append(rec.Bindings[max(0, len(rec.Bindings)-maxBindings+1):], b)
	}
	return moves
}

// registration is what one REGISTER asks for. It applies as a whole, so the order of its contacts removes nothing.
type registration struct{ added, removed []Binding }

// removes goes by the URI and never by the instance alone, which the device's contact on its new network has too.
// With a reg-id (RFC 5626) it also takes what the device registered before it came this way.
func (b Binding) removes(old Binding) bool {
	moved := b.Flow != old.Flow || !slices.Equal(b.Path, old.Path)
	return b.sameContact(old) || b.Params.Has("reg-id") && b.sameInstance(old) && moved
}

// supersedes reports whether an earlier binding goes.
func (r registration) supersedes(old Binding) bool {
	_, replaced := r.successor(old)
	return replaced || slices.ContainsFunc(r.removed, func(b Binding) bool { return b.removes(old) })
}

// successor returns the binding that the device of an earlier one has from now on.
func (r registration) successor(old Binding) (Binding, bool) {
	removed := slices.ContainsFunc(r.removed, old.sameContact)
	for _, b := range r.added {
		// A device without an instance is known by its Call-ID.
		if old.sameContact(b) || old.sameInstance(b) || removed && old.CallID == b.CallID {
			return b, true
		}
	}
	return Binding{}, false
}
