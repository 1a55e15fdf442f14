package controller

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"

	"github.com/pocedge/pocedge/internal/host/udp"
	"github.com/pocedge/pocedge/sip"
)

const (
	// A stream takes three ports out of a block of four: RTP on an even one, RTCP, and the floor.
	streamPorts, portBlock = 3, 4
	maxPortTries           = 100
	maxDatagram            = 4096
)

type socket struct {
	server *Controller
	conn   *net.UDPConn
	local  netip.AddrPort
}

// receiver takes a datagram on the loop, and may keep it.
type receiver func(kind Protocol, from netip.AddrPort, data []byte)

// openSockets opens a stream's ports, all or none, starting from a random block.
func (c *Controller) openSockets(addr netip.Addr, receive receiver) (sockets []*socket, err error) {
	lowest := int(c.config.FirstPort) + int(c.config.FirstPort)%2
	blocks := max(1, (int(c.config.LastPort)-lowest+1)/portBlock)
	start, tries := rand.N(blocks), 0
	for i := 0; i < blocks && tries < maxPortTries; i++ {
		port := uint16(lowest + (start+i)%blocks*portBlock)
		if _, ours := c.sockets[netip.AddrPortFrom(addr, port)]; ours {
			continue
		}
		tries++
		err = c.config.Within(func() (err error) {
			sockets, err = c.openBlock(addr, port)
			return err
		})
		if err == nil {
			for _, s := range sockets {
				go s.read(receive)
			}
			return sockets, nil
		}
	}
	c.config.Log.Warn("no media port is free", "last error", err)
	return nil, sip.Refuse(sip.StatusServiceUnavailable, "no media port is free")
}

func (c *Controller) openBlock(addr netip.Addr, port uint16) (sockets []*socket, err error) {
	for i := range uint16(streamPorts) {
		s := &socket{server: c, local: netip.AddrPortFrom(addr, port+i)}
		if s.conn, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(s.local)); err != nil {
			for _, opened := range sockets {
				opened.close()
			}
			return nil, err
		}
		sockets, c.sockets[s.local] = append(sockets, s), s
	}
	return sockets, nil
}

// read waits for the loop with each datagram, so that a flood fills the kernel's buffer and not ours.
func (s *socket) read(receive receiver) {
	buffer := make([]byte, maxDatagram+1)
	for {
		n, from, err := s.conn.ReadFromUDPAddrPort(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil || n > maxDatagram {
			s.server.drop(dropMalformed, 1)
			continue
		}
		data := bytes.Clone(buffer[:n])
		s.server.loop.Do(func() {
			if kind := classify(data); s.server.sockets[s.local] == s {
				s.server.tap(kind, s.local, from, false, data)
				receive(kind, from, data)
			}
		})
	}
}

func (s *socket) send(kind Protocol, data []byte, to netip.AddrPort) {
	if to.Addr().IsUnspecified() {
		return
	}
	s.server.tap(kind, s.local, to, true, data)
	if err := udp.SendOrDrop(s.conn, data, to); err != nil {
		s.server.drop(dropUnsent, 1)
	}
}

func (s *socket) close() {
	s.conn.Close()
	delete(s.server.sockets, s.local)
}
