package config

import (
	"errors"
	"net/netip"
	"regexp"
	"strconv"
	"strings"

	"github.com/pocedge/pocedge/sip"
)

const hostName = `[a-z0-9_](?:[a-z0-9_-]*[a-z0-9])?(?:\.[a-z0-9_](?:[a-z0-9_-]*[a-z0-9])?)*`

// A SIP library's parser takes nearly any text; a setting should be refused at once.
var (
	sipPattern = regexp.MustCompile(`(?i)^(sips?):(?:[\w.!~*'()&=+$,;?/%-]+@)?(` + hostName + `\.?|\[[0-9a-f:.]+\])(?::(\d+))?((?:;[\w.!~*'()\[\]/:&+$%=-]+)*)$`)
	telPattern = regexp.MustCompile(`(?i)^tel:\+?[0-9a-f*#().-]+(?:;[\w.+=%-]+)*$`)
	anyDomain  = regexp.MustCompile(`^(?:\*|(?:\*\.)?` + hostName + `|\[[0-9a-f:.]+\])$`)
)

// writtenHost is a SIP URI's host in lower case, with its brackets if it is an IPv6 address.
func writtenHost(u sip.URI) string {
	parts, _ := splitURI(u)
	return parts.host
}

type uriParts struct {
	host      string
	port      uint16
	transport sip.Transport
}

// split takes a SIP URI apart, filling in the usual transport and port.
func splitURI(u sip.URI) (uriParts, error) {
	match := sipPattern.FindStringSubmatch(strings.ToLower(string(u)))
	if match == nil {
		return uriParts{}, errSyntax
	}
	parts := uriParts{host: match[2], transport: sip.UDP}
	if _, err := parseAddress(parts.host); err != nil && (parts.host[0] == '[' || strings.Trim(parts.host, "0123456789.") == "") {
		return uriParts{}, errors.New("has a malformed IP address")
	}
	for parameter := range strings.SplitSeq(match[4], ";") {
		if name, found := strings.CutPrefix(parameter, "transport="); found {
			parts.transport = sip.Transport(name)
		}
	}
	if match[1] == "sips" {
		parts.transport = sip.TLS
	}
	parts.port = usualPort(parts.transport)
	if match[3] != "" {
		port, err := strconv.ParseUint(match[3], 10, 16)
		if err != nil || port == 0 {
			return uriParts{}, errors.New("has a port outside 1 to 65535")
		}
		parts.port = uint16(port)
	}
	return parts, nil
}

// destination is the socket that a URI names, if it does so by IP address.
func endpointOf(u sip.URI) (sip.Endpoint, bool) {
	parts, _ := splitURI(u)
	address, err := parseAddress(parts.host)
	return sip.Endpoint{Transport: parts.transport, Addr: netip.AddrPortFrom(address, parts.port)}, err == nil
}

func tidyURI(text string) sip.URI {
	if inner, bracketed := strings.CutPrefix(text, "<"); bracketed {
		text = strings.TrimSuffix(inner, ">")
	}
	scheme, rest, _ := strings.Cut(text, ":")
	return sip.URI(strings.ToLower(scheme) + ":" + rest)
}

var sipURI = syntax[sip.URI]{"a SIP URI such as sip:name@poc.example", func(text string) (sip.URI, error) {
	uri := tidyURI(text)
	_, err := splitURI(uri)
	return uri, err
}}

var serverURI = syntax[sip.URI]{"a SIP URI such as sip:192.0.2.1:5060;transport=tcp", func(text string) (sip.URI, error) {
	uri := tidyURI(text)
	parts, err := splitURI(uri)
	if err != nil {
		return "", err
	}
	if _, err := transportName.parse(string(parts.transport)); err != nil {
		return "", errors.New("has an unknown transport; expected " + transportName.expected)
	}
	return uri, nil
}}

var callerURI = syntax[sip.URI]{"a sip: or tel: URI", func(text string) (sip.URI, error) {
	if uri := tidyURI(text); telPattern.MatchString(string(uri)) {
		return uri, nil
	}
	return sipURI.parse(text)
}}

var domainPattern = syntax[string]{`"*", a domain name or "*.name"`, func(text string) (string, error) {
	domain := strings.TrimSuffix(strings.ToLower(text), ".")
	if !anyDomain.MatchString(domain) {
		return "", errSyntax
	}
	return domain, nil
}}
