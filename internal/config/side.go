package config

import (
	"net/netip"

	"github.com/pocedge/pocedge/sip"
)

// Public returns the address by which peers know a local one.
func (s *Side) Public(local netip.Addr) netip.Addr {
	if public, ok := s.Advertise[local]; ok {
		return public
	}
	return local
}

// IsSelf reports whether a URI's host is the address at which a request arrived.
func (s *Side) IsSelf(uri sip.URI, flow sip.Flow) bool {
	return uri.Host() == flow.Local.Addr().String() || uri.Host() == s.Public(flow.Local.Addr()).String()
}
