package e2e

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

// Floor messages are written out by hand, so that they owe nothing to our codec.
const (
	floorRequest    = "\x80\xcc\x00\x02\x11\x22\x33\x44PoC1"
	floorGranted    = "\x81\xcc\x00\x03\x55\x66\x77\x88PoC1\x65\x02\x00\x1e"
	floorTaken      = "\x82\xcc\x00\x07\x55\x66\x77\x88PoC1\xff\xff\xff\xff\x01\x07sip:b@c\x02\x03Bob\x00\x00"
	floorIdle       = "\x85\xcc\x00\x02\x55\x66\x77\x88PoC1"
	floorAck        = "\x87\xcc\x00\x03\x11\x22\x33\x44PoC1"
	connectAccepted = floorAck + "\x78\x00\x00\x00"
	connectBusy     = floorAck + "\x78\x01\x00\x00"
	disconnectAck   = floorAck + "\x58\x00\x00\x00"

	connect, disconnect = 0x8f, 0x8b // their first bytes
)

// stream is a socket that a scenario's SDP names, since SIPp cannot speak TBCP.
type stream struct {
	t       *testing.T
	conn    *net.UDPConn
	edge    netip.AddrPort
	arrived chan testenv.Datagram
}

// terminal is the user plane of a handset or a server.
type terminal struct {
	speech, floor *stream
	connectReply  atomic.Pointer[string] // nil for none
}

// terminal opens the ports that the site's scenarios name, or those an offset above.
func (l *lab) terminal(s *site, offset uint16) *terminal {
	port := map[string]uint16{"handset": 7000, "controller": 7100}[s.role] + offset
	term := &terminal{}
	term.connectReply.Store(new(connectAccepted))
	term.speech = l.stream(s, port, nil)
	term.floor = l.stream(s, port+4, func(message []byte) *string {
		switch {
		case bytes.HasPrefix(message, []byte{connect}):
			return term.connectReply.Load()
		case bytes.HasPrefix(message, []byte{disconnect}):
			return new(disconnectAck)
		}
		return nil
	})
	return term
}

func (l *lab) stream(s *site, port uint16, reply func([]byte) *string) *stream {
	local := netip.AddrPortFrom(s.address, port)
	st := &stream{t: l.t, conn: s.UDP(local.String()), arrived: make(chan testenv.Datagram, 4096)}
	go func() {
		buffer := make([]byte, 2048)
		for range cap(st.arrived) {
			n, from, err := st.conn.ReadFromUDPAddrPort(buffer)
			if err != nil {
				return
			}
			if reply != nil {
				if answer := reply(buffer[:n]); answer != nil {
					_, _ = st.conn.WriteToUDPAddrPort([]byte(*answer), from) // the edge repeats itself if this is lost
				}
			}
			st.arrived <- testenv.Datagram{At: time.Now(), From: from, To: local, Payload: slices.Clone(buffer[:n])}
		}
	}()
	return st
}

// aim points the terminal at the edge's nth description to a scenario.
func (term *terminal) aim(p *sipp, n int) {
	p.lab.t.Helper()
	term.speech.edge, term.floor.edge = p.edgeMedia(n)
}

func (s *stream) send(packets ...[]byte) {
	s.t.Helper()
	for _, packet := range packets {
		_, err := s.conn.WriteToUDPAddrPort(packet, s.edge)
		must(s.t, err)
	}
}

// next waits for a packet, which must come from the port that the edge named.
func (s *stream) next() testenv.Datagram {
	s.t.Helper()
	select {
	case d := <-s.arrived:
		if s.edge.IsValid() && d.From != s.edge {
			s.t.Fatalf("a packet came to %s from %s, not from %s", d.To, d.From, s.edge)
		}
		return d
	case <-time.After(testenv.Patience):
		s.t.Fatalf("nothing came to %s", s.conn.LocalAddr())
		return testenv.Datagram{}
	}
}

// nextFloor waits for a floor message with the given first byte, passing over
// only those that the edge may repeat.
func (s *stream) nextFloor(first byte) []byte {
	s.t.Helper()
	for {
		switch message := s.next().Payload; message[0] {
		case first:
			return message
		case connect, disconnect:
		default:
			s.t.Fatalf("got the floor message %x, want one that begins with %x", message, first)
		}
	}
}

// drain returns all that has arrived. A packet to itself marks the end.
func (s *stream) drain() (packets []testenv.Datagram) {
	s.t.Helper()
	self := s.local()
	_, err := s.conn.WriteToUDPAddrPort([]byte("end"), self)
	must(s.t, err)
	for anywhere := (stream{t: s.t, conn: s.conn, arrived: s.arrived}); ; {
		d := anywhere.next()
		if d.From == self {
			return packets
		}
		packets = append(packets, d)
	}
}

func (s *stream) expectNothing() {
	s.t.Helper()
	if packets := s.drain(); len(packets) > 0 {
		s.t.Fatalf("%d packets came to %s, the first %x", len(packets), s.conn.LocalAddr(), packets[0].Payload)
	}
}

// says checks that a floor message arrives unchanged.
func (term *terminal) says(message string, to *terminal) {
	term.floor.t.Helper()
	term.floor.send([]byte(message))
	if got := to.floor.nextFloor(message[0]); string(got) != message {
		term.floor.t.Fatalf("sent the floor message %x, got %x", message, got)
	}
}

// talks checks that RTP packets arrive unchanged. Each waits for the one
// before, so that a loaded machine overflows no buffer.
func (term *terminal) talks(packets [][]byte, to *terminal) (heard []testenv.Datagram) {
	term.speech.t.Helper()
	for _, packet := range packets {
		heard = append(heard, term.speech.passes(packet, to.speech))
	}
	return heard
}

// passes checks that a packet is the next to arrive, unchanged.
func (s *stream) passes(packet []byte, to *stream) testenv.Datagram {
	s.t.Helper()
	s.send(packet)
	got := to.next()
	if !bytes.Equal(got.Payload, packet) {
		s.t.Fatalf("sent %.16x, got %.16x", packet, got.Payload)
	}
	return got
}

func (s *stream) local() netip.AddrPort { return s.conn.LocalAddr().(*net.UDPAddr).AddrPort() }

// recording is the 236 packets of G.711 speech that SIPp ships.
func recording(t *testing.T) (packets [][]byte) {
	t.Helper()
	file, err := os.Open("/usr/share/sip-tester/g711a.pcap")
	if err != nil {
		testenv.Missing(t, "needs SIPp's sample speech: %v", err)
	}
	defer file.Close()
	reader, err := pcapgo.NewReader(file)
	must(t, err)
	for {
		frame, _, err := reader.ReadPacketData()
		if errors.Is(err, io.EOF) {
			break
		}
		must(t, err)
		packets = append(packets, udpOf(frame).Payload)
	}
	if len(packets) != 236 {
		t.Fatalf("the recording has %d packets", len(packets))
	}
	return packets
}

func udpOf(frame []byte) *layers.UDP {
	udp, _ := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default).Layer(layers.LayerTypeUDP).(*layers.UDP)
	return udp
}

// voice is a talker who says the recording over and over.
type voice struct {
	recording [][]byte
	ssrc      uint32
	sent      int
}

func newVoice(t *testing.T, ssrc uint32) *voice { return &voice{recording: recording(t), ssrc: ssrc} }

// next gives the talker's next packets. Their sequence numbers wrap early on.
func (v *voice) next(count int) (packets [][]byte) {
	for range count {
		packet := slices.Clone(v.recording[v.sent%len(v.recording)])
		binary.BigEndian.PutUint16(packet[2:], uint16(65500+v.sent))
		binary.BigEndian.PutUint32(packet[4:], uint32(240*v.sent))
		binary.BigEndian.PutUint32(packet[8:], v.ssrc)
		packets = append(packets, packet)
		v.sent++
	}
	return packets
}
