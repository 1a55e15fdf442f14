package sip

import (
	"errors"
	"strings"
)

// Address is the value of From, To, Contact and their like.
type Address struct {
	Name   string // the display name, without quotes or escapes
	URI    URI
	Params Params // the header's, not the URI's
}

// Anonymous stands for a caller who asked for privacy (RFC 3323).
var Anonymous = Address{Name: "Anonymous", URI: "sip:anonymous@anonymous.invalid"}

func parseAddress(text string) (a Address, err error) {
	var uri, params string
	if open := indexOutside(text, '<'); open >= 0 {
		var closed bool
		if uri, params, closed = strings.Cut(text[open+1:], ">"); !closed {
			return Address{}, errors.New("no closing angle bracket")
		}
		a.Name = displayName(strings.TrimSpace(text[:open]))
	} else {
		uri, params, _ = strings.Cut(text, ";")
	}
	a.Params = parseParams(params)
	a.URI, err = ParseURI(uri)
	return a, err
}

func displayName(text string) string {
	if strings.HasPrefix(text, `"`) {
		return unquote(text)
	}
	return strings.Join(strings.Fields(text), " ")
}

// Tag returns the tag of a From or To address.
func (a Address) Tag() string { return a.Params.Get("tag") }

// Bare returns the name and URI alone.
func (a Address) Bare() Address { return Address{Name: a.Name, URI: a.URI} }

func (a Address) String() string {
	if a.Name == "" {
		return "<" + string(a.URI) + ">" + string(a.Params)
	}
	return quote(a.Name) + " <" + string(a.URI) + ">" + string(a.Params)
}
