package sip

import (
	"slices"
	"strings"
)

// HeaderName is a header's long name. Names match in any letter case.
type HeaderName string

// Header is one header line.
type Header struct {
	Name  HeaderName
	Value string
}

// Headers are header lines in their order. Received ones have their long names.
type Headers []Header

var longNames = map[string]HeaderName{
	"a": "Accept-Contact", "b": "Referred-By", "c": "Content-Type", "d": "Request-Disposition",
	"e": "Content-Encoding", "f": "From", "i": "Call-ID", "j": "Reject-Contact", "k": "Supported",
	"l": "Content-Length", "m": "Contact", "o": "Event", "r": "Refer-To", "s": "Subject", "t": "To",
	"u": "Allow-Events", "v": "Via", "x": "Session-Expires", "y": "Identity",
}

func longName(name string) HeaderName {
	if len(name) == 1 {
		if long, ok := longNames[strings.ToLower(name)]; ok {
			return long
		}
	}
	return HeaderName(name)
}

func (n HeaderName) is(other HeaderName) bool {
	return len(n) == len(other) && strings.EqualFold(string(n), string(other))
}

// Add appends a line.
func (h *Headers) Add(name HeaderName, value string) { *h = append(*h, Header{name, value}) }

// Get returns the first line of that name, or "".
func (h Headers) Get(name HeaderName) string {
	for _, header := range h {
		if header.Name.is(name) {
			return header.Value
		}
	}
	return ""
}

// Only returns the lines that have one of the names.
func (h Headers) Only(names ...HeaderName) (only Headers) {
	for _, header := range h {
		if slices.ContainsFunc(names, header.Name.is) {
			only = append(only, header)
		}
	}
	return only
}

func (h Headers) except(names ...HeaderName) Headers {
	return slices.DeleteFunc(slices.Clone(h), func(header Header) bool { return slices.ContainsFunc(names, header.Name.is) })
}

// List returns the comma-separated values of every line of that name.
func (h Headers) List(name HeaderName) (values []string) {
	for _, header := range h {
		if header.Name.is(name) {
			values = slices.AppendSeq(values, split(header.Value, ','))
		}
	}
	return values
}

// Lists reports whether a header such as Supported or Allow names token.
func (h Headers) Lists(name HeaderName, token string) bool {
	return slices.ContainsFunc(h.List(name), func(value string) bool { return strings.EqualFold(value, token) })
}

// Token takes apart a header of the form "token;parameters", such as Event or
// Answer-Mode. The token is in lower case.
func (h Headers) Token(name HeaderName) (string, Params) {
	token, params, _ := strings.Cut(h.Get(name), ";")
	return strings.ToLower(strings.TrimSpace(token)), parseParams(params)
}

// Addresses returns every address in the lines of that name. The error is a Refusal.
func (h Headers) Addresses(name HeaderName) (addresses []Address, err error) {
	for _, value := range h.List(name) {
		address, err := parseAddress(value)
		if err != nil {
			return nil, badInput(string(name), err)
		}
		addresses = append(addresses, address)
	}
	return addresses, nil
}

// Address returns the first address of that name, if there is a valid one.
func (h Headers) Address(name HeaderName) (Address, bool) {
	addresses, _ := h.Addresses(name)
	if len(addresses) == 0 {
		return Address{}, false
	}
	return addresses[0], true
}
