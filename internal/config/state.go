package config

import (
	"errors"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/pocedge/pocedge/sip"
)

// State is where sessions are kept across a restart: in Dir, in Redis or nowhere.
type State struct {
	Dir   string
	Redis Redis
}

// Redis is the server that the nodes of a cluster share.
type Redis struct {
	Addresses []string // HOST:PORT of the server, or with Master of the sentinels
	Master    string
	Database  int
	Username  string
	// The password files may be empty.
	PasswordFile, SentinelPasswordFile string

	Secure bool
	TLS    TLS
}

// Clustered reports whether the edge is a node of a cluster.
func (s State) Clustered() bool { return len(s.Redis.Addresses) > 0 }

// Node names a node of a cluster: it is where the others send it INVITEs.
func (c *Config) Node() sip.Endpoint { return c.Core.SIP[0] }

// Addresses lists the SIP and media addresses of both sides, each once.
func (c *Config) Addresses() (addresses []netip.Addr) {
	for _, side := range c.Sides() {
		for _, address := range append(side.SIPAddresses(), side.Media.Addresses...) {
			addresses = appendNew(addresses, address)
		}
	}
	return addresses
}

func (r *Redis) keys(path syntax[string]) []key {
	return []key{
		list("addresses", &r.Addresses, redisAddress).atLeastOne(),
		value("master", &r.Master, plainName),
		value("database", &r.Database, number(0, 65535)),
		value("username", &r.Username, plainName),
		value("password_file", &r.PasswordFile, path),
		value("sentinel_password_file", &r.SentinelPasswordFile, path),
		section("tls", append(r.TLS.keys(path), value("enabled", &r.Secure, boolean))...),
	}
}

var plainName = syntax[string]{"a name without spaces", func(text string) (string, error) {
	if strings.ContainsFunc(text, func(r rune) bool { return r <= ' ' }) {
		return "", errSyntax
	}
	return text, nil
}}

var dnsName = regexp.MustCompile(`^[\w.-]+$`)

var redisAddress = syntax[string]{"a host and port such as 198.51.100.20:6379", func(text string) (string, error) {
	if strings.Contains(text, "://") {
		return "", errors.New("is a URL; write HOST:PORT, and the rest as keys of state.redis")
	}
	host, portText, err := net.SplitHostPort(text)
	if err != nil {
		return "", errSyntax
	}
	port, err := strconv.ParseUint(portText, 10, 16)
	if _, notNumeric := netip.ParseAddr(host); err != nil || port == 0 || notNumeric != nil && !dnsName.MatchString(host) {
		return "", errSyntax
	}
	return net.JoinHostPort(strings.ToLower(host), strconv.Itoa(int(port))), nil
}}

var urlSecret = regexp.MustCompile(`://.*@`)

// withoutSecret keeps a password that was written into a URL out of error messages.
func withoutSecret(text string) string { return urlSecret.ReplaceAllString(text, "://…@") }

func (x crossChecker) state(c *Config) {
	const path = "state.redis"
	r := &c.State.Redis
	switch {
	case !c.State.Clustered():
		if r.Master+r.Username+r.PasswordFile+r.SentinelPasswordFile != "" || r.Secure || r.TLS != (TLS{}) || r.Database != 0 {
			x.conflict(path, path, "needs %s.addresses", path)
		}
		return
	case c.State.Dir != "":
		x.conflict("state.dir", path, "cannot stand beside %s; `pocedge migrate` moves its records there", path)
	case r.Master == "" && (len(r.Addresses) > 1 || r.SentinelPasswordFile != ""):
		x.conflict(path, path, "expected one address, or %s.master for the sentinels to name", path)
	case r.TLS != (TLS{}) && !r.Secure:
		x.conflict(path+".tls", path, "needs enabled: true")
	}
	x.tls(path, &Side{TLS: r.TLS})
	for name, side := range c.Sides() {
		if slices.ContainsFunc(side.SIP, func(l sip.Endpoint) bool { return l.Addr.Addr().IsUnspecified() || l.Addr.Port() == 0 }) {
			x.conflict(name+".sip", path, "with %s each listener needs its own address and port, since a standby takes over those very ones", path)
		} else if slices.ContainsFunc(side.Media.Addresses, netip.Addr.IsUnspecified) {
			x.conflict(name+".media.addresses", path, "with %s a wildcard will not do, since a standby takes over these very addresses", path)
		}
	}
}
