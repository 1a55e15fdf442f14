package sip

import (
	"maps"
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

// usualHeaders spares a string for each name that most messages have.
var usualHeaders = func() map[string]HeaderName {
	names := map[string]HeaderName{}
	for _, name := range slices.AppendSeq([]HeaderName{
		"CSeq", "Max-Forwards", "Route", "Record-Route", "Allow", "Require", "Expires", "User-Agent", "Server", "P-Asserted-Identity",
	}, maps.Values(longNames)) {
		names[string(name)] = name
	}
	return names
}()

func readName(name []byte) HeaderName {
	if usual, ok := usualHeaders[string(name)]; ok {
		return usual
	}
	return longName(string(name))
}

func (n HeaderName) is(other HeaderName) bool {
	return len(n) == len(other) && (n == other || strings.EqualFold(string(n), string(other)))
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
	for _, header := range h {
		if !header.Name.is(name) {
			continue
		}
		for value := range split(header.Value, ',') {
			if strings.EqualFold(value, token) {
				return true
			}
		}
	}
	return false
}

// Token takes apart a header of the form "token;parameters", such as Event or
// Answer-Mode. The token is in lower case.
func (h Headers) Token(name HeaderName) (string, Params) {
	token, params := cutParams(h.Get(name))
	return strings.ToLower(strings.TrimSpace(token)), params
}

// Addresses returns every address in the lines of that name. The error is a Refusal.
func (h Headers) Addresses(name HeaderName) (addresses []Address, err error) {
	for _, header := range h {
		if !header.Name.is(name) {
			continue
		}
		for value := range split(header.Value, ',') {
			address, err := parseAddress(value)
			if err != nil {
				return nil, badInput(string(name), err)
			}
			addresses = append(addresses, address)
		}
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
