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
	var uri string
	if open := indexOutside(text, '<'); open >= 0 {
		inside, params, closed := strings.Cut(text[open+1:], ">")
		if !closed {
			return Address{}, errors.New("no closing angle bracket")
		}
		uri, a.Name, a.Params = inside, displayName(strings.TrimSpace(text[:open])), parseParams(params)
	} else {
		uri, a.Params = cutParams(text)
	}
	a.URI, err = ParseURI(uri)
	return a, err
}

func displayName(text string) string {
	if text == "" || text[0] == '"' {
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
