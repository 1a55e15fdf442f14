package sip

import (
	"fmt"
	"net/netip"
	"strings"
)

// Transport is a way to carry SIP.
type Transport string

// The transports.
const (
	UDP Transport = "udp"
	TCP Transport = "tcp"
	TLS Transport = "tls"
)

func (t Transport) viaName() string { return strings.ToUpper(string(t)) }

func (t Transport) defaultPort() uint16 {
	if t == TLS {
		return 5061
	}
	return 5060
}

// transport returns the transport that a URI asks for, or "" if it leaves the choice.
func (u URI) transport() Transport {
	if u.Scheme() == "sips" {
		return TLS
	}
	return Transport(strings.ToLower(u.Param("transport")))
}

// Endpoint is a place to listen.
type Endpoint struct {
	Transport Transport
	Addr      netip.AddrPort
}

// ParseEndpoint reads the form "udp://127.0.0.1:5060".
func ParseEndpoint(text string) (Endpoint, error) {
	scheme, rest, _ := strings.Cut(strings.TrimSpace(text), "://")
	transport := Transport(strings.ToLower(scheme))
	addr, err := netip.ParseAddrPort(rest)
	if err != nil || transport != UDP && transport != TCP && transport != TLS {
		return Endpoint{}, fmt.Errorf("%q is not udp://, tcp:// or tls:// with an IP address and port", text)
	}
	return Endpoint{transport, addr}, nil
}

func (e Endpoint) String() string { return string(e.Transport) + "://" + e.Addr.String() }

// Flow is the way between one of an agent's listeners and a peer.
type Flow struct {
	Transport     Transport
	Local, Remote netip.AddrPort
	// ServerName is the name that a TLS peer must prove, if not its address.
	ServerName string
}

// Valid reports whether f is not the zero Flow.
func (f Flow) Valid() bool { return f.Remote.IsValid() }

// key is the same for every Flow that one connection serves.
func (f Flow) key() Flow {
	f.ServerName = ""
	return f
}

func unmapped(addr netip.AddrPort) netip.AddrPort {
	return netip.AddrPortFrom(addr.Addr().Unmap(), addr.Port())
}
