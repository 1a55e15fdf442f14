package crowd

import (
	"errors"
	"net"
	"net/netip"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"
)

// socket sends from, and tells apart, the addresses of a wildcard.
type socket struct {
	transport
	local netip.AddrPort
}

type transport interface {
	// serve lends take each datagram, until the socket is closed.
	serve(take func(data []byte, local netip.Addr, peer netip.AddrPort))
	send(data []byte, from netip.Addr, to netip.AddrPort) error
	Close() error
}

// promptSocket hands each datagram over as it comes.
type promptSocket struct {
	*net.UDPConn
	address netip.Addr
}

func listen(address netip.AddrPort) (socket, error) {
	network := "udp6"
	if address.Addr().Is4() {
		network = "udp4"
	}
	conn, err := net.ListenUDP(network, net.UDPAddrFromAddrPort(address))
	if err != nil {
		return socket{}, err
	}
	if err = conn.SetReadBuffer(1 << 22); err == nil && address.Addr().IsUnspecified() {
		err = ipv4.NewPacketConn(conn).SetControlMessage(ipv4.FlagDst, true)
	}
	if err != nil {
		return socket{}, errors.Join(err, conn.Close())
	}
	return socket{promptSocket{conn, address.Addr()}, netip.AddrPortFrom(address.Addr(), conn.LocalAddr().(*net.UDPAddr).AddrPort().Port())}, nil
}

func (s promptSocket) serve(take func(data []byte, local netip.Addr, peer netip.AddrPort)) {
	data, control := make([]byte, 1<<16), ipv4.NewControlMessage(ipv4.FlagDst)
	for {
		size, controlSize, _, peer, err := s.ReadMsgUDPAddrPort(data, control)
		if err != nil {
			return
		}
		var arrival ipv4.ControlMessage
		local := s.address
		if controlSize > 0 && arrival.Parse(control[:controlSize]) == nil {
			local, _ = netip.AddrFromSlice(arrival.Dst.To4())
		}
		take(data[:size], local, peer)
	}
}

func (s promptSocket) send(data []byte, from netip.Addr, to netip.AddrPort) error {
	var control []byte
	if s.address.IsUnspecified() {
		control = unix.PktInfo4(&unix.Inet4Pktinfo{Spec_dst: from.As4()})
	}
	_, _, err := s.WriteMsgUDPAddrPort(data, control, to)
	return err
}
