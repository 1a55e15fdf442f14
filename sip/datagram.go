package sip

import (
	"bytes"
	"context"
	"errors"
	"net"
	"net/netip"
	"syscall"

	"github.com/pocedge/pocedge/internal/host/udp"
)

// receiveBuffer lets a socket ride out a burst. The kernel caps it at rmem_max.
const receiveBuffer = 4 << 20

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
	return func() { a.readDatagrams(conn, local) }, conn.SetReadBuffer(receiveBuffer)
}

func (a *Agent) readDatagrams(conn *net.UDPConn, local netip.AddrPort) {
	buffer := make([]byte, maxMessageSize)
	for {
		n, remote, err := conn.ReadFromUDPAddrPort(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil || len(bytes.Trim(buffer[:n], "\r\n\x00 ")) == 0 { // a keep-alive
			continue
		}
		flow := Flow{Transport: UDP, Local: local, Remote: unmapped(remote)}
		a.tap(flow, false, buffer[:n])
		if p, err := parseDatagram(buffer[:n]); err == nil {
			a.received(p, flow)
		} else {
			a.drop(DropMalformed)
		}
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
