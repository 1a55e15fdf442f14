// Package siptest is a SIP peer for tests. It writes messages as plain text and
// has no transactions, so a test can send what a real stack never would.
package siptest

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/sip"
)

const waitTimeout = 30 * time.Second

// Peer is one UDP socket that talks to one target.
type Peer struct {
	Target netip.AddrPort
	// Forbidden is text that must be in no message to this peer.
	Forbidden string
	// Network, if set, gets what the peer sends in place of the socket, except by Write and Sync.
	Network func(text string)

	t       testing.TB
	conn    *net.UDPConn
	backlog []*Message
	seen    map[string]bool
}

// NewPeer opens a socket on a loopback address.
func NewPeer(t testing.TB, address string, target netip.AddrPort) *Peer {
	return Over(t, Listen(t, address), target)
}

// Over makes a peer of an open socket.
func Over(t testing.TB, conn *net.UDPConn, target netip.AddrPort) *Peer {
	return &Peer{Target: target, t: t, conn: conn, seen: map[string]bool{}}
}

// Listen opens a UDP socket on a free port, for as long as the test lasts.
func Listen(t testing.TB, address string) *net.UDPConn {
	t.Helper()
	conn, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.ParseIP(address)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	return conn
}

// Addr returns the peer's own address.
func (p *Peer) Addr() netip.AddrPort { return p.conn.LocalAddr().(*net.UDPAddr).AddrPort() }

// Write sends text as it is.
func (p *Peer) Write(text string) {
	p.t.Helper()
	if _, err := p.conn.WriteToUDPAddrPort([]byte(text), p.Target); err != nil {
		p.t.Fatal(err)
	}
}

func (p *Peer) send(text string) {
	p.t.Helper()
	if p.Network != nil {
		p.Network(text)
	} else {
		p.Write(text)
	}
}

// Message is a message that a peer received.
type Message struct {
	sip.Message
	Status sip.Status // 0 for a request
	URI    sip.URI
	Text   string
	peer   *Peer
}

// Kind is a request's method, or a response's code and method, as in "200 INVITE".
func (m *Message) Kind() string {
	if m.Status == 0 {
		return string(m.Method)
	}
	return fmt.Sprintf("%d %s", int(m.Status), m.Method)
}

// Has fails the test unless the message holds each text.
func (m *Message) Has(texts ...string) *Message {
	m.peer.t.Helper()
	for _, text := range texts {
		if !strings.Contains(m.Text, text) {
			m.peer.t.Fatalf("no %q in:\n%s", text, m.Text)
		}
	}
	return m
}

// Lacks fails the test if the message holds any of the texts.
func (m *Message) Lacks(texts ...string) *Message {
	m.peer.t.Helper()
	for _, text := range texts {
		if strings.Contains(m.Text, text) {
			m.peer.t.Fatalf("unwanted %q in:\n%s", text, m.Text)
		}
	}
	return m
}

// SDP returns the message's description.
func (m *Message) SDP() *sip.Description {
	m.peer.t.Helper()
	d, err := m.Description()
	if d == nil {
		m.peer.t.Fatalf("no SDP (%v) in:\n%s", err, m.Text)
	}
	return d
}

// Next returns the next datagram, even if it is a repeat. A keep-alive has only Text.
func (p *Peer) Next() *Message {
	p.t.Helper()
	buffer := make([]byte, 65535)
	_ = p.conn.SetReadDeadline(time.Now().Add(waitTimeout))
	n, err := p.conn.Read(buffer)
	if err != nil {
		p.t.Fatalf("%s got nothing more (%v) after %s", p.Addr(), err, p.unread())
	}
	m := &Message{Text: string(buffer[:n]), peer: p}
	if p.Forbidden != "" {
		m.Lacks(p.Forbidden)
	}
	switch request, response, _ := sip.Parse(buffer[:n]); {
	case request != nil:
		m.Message, m.URI = request.Message, request.URI
	case response != nil:
		m.Message, m.Status = response.Message, response.Status
	}
	return m
}

// Expect returns the first new message of a Kind. Others wait for a later
// Expect; repeats and 100 Trying are dropped.
func (p *Peer) Expect(kind string) *Message {
	p.t.Helper()
	return p.Await(func(m *Message) bool { return m.Kind() == kind })
}

// Await is Expect for any condition.
func (p *Peer) Await(fits func(*Message) bool) *Message {
	p.t.Helper()
	for {
		if i := slices.IndexFunc(p.backlog, fits); i >= 0 {
			m := p.backlog[i]
			p.backlog = slices.Delete(p.backlog, i, i+1)
			return m
		}
		if m := p.Next(); !p.seen[m.Text] && m.Status != sip.StatusTrying && m.Method != "" {
			p.seen[m.Text] = true
			p.backlog = append(p.backlog, m)
		}
	}
}

// Sync returns once the target has handled all that this peer sent, and the
// peer has read all that the target sent until then.
func (p *Peer) Sync() {
	p.t.Helper()
	defer func(network func(string)) { p.Network = network }(p.Network)
	p.Network = nil
	p.NewDialog("sip:probe@poc.example", "sip:probe@poc.example").Send(sip.Options, "").Final()
}

// Drain syncs, and returns the messages that nobody has expected.
func (p *Peer) Drain() []*Message {
	p.t.Helper()
	p.Sync()
	unread := p.backlog
	p.backlog = nil
	return unread
}

// Quiet fails the test if the target has sent anything that nobody expected.
func (p *Peer) Quiet() {
	p.t.Helper()
	if p.Sync(); len(p.backlog) > 0 {
		p.t.Fatalf("%s did not expect %s", p.Addr(), p.unread())
	}
}

func (p *Peer) unread() string {
	var text strings.Builder
	for _, m := range p.backlog {
		text.WriteString("\n" + m.Text)
	}
	return fmt.Sprintf("%d unread messages%s", len(p.backlog), &text)
}

// Peer returns the peer that received the message.
func (m *Message) Peer() *Peer { return m.peer }
