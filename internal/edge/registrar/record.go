// Package registrar keeps where a user's devices can be reached (REGISTER) and
// the settings that they have published (PUBLISH).
//
// It does no I/O: a request and the time go in, and a response comes out.
package registrar

import (
	"slices"
	"strconv"
	"time"
)

const (
	maxExpiry   = time.Hour // of a binding or a publication, and the default
	maxBindings = 8         // the oldest gives way
)

// Record is one user's bindings and publications. The zero value has none.
// Its JSON is part of the stored format.
type Record struct {
	Bindings    []Binding   // oldest first
	Publication Publication // the one that holds
	// EarlierPublications are other devices', oldest first. The last holds again when Publication ends.
	EarlierPublications []Publication `json:",omitempty"`
}

// Expire drops what has run out. Call it at the Deadline.
func (rec *Record) Expire(now time.Time) {
	rec.Bindings = slices.DeleteFunc(rec.Bindings, func(b Binding) bool { return !b.Expires.After(now) })
	rec.keepPublications(rec.publications(), now)
}

// Deadline returns when the next binding or publication runs out, or zero if there is none.
func (rec *Record) Deadline() time.Time {
	var expiries []time.Time
	for _, b := range rec.Bindings {
		expiries = append(expiries, b.Expires)
	}
	for _, p := range rec.publications() {
		expiries = append(expiries, p.Expires)
	}
	if len(expiries) == 0 {
		return time.Time{}
	}
	return slices.MinFunc(expiries, time.Time.Compare)
}

// expiry reads a requested lifetime. One that is missing or malformed is the
// default (RFC 3261 20.19).
func expiry(text string) time.Duration {
	count, err := strconv.ParseUint(text, 10, 32)
	if err != nil {
		return maxExpiry
	}
	return min(time.Duration(count)*time.Second, maxExpiry)
}

func seconds(d time.Duration) string { return strconv.Itoa(int(d.Round(time.Second) / time.Second)) }
