package survival

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/pocedge/pocedge/sip"
)

// Floor messages are written out by hand, so that they owe nothing to our codec.
const (
	floorRequest = "\x80\xcc\x00\x02\x11\x22\x33\x44PoC1"
	floorGranted = "\x81\xcc\x00\x03\x11\x22\x33\x44PoC1\x65\x02\x00\x1e"
	floorAck     = "\x87\xcc\x00\x03\x11\x22\x33\x44PoC1"

	connect, disconnect = 0x8f, 0x8b // their first bytes
)

// terminal is a handset, or a server's end of that handset's calls.
type terminal struct {
	userAgent     *userAgent
	speech, floor *net.UDPConn
	sequence      atomic.Uint32
	// The latest that has come, each with room for one.
	invited      chan *dialog
	heard, told  chan packet
	disconnected chan netip.AddrPort

	mu       sync.Mutex
	listener func(packet) // takes speech in place of heard
}

type packet struct {
	data []byte
	from netip.AddrPort
}

func (ua *userAgent) terminal() *terminal {
	free := netip.AddrPortFrom(ua.local.Addr(), 0).String()
	t := &terminal{
		userAgent: ua, speech: ua.lab.socket(ua.host, free), floor: ua.lab.socket(ua.host, free),
		invited: make(chan *dialog, 1), heard: make(chan packet, 1), told: make(chan packet, 1), disconnected: make(chan netip.AddrPort, 1),
	}
	go receive(t.speech, t.takeSpeech)
	go receive(t.floor, t.takeFloor)
	return t
}

func replace[T any](latest chan T, value T) {
	discard(latest)
	latest <- value
}

func discard[T any](latest chan T) {
	select {
	case <-latest:
	default:
	}
}

func (t *terminal) takeSpeech(data []byte, from netip.AddrPort) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.listener != nil {
		t.listener(packet{data, from})
	} else {
		replace(t.heard, packet{slices.Clone(data), from})
	}
}

func (t *terminal) takeFloor(data []byte, from netip.AddrPort) {
	switch data[0] {
	case connect:
		write(t.floor, []byte(floorAck+"\x78\x00\x00\x00"), from)
	case disconnect:
		write(t.floor, []byte(floorAck+"\x58\x00\x00\x00"), from)
		replace(t.disconnected, from)
	default:
		replace(t.told, packet{slices.Clone(data), from})
	}
}

// write takes an error for a loss, which whoever waits for the packet will report.
func write(conn *net.UDPConn, data []byte, to netip.AddrPort) {
	_, _ = conn.WriteToUDPAddrPort(data, to)
}

func port(conn *net.UDPConn) int { return conn.LocalAddr().(*net.UDPAddr).Port }

func (t *terminal) description() string {
	return sdp(t.userAgent.local.Addr(), port(t.speech), port(t.floor))
}

func sdp(address netip.Addr, speech, floor int) string {
	return fmt.Sprintf("v=0\r\no=- 1 1 IN IP4 %s\r\ns=-\r\nc=IN IP4 %[1]s\r\nt=0 0\r\nm=application %d udp TBCP\r\nm=audio %d RTP/AVP 8\r\na=rtcp-mux\r\n", address, floor, speech)
}

// nextSpeech returns 20 ms of G.711 that begins with its own number.
func (t *terminal) nextSpeech() []byte {
	number, data := t.sequence.Add(1), make([]byte, 12+160)
	data[0], data[1] = 0x80, 8
	binary.BigEndian.PutUint16(data[2:], uint16(number))
	binary.BigEndian.PutUint32(data[4:], 160*number)
	copy(data[8:], floorRequest[4:8])
	binary.BigEndian.PutUint32(data[12:], number)
	return data
}

// dialog is a terminal's side of a session or a call.
type dialog struct {
	terminal         *terminal
	last             transaction
	local, remote    sip.Address
	target           sip.URI
	speech, floor    netip.AddrPort // the edge's
	confirmed, ended event
}

func (t *terminal) dialog(callID string, local, remote sip.Address) *dialog {
	d := &dialog{terminal: t, last: transaction{callID: callID}, local: tagged(local), remote: remote, target: remote.URI, confirmed: newEvent(), ended: newEvent()}
	t.userAgent.mu.Lock()
	defer t.userAgent.mu.Unlock()
	t.userAgent.dialogs[callID] = d
	return d
}

func (d *dialog) learn(m *sip.Message) {
	contact, _ := m.Headers.Address("Contact")
	d.target = contact.URI
	if description, _ := m.Description(); description != nil {
		for _, line := range description.Media {
			if line.IsFloor() {
				d.floor = line.Addr
			} else {
				d.speech = line.Addr
			}
		}
	}
}

// answer repeats a 200 until its ACK comes.
func (t *terminal) answer(invite *sip.Request, ok string) {
	d := t.dialog(invite.CallID, invite.To, invite.From)
	d.learn(&invite.Message)
	replace(t.invited, d)
	go repeatUntil(d.confirmed.happened, t.userAgent.lab.longestWait, func() { t.userAgent.send(ok) })
}

func (t *terminal) invite(from, to sip.URI, headers ...string) (*dialog, sip.Status, error) {
	d := t.dialog(sip.NewToken(), sip.Address{URI: from}, sip.Address{URI: to})
	res, err := d.request(sip.Invite, t.description(), headers...)
	if err != nil {
		return nil, 0, err
	}
	d.remote = res.To
	d.learn(&res.Message)
	return d, res.Status, nil
}

func (d *dialog) request(method sip.Method, body string, headers ...string) (*sip.Response, error) {
	ua := d.terminal.userAgent
	d.last.cseq++
	return ua.exchange(d.last, ua.compose(method, d.target, d.local, d.remote, d.last, body, headers...))
}

func (d *dialog) expect(want sip.Status, method sip.Method, headers ...string) error {
	return d.expectOnce(want, want, method, headers...)
}

// expectOnce is for a request that ends something. If the edge restarts between
// doing that and saying so, the repeat is answered with done.
func (d *dialog) expectOnce(want, done sip.Status, method sip.Method, headers ...string) error {
	restarts := &d.terminal.userAgent.lab.restarts
	before := restarts.Load()
	res, err := d.request(method, "", headers...)
	if err == nil && res.Status != want && (res.Status != done || restarts.Load() == before) {
		return fmt.Errorf("%s of %s got %s (%s), want %s", method, d.local.URI, res.Status, res.Headers.Get("Warning"), want)
	}
	return err
}

func (d *dialog) stands() error { return d.expect(sip.StatusOK, sip.Options) }

func (d *dialog) bye() error { return d.expectOnce(sip.StatusOK, sip.StatusNoSuchCall, sip.Bye) }

// crosses repeats send until a packet that fits comes from the edge's port.
func (l *lab) crosses(what string, send func(), arrivals chan packet, from netip.AddrPort, prefix string) error {
	for discard(arrivals); ; {
		got, ok := repeatUntil(arrivals, l.longestWait, send)
		if !ok {
			return fmt.Errorf("no %s came from %s", what, from)
		} else if got.from == from && bytes.HasPrefix(got.data, []byte(prefix)) {
			return nil
		}
	}
}

func (d *dialog) tells(message string, other *dialog) error {
	send := func() { write(d.terminal.floor, []byte(message), d.floor) }
	return d.terminal.userAgent.lab.crosses("floor message", send, other.terminal.told, other.floor, message)
}

func (d *dialog) speak() { write(d.terminal.speech, d.terminal.nextSpeech(), d.speech) }

func (d *dialog) speaksTo(other *dialog) error {
	return d.terminal.userAgent.lab.crosses("speech", d.speak, other.terminal.heard, other.speech, "\x80")
}
