package crowd

import (
	"bytes"
	"errors"
	"net"
	"net/netip"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"
)

// socket sends from, and tells apart, the addresses of a wildcard.
type socket struct {
	*net.UDPConn
	local netip.AddrPort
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
	if err = widenBuffer(conn); err == nil && address.Addr().IsUnspecified() {
		err = ipv4.NewPacketConn(conn).SetControlMessage(ipv4.FlagDst, true)
	}
	if err != nil {
		return socket{}, errors.Join(err, conn.Close())
	}
	return socket{conn, netip.AddrPortFrom(address.Addr(), conn.LocalAddr().(*net.UDPAddr).AddrPort().Port())}, nil
}

// widenBuffer makes room for a message from each member of a large group. Without privilege, net.core.rmem_max caps it.
func widenBuffer(conn *net.UDPConn) error {
	const size = 64 << 20
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	if raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, size) }) != nil || err != nil {
		return conn.SetReadBuffer(size)
	}
	return nil
}

func (s socket) serve(take func(data []byte, local netip.Addr, peer netip.AddrPort)) {
	data, control := make([]byte, 1<<16), ipv4.NewControlMessage(ipv4.FlagDst)
	for {
		size, controlSize, _, peer, err := s.ReadMsgUDPAddrPort(data, control)
		if err != nil {
			return
		}
		var arrival ipv4.ControlMessage
		local := s.local.Addr()
		if controlSize > 0 && arrival.Parse(control[:controlSize]) == nil {
			local, _ = netip.AddrFromSlice(arrival.Dst.To4())
		}
		take(bytes.Clone(data[:size]), local, peer)
	}
}

func (s socket) send(data []byte, from netip.Addr, to netip.AddrPort) error {
	var control []byte
	if s.local.Addr().IsUnspecified() {
		control = unix.PktInfo4(&unix.Inet4Pktinfo{Spec_dst: from.As4()})
	}
	_, _, err := s.WriteMsgUDPAddrPort(data, control, to)
	return err
}
