package handset

import (
	"errors"
	"net"
	"net/netip"

	"github.com/pion/rtcp"
	"github.com/pion/rtp"

	"github.com/pocedge/pocedge/internal/host/udp"
	"github.com/pocedge/pocedge/tbcp"
)

// keepAliveType is an unassigned payload type, which RFC 6263 4.6 has receivers discard.
const keepAliveType = 20

// port is one of a session's three UDP sockets.
type port struct {
	conn  *net.UDPConn
	local netip.AddrPort
	tap   func(Datagram)
}

// bind opens a socket on the next of the configured ports, or else on any.
func bind[T any](h *Handset, open func(local netip.AddrPort) (T, error)) (T, error) {
	if port := h.config.Port; port != 0 {
		h.config.Port++
		if socket, err := open(netip.AddrPortFrom(h.config.Local, port)); err == nil {
			return socket, nil
		}
	}
	return open(netip.AddrPortFrom(h.config.Local, 0))
}

func (s *Session) openPorts() (err error) {
	if s.rtp, err = s.openPort(s.receiveSpeech); err != nil {
		return err
	}
	if s.rtcp, err = s.openPort(s.receiveFloor); err != nil { // a server may send floor messages as RTCP
		return err
	}
	s.floor, err = s.openPort(s.receiveFloor)
	return err
}

func (s *Session) closePorts() {
	for _, p := range []*port{s.rtp, s.rtcp, s.floor} {
		if p != nil {
			p.conn.Close()
		}
	}
}

func (s *Session) openPort(receive func([]byte)) (*port, error) {
	conn, err := bind(s.handset, func(local netip.AddrPort) (*net.UDPConn, error) {
		return net.ListenUDP("udp", net.UDPAddrFromAddrPort(local))
	})
	if err != nil {
		return nil, err
	}
	p := &port{conn: conn, local: addressOf(conn), tap: s.handset.config.Tap}
	go s.read(p, receive)
	return p, nil
}

// read waits for the loop after each datagram, so a flood fills the socket's buffer and not ours.
func (s *Session) read(p *port, receive func([]byte)) {
	buffer := make([]byte, 1<<14)
	for {
		n, from, err := p.conn.ReadFromUDPAddrPort(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			continue
		}
		d := Datagram{From: unmapped(from), To: p.local, Payload: buffer[:n], Lost: s.handset.config.Lose(buffer[:n])}
		s.handset.loop.Do(func() {
			p.tap(d) // on the loop, so that nothing which follows from the tap can overtake the datagram
			if source := d.From.Addr(); !d.Lost && (source == s.agreed.rtp.Addr() || source == s.agreed.floor.Addr()) {
				receive(d.Payload)
			}
		})
	}
}

func (p *port) send(payload []byte, to netip.AddrPort) {
	if to.Addr().IsUnspecified() { // on hold
		return
	}
	p.tap(Datagram{From: p.local, To: to, Payload: payload})
	_ = udp.SendOrDrop(p.conn, payload, to) // to the protocol, a failure is one more lost packet
}

// sendKeepAlives holds a NAT's bindings open for all four flows.
func (s *Session) sendKeepAlives() {
	h := s.handset
	if s.sender.burst == nil {
		// It takes no sequence number, or listeners would count it as lost.
		s.sendRTP(rtp.Header{PayloadType: keepAliveType, SequenceNumber: s.sender.sequence, Timestamp: s.sender.clock(s.now())}, nil)
	}
	s.floor.send(nil, s.agreed.floor)
	s.sendReport()
	s.after(&s.keepAlive, h.config.KeepAlive, func() {
		if h.agent.KeepAlive(h.flow); !h.agent.Connected(h.flow) {
			s.refresh() // connects again, and shows the edge the new way here
		}
		s.sendKeepAlives()
	})
}

func (s *Session) sendRTP(header rtp.Header, payload []byte) {
	header.Version, header.SSRC = 2, s.ssrc
	packet, _ := (&rtp.Packet{Header: header, Payload: payload}).Marshal() // fails only for extensions
	s.rtp.send(packet, s.agreed.rtp)
}

func (s *Session) sendReport() {
	var report rtcp.Packet = &rtcp.ReceiverReport{SSRC: s.ssrc}
	if out, now := &s.sender, s.now(); out.packets != out.reported {
		report = &rtcp.SenderReport{
			SSRC: s.ssrc, NTPTime: uint64(tbcp.NewTimestamp(now)), RTPTime: out.clock(now),
			PacketCount: out.packets, OctetCount: out.packets * packetSamples,
		}
		out.reported = out.packets
	}
	// The name is the dialog's random one, which RFC 7022 prefers to the user's.
	packet, _ := rtcp.Marshal([]rtcp.Packet{report, rtcp.NewCNAMESourceDescription(s.ssrc, s.dialog.Contact.User)})
	s.rtcp.send(packet, s.agreed.rtcp)
}
