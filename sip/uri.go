package sip

import (
	"errors"
	"maps"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// URI is a URI as it was written, escapes included. It is text, so that it is
// small, comparable and relayed unchanged; its methods take it apart.
type URI string

// ParseURI checks a URI. Of schemes other than sip and sips it asks only that
// they can stand in a header.
func ParseURI(text string) (URI, error) {
	u := URI(strings.TrimSpace(text))
	scheme, rest, _ := strings.Cut(string(u), ":")
	switch {
	case !isToken(scheme) || rest == "":
		return "", errors.New("a URI needs a scheme, as in sip:user@host")
	case !uriCharacters.holds(rest) && strings.ContainsFunc(rest, func(r rune) bool { return r <= ' ' || r == 0x7f || strings.ContainsRune(`<>"`, r) }):
		return "", errors.New("a URI cannot hold spaces, quotes or angle brackets")
	case u.Scheme() == "tel" && u.User() == "":
		return "", errors.New("a tel URI needs a number")
	case u.IsSIP():
		if _, _, ok := splitHostPort(u.parts().hostPort); !ok {
			return "", errors.New("a SIP URI needs a valid host and port")
		}
	}
	return u, nil
}

type uriParts struct {
	scheme, user, hostPort string
	params                 Params
	headers                string
}

func (u URI) parts() (p uriParts) {
	scheme, rest, _ := strings.Cut(string(u), ":")
	p.scheme = strings.ToLower(scheme)
	if user, after, found := strings.Cut(rest, "@"); found && u.IsSIP() && !atIsInHeaders(user) {
		p.user, rest = user, after
	}
	rest, p.headers, _ = strings.Cut(rest, "?")
	if i := strings.IndexByte(rest, ';'); i >= 0 {
		rest, p.params = rest[:i], Params(rest[i:])
	}
	p.hostPort = rest
	return p
}

// atIsInHeaders tells "host?Replaces=id@x", which is untidy but common, from a
// user part that holds a question mark.
func atIsInHeaders(beforeAt string) bool {
	host, headers, found := strings.Cut(beforeAt, "?")
	if !found {
		return false
	}
	host, _, _ = strings.Cut(host, ";")
	_, _, isHost := splitHostPort(host)
	return isHost && strings.Contains(headers, "=")
}

func (p uriParts) join() URI {
	if p.user == "" {
		return URI(p.scheme + ":" + p.hostPort + string(p.params))
	}
	return URI(p.scheme + ":" + p.user + "@" + p.hostPort + string(p.params))
}

// Scheme returns the scheme in lower case.
func (u URI) Scheme() string {
	scheme, _, _ := strings.Cut(string(u), ":")
	return strings.ToLower(scheme)
}

// IsSIP reports whether the scheme is sip or sips.
func (u URI) IsSIP() bool {
	return strings.HasPrefix(string(u), "sip:") || u.Scheme() == "sip" || u.Scheme() == "sips"
}

// User returns the user part with its escapes decoded, or a tel URI's number
// without visual separators.
func (u URI) User() string {
	p := u.parts()
	if p.scheme == "tel" {
		return dialString(p.hostPort)
	}
	user, _, _ := strings.Cut(p.user, ":")
	if strings.EqualFold(p.params.Get("user"), "phone") {
		return dialString(user)
	}
	return unescape(user)
}

func dialString(number string) string {
	return strings.Map(func(r rune) rune {
		if strings.ContainsRune("-.()", r) {
			return -1
		}
		return r
	}, unescape(number))
}

// Host returns a SIP URI's host in lower case, without brackets.
func (u URI) Host() string {
	host, _ := u.hostPort()
	return host
}

// Port returns a SIP URI's port, or 0 if it names none.
func (u URI) Port() uint16 {
	_, port := u.hostPort()
	return port
}

// At returns a SIP URI with another host, and no port.
func (u URI) At(host string) URI {
	p := u.parts()
	if p.hostPort = host; strings.Contains(host, ":") {
		p.hostPort = "[" + host + "]"
	}
	return p.join()
}

func (u URI) hostPort() (host string, port uint16) {
	if u.IsSIP() {
		host, port, _ = splitHostPort(u.parts().hostPort)
	}
	return host, port
}

// Param returns a URI parameter, or failing that a URI header, with its escapes
// decoded. Senders put "method" and "session" in either place.
func (u URI) Param(name string) string {
	p := u.parts()
	value, found := lookup(string(p.params), ';', name)
	if !found {
		value, _ = lookup(p.headers, '&', name)
	}
	return unescape(value)
}

// Without returns the URI without its headers and without the named parameters.
func (u URI) Without(params ...string) URI {
	p := u.parts()
	p.params = p.params.Without(params...)
	return p.join()
}

// Equivalent compares two SIP URIs as RFC 3261 section 19.1.4 does, and others as text.
func (u URI) Equivalent(other URI) bool {
	if !u.IsSIP() {
		return u == other
	}
	a, b := u.parts(), other.parts()
	return a.scheme == b.scheme && unescapeUnreserved(a.user) == unescapeUnreserved(b.user) &&
		u.Host() == other.Host() && u.Port() == other.Port() && a.agreesWith(b) && b.agreesWith(a)
}

// agreesWith reports whether other matches each parameter and header of p, or lacks one that may be left out.
func (p uriParts) agreesWith(other uriParts) bool {
	theirs := fields(string(other.params), ';')
	for name, value := range fields(string(p.params), ';') {
		their, found := theirs[name]
		if found && !strings.EqualFold(value, their) || !found && slices.Contains([]string{"user", "ttl", "method", "maddr", "transport"}, name) {
			return false
		}
	}
	return maps.Equal(fields(p.headers, '&'), fields(other.headers, '&'))
}

// fields decodes a URI's parameters or headers, with their names in lower case.
func fields(list string, separator byte) map[string]string {
	values := map[string]string{}
	for field := range split(list, separator) {
		name, value, _ := strings.Cut(field, "=")
		values[strings.ToLower(unescape(name))] = unescape(value)
	}
	return values
}

var escaped = regexp.MustCompile(`%[[:xdigit:]]{2}`)

// unescapeUnreserved decodes only the escapes that mean the same as their character.
func unescapeUnreserved(s string) string {
	const reserved = ";/?:@&=+$,%"
	return escaped.ReplaceAllStringFunc(s, func(escape string) string {
		if character := unescape(escape); !strings.Contains(reserved, character) {
			return character
		}
		return strings.ToUpper(escape)
	})
}

// AOR returns the address of record: the same URI for every spelling of one
// user or group, with no port, password or parameter.
func (u URI) AOR() URI {
	p := u.parts()
	switch {
	case u.IsSIP():
		return NewURI(u.User(), u.Host())
	case p.scheme == "tel":
		aor := uriParts{scheme: "tel", hostPort: url.PathEscape(u.User())}
		if context := p.params.Get("phone-context"); context != "" { // a local number means nothing without it
			aor.params = aor.params.With("phone-context", strings.ToLower(context))
		}
		return aor.join()
	}
	return u
}

// NewURI returns the address of record of a user in a domain.
func NewURI(user, host string) URI {
	if user != "" && hostCharacters.holds(user) && hostCharacters.holds(host) { // nothing needs an escape or brackets
		return URI("sip:" + user + "@" + host)
	}
	return uriParts{scheme: "sip", user: userEscaper.Replace(url.PathEscape(user)), hostPort: "-"}.join().At(host)
}

// userEscaper escapes the two characters that a path may hold and a user part may not.
var userEscaper = strings.NewReplacer("@", "%40", ":", "%3A")

// unescape decodes percent escapes, and leaves a stray percent sign alone.
func unescape(s string) string {
	if strings.IndexByte(s, '%') < 0 {
		return s
	}
	if decoded, err := url.PathUnescape(s); err == nil {
		return decoded
	}
	return s
}

// splitHostPort returns the host in canonical form, and port 0 if there is none.
func splitHostPort(text string) (host string, port uint16, ok bool) {
	if i := strings.LastIndexByte(text, ':'); i > strings.LastIndexByte(text, ']') {
		number, err := strconv.ParseUint(text[i+1:], 10, 16)
		if err != nil {
			return "", 0, false
		}
		text, port = text[:i], uint16(number)
	}
	if inner, bracketed := strings.CutPrefix(text, "["); bracketed {
		inner, closed := strings.CutSuffix(inner, "]")
		addr, err := netip.ParseAddr(inner)
		return addr.String(), port, closed && err == nil && addr.Zone() == ""
	}
	host = strings.ToLower(strings.TrimSuffix(text, "."))
	emptyLabel := host == "" || host[0] == '.' || host[len(host)-1] == '.' || strings.Contains(host, "..")
	return host, port, !emptyLabel && hostCharacters.holds(host)
}
