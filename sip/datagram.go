package sip

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"syscall"

	"github.com/pocedge/pocedge/internal/host/udp"
)

// receiveBuffer holds a burst of 10,000 INVITEs, since the kernel doubles it and counts about 2.3 KB for each.
const receiveBuffer = 16 << 20

func (a *Agent) listenDatagrams(addr netip.AddrPort) (serve func(), err error) {
	config := net.ListenConfig{Control: a.mark}
	packetConn, err := config.ListenPacket(context.Background(), "udp", addr.String())
	if err != nil {
		return nil, err
	}
	conn := packetConn.(*net.UDPConn)
	local := unmapped(conn.LocalAddr().(*net.UDPAddr).AddrPort())
	a.sockets[local], _ = conn.SyscallConn() // fails only for a nil connection
	a.listeners = append(a.listeners, conn)
	a.endpoints = append(a.endpoints, Endpoint{UDP, local})
	in := &inbox{agent: a, socket: a.sockets[local], local: local}
	return in.serve, in.socket.Control(func(fd uintptr) { in.cramped = !udp.GrowReceiveBuffer(int(fd), receiveBuffer) })
}

func (a *Agent) takeDatagram(d datagram, local netip.AddrPort) {
	flow := Flow{Transport: UDP, Local: local, Remote: d.from}
	a.tap(flow, false, d.data)
	if p, err := parseDatagram(d.data); err != nil {
		a.drop(DropMalformed)
	} else if a.sound(p, flow) {
		p.arrived = d.arrived
		a.take(p)
	}
}

// writeDatagram never waits.
func (a *Agent) writeDatagram(flow Flow, data []byte) (err error) {
	socket, ok := a.sockets[flow.Local]
	if !ok {
		return errNotConnected
	}
	if closed := socket.Control(func(fd uintptr) { err = udp.Send(int(fd), data, flow.Remote) }); closed != nil {
		return closed
	}
	return err
}

// mark sets the DSCP of a new socket.
func (a *Agent) mark(network, _ string, raw syscall.RawConn) error {
	level, option := syscall.IPPROTO_IP, syscall.IP_TOS
	if network == "udp6" || network == "tcp6" {
		level, option = syscall.IPPROTO_IPV6, syscall.IPV6_TCLASS
	}
	var optionErr error
	err := raw.Control(func(fd uintptr) {
		optionErr = syscall.SetsockoptInt(int(fd), level, option, int(a.config.DSCP)<<2)
	})
	return errors.Join(err, optionErr)
}
