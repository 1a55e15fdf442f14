package sip

import (
	"slices"
	"strings"
)

// Params is a list of parameters as it is written: ";name=value;flag".
type Params string

// parseParams tidies away the white space that may surround ";" and "=".
func parseParams(text string) Params {
	if isTidy(text) {
		return Params(text)
	}
	var tidy strings.Builder
	tidy.Grow(len(text) + 1)
	for part := range split(text, ';') {
		name, value, hasValue := strings.Cut(part, "=")
		tidy.WriteString(";" + strings.TrimSpace(name))
		if hasValue {
			tidy.WriteString("=" + strings.TrimSpace(value))
		}
	}
	return Params(tidy.String())
}

func isTidy(params string) bool {
	return params == "" || params[0] == ';' && params[len(params)-1] != ';' && !strings.Contains(params, ";;") && uriCharacters.holds(params)
}

// cutParams parts text at its first semicolon.
func cutParams(text string) (before string, params Params) {
	if i := strings.IndexByte(text, ';'); i >= 0 {
		return text[:i], parseParams(text[i:])
	}
	return text, ""
}

// Get returns a parameter's value without quotes. Names match in any letter case.
func (p Params) Get(name string) string {
	value, _ := lookup(string(p), ';', name)
	return value
}

// Has reports whether the parameter is there, with or without a value.
func (p Params) Has(name string) bool {
	_, found := lookup(string(p), ';', name)
	return found
}

// With sets a parameter to a token or number; an empty value makes a flag.
func (p Params) With(name, value string) Params {
	if value != "" {
		value = "=" + value
	}
	return Params(string(p.Without(name)) + ";" + name + value)
}

// Without removes parameters.
func (p Params) Without(names ...string) Params {
	if isTidy(string(p)) && !slices.ContainsFunc(names, p.Has) {
		return p
	}
	var kept strings.Builder
	kept.Grow(len(p))
parts:
	for part := range split(string(p), ';') {
		key, _, _ := strings.Cut(part, "=")
		for _, name := range names {
			if strings.EqualFold(unescape(key), name) {
				continue parts
			}
		}
		kept.WriteString(";" + part)
	}
	return Params(kept.String())
}

func lookup(list string, separator byte, name string) (value string, found bool) {
	for part := range split(list, separator) {
		if key, value, _ := strings.Cut(part, "="); strings.EqualFold(unescape(strings.TrimSpace(key)), name) {
			return unquote(strings.TrimSpace(value)), true
		}
	}
	return "", false
}
