package proxy

import (
	"bytes"
	"errors"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pion/rtp"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/tbcp"
)

const (
	speechLine, floorLine = 0, 1

	handsetType, serverType = 97, 106
	handsetSSRC, serverSSRC = 0xa11ce, 0x5e77e7

	mediaDSCP, floorDSCP = 46, 34
)

// rig is a relay, and a way to open sockets on the networks of its two sides.
type rig struct {
	*Relay
	t      *testing.T
	inEdge func(func() error) error
	listen func(Side) *net.UDPConn
	aged   atomic.Int64 // the latches' clock, in seconds
}

// loopbackConfig takes an address of its own, so that no port of it is busy.
func loopbackConfig() Config {
	own := []netip.Addr{netip.AddrFrom4([4]byte{127, byte(64 + rand.IntN(64)), byte(rand.IntN(256)), 1})}
	return Config{
		Access:    SideConfig{Addresses: own, Ports: PortRange{10000, 19999}},
		Core:      SideConfig{Addresses: own, Ports: PortRange{20000, 29999}},
		MediaDSCP: mediaDSCP, FloorDSCP: floorDSCP, Logger: slog.New(slog.DiscardHandler),
	}
}

func onLoopback(t *testing.T) *rig { return onLoopbackWith(t, loopbackConfig()) }

func onLoopbackWith(t *testing.T, config Config) *rig {
	r := &rig{t: t, inEdge: func(f func() error) error { return f() }}
	r.listen = func(Side) *net.UDPConn { return listenOn(t, "127.0.0.1").UDPConn }
	r.start(config)
	return r
}

// start also checks, at the end of every test, that closing leaves nothing behind.
func (r *rig) start(config Config) {
	config.LatchClock = func() time.Time { return time.Unix(r.aged.Load(), 0) }
	must(r.t, r.inEdge(func() (err error) { r.Relay, err = New(config); return err }))
	r.t.Cleanup(func() {
		must(r.t, r.Close())
		stats := r.Stats()
		if stats.Sockets != 0 || stats.Legs != 0 || stats.KernelFlows+stats.UserFlows != 0 {
			r.t.Errorf("left open: %d sockets, %d legs, %d flows", stats.Sockets, stats.Legs, stats.KernelFlows)
		}
		if r.t.Failed() {
			r.t.Logf("%+v", stats)
		}
	})
}

func (r *rig) open(config LegConfig) (leg *Leg) {
	r.t.Helper()
	must(r.t, r.inEdge(func() (err error) { leg, err = r.OpenLeg(config); return err }))
	return leg
}

func (r *rig) awaitDrops(reason string, want uint64) {
	r.t.Helper()
	testenv.Eventually(r.t, "drops for "+reason, func() bool { return r.Stats().Drops[reason] >= want })
	r.settle()
	if got := r.Stats().Drops[reason]; got != want {
		r.t.Fatalf("%d drops for %s, want %d", got, reason, want)
	}
}

// settle does for every bridge what the goroutine that counted a packet is about to: follow a moved latch.
func (r *rig) settle() {
	r.mu.Lock()
	bridges := maps.Clone(r.bridges)
	r.mu.Unlock()
	for b := range bridges {
		b.legs[Access].refreshBridge()
	}
}

// port is one socket of a peer, and the edge's port that it talks to.
type port struct {
	*net.UDPConn
	t    *testing.T
	edge netip.AddrPort
}

func listenOn(t *testing.T, address string) *port {
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(netip.MustParseAddr(address), 0)))
	must(t, err)
	t.Cleanup(func() { conn.Close() })
	return &port{UDPConn: conn, t: t}
}

// beside returns another socket that talks to the same port of the edge as p.
func (p *port) beside(conn *net.UDPConn) *port { return &port{conn, p.t, p.edge} }

func (p *port) addr() netip.AddrPort { return p.LocalAddr().(*net.UDPAddr).AddrPort() }

func (p *port) send(packets ...[]byte) {
	p.t.Helper()
	for _, data := range packets {
		_, err := p.WriteToUDPAddrPort(data, p.edge)
		must(p.t, err)
	}
}

func (p *port) receive() []byte {
	p.t.Helper()
	must(p.t, p.SetReadDeadline(time.Now().Add(testenv.Patience)))
	data := make([]byte, maxDatagram)
	n, from, err := p.ReadFromUDPAddrPort(data)
	must(p.t, err)
	if from != p.edge {
		p.t.Fatalf("a packet came from %v, not from the advertised %v", from, p.edge)
	}
	return data[:n]
}

func (p *port) expect(packets ...[]byte) {
	p.t.Helper()
	for i, want := range packets {
		if got := p.receive(); !bytes.Equal(got, want) {
			p.t.Fatalf("packet %d:\n got %x\nwant %x", i, got, want)
		}
	}
}

// expectNothing is for use after an event that would have come later than the packet.
func (p *port) expectNothing() {
	p.t.Helper()
	must(p.t, p.SetReadDeadline(time.Now().Add(5*time.Millisecond)))
	data := make([]byte, maxDatagram)
	if n, err := p.Read(data); err == nil {
		p.t.Fatalf("%v got %x", p.addr(), data[:n])
	}
}

// peer is a handset or a server with speech and a floor, and the observer of its leg.
type peer struct {
	rtp, rtcp, floor *port
	leg              *Leg
	floorEvents      chan FloorEvent
	speech           chan struct{}
	latches          atomic.Int32
}

func (p *peer) Floor(e FloorEvent) { p.floorEvents <- e }
func (p *peer) Latched()           { p.latches.Add(1) }
func (p *peer) Speech()            { p.speech <- struct{}{} }

func (r *rig) newPeer(side Side) *peer {
	socket := func() *port { return &port{UDPConn: r.listen(side), t: r.t} }
	return &peer{rtp: socket(), rtcp: socket(), floor: socket(), floorEvents: make(chan FloorEvent, 100), speech: make(chan struct{}, 100)}
}

func (p *peer) lines() []Line {
	return []Line{{Kind: RTP, Peer: p.rtp.addr(), RTCP: p.rtcp.addr()}, {Kind: Floor, Peer: p.floor.addr()}}
}

func (r *rig) attach(p *peer, config LegConfig) *peer {
	r.t.Helper()
	config.Observer = p
	p.use(r.open(config), speechLine, floorLine)
	return p
}

func (p *peer) use(leg *Leg, speech, floor int) {
	p.leg = leg
	p.rtp.edge = netip.AddrPortFrom(leg.Addr(), leg.Port(speech))
	p.rtcp.edge = netip.AddrPortFrom(leg.Addr(), leg.Port(speech)+1)
	p.floor.edge = netip.AddrPortFrom(leg.Addr(), leg.Port(floor))
}

func (r *rig) peer(side Side) *peer {
	p := r.newPeer(side)
	return r.attach(p, LegConfig{Side: side, Lines: p.lines()})
}

// hiddenPeer is a handset whose SDP names an address that its packets do not come from.
func (r *rig) hiddenPeer() *peer {
	p := r.newPeer(Access)
	return r.attach(p, LegConfig{Side: Access, Lines: hiddenLines(4000), Signalled: p.rtp.addr().Addr()})
}

func hiddenLines(first uint16) []Line { return linesAt(netip.MustParseAddr("127.1.2.3"), first) }

func linesAt(host netip.Addr, first uint16) []Line {
	return []Line{{Kind: RTP, Peer: netip.AddrPortFrom(host, first)}, {Kind: Floor, Peer: netip.AddrPortFrom(host, first+2)}}
}

type call struct {
	*Bridge
	handset, server *peer
}

func usualPairs() []Pair {
	return []Pair{
		{ToCore: mapping(handsetType, serverType), ToAccess: mapping(serverType, handsetType)},
		{Access: floorLine, Core: floorLine},
	}
}

func mapping(in, out uint8) Direction { return Direction{Payloads: []Payload{{In: in, Out: out}}} }

func (r *rig) call() call { return r.connect(r.peer(Access), r.peer(Core), usualPairs()) }

func (r *rig) connect(handset, server *peer, pairs []Pair) call {
	r.t.Helper()
	c := call{r.Join(handset.leg, server.leg), handset, server}
	must(r.t, c.Connect(pairs))
	return c
}

// talk sends one packet toward the server and sees it arrive.
func (c call) talk(from *port, sequence uint16) {
	from.t.Helper()
	from.send(speech(handsetType, handsetSSRC, sequence))
	c.server.rtp.expect(speech(serverType, handsetSSRC, sequence))
}

// hear sends one packet toward the handset and sees it arrive.
func (c call) hear(at *port, sequence uint16) {
	at.t.Helper()
	c.server.rtp.send(speech(serverType, serverSSRC, sequence))
	at.expect(speech(handsetType, serverSSRC, sequence))
}

func (c call) awaitHeld(t *testing.T, count int) {
	t.Helper()
	testenv.Eventually(t, "packets to be held", func() bool { return c.held() == count })
}

func (b *Bridge) held() int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.early) + len(b.watched)
}

const speechOctets = 33

func speech(payloadType uint8, ssrc uint32, sequence uint16) []byte {
	return rtpPacket(payloadType, ssrc, sequence, bytes.Repeat([]byte{byte(sequence)}, speechOctets))
}

func rtpPacket(payloadType uint8, ssrc uint32, sequence uint16, payload []byte) []byte {
	header := rtp.Header{Version: 2, PayloadType: payloadType, SequenceNumber: sequence, Timestamp: 160 * uint32(sequence), SSRC: ssrc}
	return marshalled(rtp.Packet{Header: header, Payload: payload}.Marshal())
}

func floorMessage(ssrc uint32, m tbcp.Message) []byte { return marshalled(tbcp.Marshal(ssrc, m)) }

func marshalled(data []byte, err error) []byte {
	if err != nil {
		panic(err)
	}
	return data
}

func next[T any](t *testing.T, events <-chan T) (event T) {
	t.Helper()
	select {
	case event = <-events:
	case <-time.After(testenv.Patience):
		t.Fatal("gave up waiting for the observer")
	}
	return event
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got error %v, want %v", got, want)
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// fillEvents shortens the queue, and fills it with events that wait for busy to hear one.
func (r *rig) fillEvents(busy *peer) {
	r.events.mu.Lock()
	r.events.limit = 8
	r.events.mu.Unlock()
	r.post(event{observer: busy})
	for r.events.add(event{observer: &peer{speech: make(chan struct{}, 1)}}) {
	}
}

// expireIdle lets so much time pass that the ports without a leg are closed.
func (r *rig) expireIdle() {
	r.aged.Add(int64(idleFor / time.Second))
	for _, p := range r.allocator.pools {
		for p.closeExpired() {
		}
	}
}
