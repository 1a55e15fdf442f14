package config

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"

	"github.com/pocedge/pocedge/sip"
)

// parseAddress reads an IP address, with or without brackets.
func parseAddress(text string) (netip.Addr, error) {
	if strings.EqualFold(text, "localhost") {
		text = "127.0.0.1"
	}
	if inner, bracketed := strings.CutPrefix(text, "["); bracketed {
		text = strings.TrimSuffix(inner, "]")
	}
	address, err := netip.ParseAddr(text)
	if err != nil || address.Zone() != "" {
		return netip.Addr{}, errSyntax
	}
	return address.Unmap(), nil
}

// localAddress is one to bind: the host's own, or a wildcard.
var localAddress = syntax[netip.Addr]{"an IP address", func(text string) (netip.Addr, error) {
	address, err := parseAddress(text)
	if address.IsMulticast() || address.IsLinkLocalUnicast() {
		return address, errors.New("is a multicast or link-local address, which SIP and SDP cannot name")
	}
	return address, err
}}

var hostAddress = syntax[netip.Addr]{"an IP address", func(text string) (netip.Addr, error) {
	address, err := localAddress.parse(text)
	if address.IsUnspecified() {
		return address, errors.New("is a wildcard; expected one address")
	}
	return address, err
}}

var network = syntax[netip.Prefix]{"an IP address or a network such as 192.0.2.0/24", func(text string) (netip.Prefix, error) {
	if address, err := parseAddress(text); err == nil {
		if address.IsUnspecified() {
			return netip.Prefix{}, fmt.Errorf("matches nobody; write %s/0 for everybody", address)
		}
		return netip.PrefixFrom(address, address.BitLen()), nil
	}
	prefix, err := netip.ParsePrefix(strings.ReplaceAll(text, " ", ""))
	if err != nil || prefix.Addr().Is4In6() {
		return prefix, errSyntax
	}
	if prefix != prefix.Masked() {
		return prefix, fmt.Errorf("is ambiguous; write %s for the network or %s for the host", prefix.Masked(), prefix.Addr())
	}
	return prefix, nil
}}

// parseSocket reads ADDRESS:PORT, or ADDRESS alone for the usual port.
func parseSocket(text string, usual uint16) (netip.AddrPort, error) {
	if strings.Count(text, ":") > 1 && !strings.HasPrefix(text, "[") {
		return netip.AddrPort{}, errors.New("is ambiguous; put an IPv6 address in brackets, as in [2001:db8::1]:5060")
	}
	host, portText, err := net.SplitHostPort(text)
	if err != nil {
		host, portText = text, strconv.Itoa(int(usual))
	} else if host == "" {
		host = "0.0.0.0"
	}
	port, err := strconv.ParseUint(portText, 10, 16)
	if err != nil {
		return netip.AddrPort{}, errSyntax
	}
	address, err := localAddress.parse(host)
	return netip.AddrPortFrom(address, uint16(port)), err
}

var adminAddress = syntax[netip.AddrPort]{"an IP address and port such as 127.0.0.1:9360", func(text string) (netip.AddrPort, error) {
	return parseSocket(text, omitted().Admin.Listen.Port())
}}

var listener = syntax[sip.Endpoint]{"udp://, tcp:// or tls:// with an IP address and port", func(text string) (sip.Endpoint, error) {
	scheme, socket, _ := strings.Cut(text, "://")
	transport, err := transportName.parse(scheme)
	if err != nil {
		return sip.Endpoint{}, err
	}
	address, err := parseSocket(strings.TrimSuffix(socket, "/"), usualPort(transport))
	return sip.Endpoint{Transport: transport, Addr: address}, err
}}

var transportName = oneOf(sip.UDP, sip.TCP, sip.TLS)

func usualPort(t sip.Transport) uint16 {
	if t == sip.TLS {
		return 5061
	}
	return 5060
}

var collectorAddress = syntax[netip.AddrPort]{"an IP address and a UDP port, such as 192.0.2.9:9060", func(text string) (netip.AddrPort, error) {
	return parseSocket(strings.TrimPrefix(text, "udp://"), 9060)
}}
