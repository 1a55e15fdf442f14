package config

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"

	"github.com/pocedge/pocedge/sip"
)

// HostAddresses lists the addresses that a wildcard stands for: those of the
// devices that are up, without link-local ones, and loopback last.
func HostAddresses() ([]netip.Addr, error) {
	devices, err := net.Interfaces()
	if err != nil {
		return nil, fmt.Errorf("list the host's devices: %w", err)
	}
	var outer, loopback []netip.Addr
	for _, device := range devices {
		if device.Flags&net.FlagUp == 0 {
			continue
		}
		networks, err := device.Addrs()
		if err != nil {
			return nil, fmt.Errorf("list the addresses of %s: %w", device.Name, err)
		}
		for _, network := range networks {
			prefix, _ := netip.ParsePrefix(network.String()) // the zero value is neither kind
			if address := prefix.Addr(); address.IsGlobalUnicast() {
				outer = appendNew(outer, address)
			} else if address.IsLoopback() {
				loopback = appendNew(loopback, address)
			}
		}
	}
	return append(outer, loopback...), nil
}

// Expand returns the configuration with each wildcard among the SIP and media
// addresses replaced by the host's addresses of its family. SIP and SDP have to
// name the very address that a socket has.
func (c Config) Expand(host []netip.Addr) (Config, error) {
	for name, side := range c.Sides() {
		var listeners []sip.Endpoint
		for _, l := range side.SIP {
			for _, address := range expand(l.Addr.Addr(), host) {
				listeners = appendNew(listeners, sip.Endpoint{Transport: l.Transport, Addr: netip.AddrPortFrom(address, l.Addr.Port())})
			}
		}
		var media []netip.Addr
		for _, written := range side.Media.Addresses {
			for _, address := range expand(written, host) {
				media = appendNew(media, address)
			}
		}
		if len(listeners) == 0 || len(media) == 0 {
			return Config{}, fmt.Errorf("%s: the host has no address of the family that the wildcard asks for", name)
		}
		side.SIP, side.Media.Addresses = listeners, media
	}
	return c, nil
}

func expand(address netip.Addr, host []netip.Addr) []netip.Addr {
	if !address.IsUnspecified() {
		return []netip.Addr{address}
	}
	return slices.DeleteFunc(slices.Clone(host), func(own netip.Addr) bool { return !covers(address, own) })
}

// Load reads the files into settings for both accepting and dialling. Servers
// are verified against CA, or against the system's roots if there is none.
func (t TLS) Load() (*tls.Config, error) {
	settings := &tls.Config{MinVersion: tls.VersionTLS12}
	if t.Certificate != "" {
		pair, err := tls.LoadX509KeyPair(t.Certificate, t.Key)
		if err != nil {
			return nil, fmt.Errorf("certificate %s with key %s: %w", t.Certificate, t.Key, err)
		}
		settings.Certificates = []tls.Certificate{pair}
	}
	if t.CA != "" {
		pem, err := os.ReadFile(t.CA)
		if err != nil {
			return nil, fmt.Errorf("ca: %w", err)
		}
		settings.RootCAs = x509.NewCertPool()
		if !settings.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("ca: %s holds no certificate in PEM form", t.CA)
		}
	}
	return settings, nil
}
