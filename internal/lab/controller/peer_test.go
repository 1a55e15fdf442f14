package controller

import (
	"bytes"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/pion/rtp"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

var anyLoopbackPort = netip.MustParseAddrPort("127.0.0.1:0")

// lab is a controller and a SIP agent that stands where the edge would.
type lab struct {
	t          *testing.T
	controller *Controller
	loop       *sip.Loop
	agent      *sip.Agent
	flow       sip.Flow
	requests   chan *sip.ServerTx

	mu      sync.Mutex
	capture []Datagram
}

// longTimers returns settings under which no timer fires unless a test shortens it.
func longTimers() Config {
	c := Defaults()
	c.SIP = []sip.Endpoint{{Transport: sip.UDP, Addr: anyLoopbackPort}}
	f := &c.Floor
	for _, timer := range []*time.Duration{&f.T1, &f.T2, &f.T3, &f.T4, &f.T7, &f.T8, &f.Pause, &c.Ring} {
		*timer = time.Hour
	}
	return c
}

func startLab(t *testing.T, config Config) *lab {
	l := &lab{t: t, requests: make(chan *sip.ServerTx, 100)}
	config.Log = slog.New(slog.NewTextHandler(failOnError{t}, &slog.HandlerOptions{Level: slog.LevelError}))
	config.Tap = func(d Datagram) {
		l.mu.Lock()
		defer l.mu.Unlock()
		d.Data = bytes.Clone(d.Data)
		l.capture = append(l.capture, d)
	}
	var err error
	l.controller, err = Start(t.Context(), config)
	must(t, err)
	t.Cleanup(l.controller.Close)
	return l
}

// failOnError hears of a panic that the loop has caught.
type failOnError struct{ t *testing.T }

func (f failOnError) Write(line []byte) (int, error) {
	f.t.Errorf("%s", line)
	return len(line), nil
}

func newLab(t *testing.T, config Config) *lab {
	t.Parallel()
	return newSerialLab(t, config)
}

func newSerialLab(t *testing.T, config Config) *lab {
	l := startLab(t, config)
	l.loop = sip.NewLoop(nil, slog.New(slog.DiscardHandler))
	var err error
	l.agent, err = sip.Listen(l.loop, sip.Config{Listen: longTimers().SIP, Handle: func(tx *sip.ServerTx) {
		if method := tx.Request.Method; method == sip.Bye || method == sip.Notify {
			tx.Respond(sip.NewResponse(sip.StatusOK))
		}
		l.requests <- tx
	}})
	must(t, err)
	l.flow = sip.Flow{Transport: sip.UDP, Local: l.agent.Endpoints()[0].Addr, Remote: l.controller.Endpoints()[0].Addr}
	t.Cleanup(func() {
		l.controller.Close()
		l.agent.Close()
		l.loop.Close()
	})
	return l
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Fatalf("%s (-want +got):\n%s", what, diff)
	}
}

func next[T any](t *testing.T, from <-chan T) (v T) {
	t.Helper()
	select {
	case v = <-from:
	case <-time.After(testenv.Patience):
		t.Fatalf("no %T came", v)
	}
	return v
}

func (l *lab) expect(method sip.Method) *sip.ServerTx {
	l.t.Helper()
	tx := next(l.t, l.requests)
	equal(l.t, "next request", tx.Request.Method, method)
	return tx
}

func (l *lab) respond(tx *sip.ServerTx, status sip.Status, headers ...sip.Header) {
	l.loop.Do(func() { tx.Respond(sip.NewResponse(status, headers...)) })
}

// awaitEmpty checks the second stage of release: no call, dialog or port is left.
func (l *lab) awaitEmpty() {
	l.t.Helper()
	testenv.Eventually(l.t, "the controller to hold nothing", func() (empty bool) {
		c := l.controller
		c.loop.Do(func() { empty = len(c.calls)+len(c.groupCalls)+len(c.dialogs)+len(c.sockets)+c.participants == 0 })
		return empty
	})
}

// ports is a user's end of one medium and its floor.
type ports struct {
	t                *testing.T
	rtp, floor       *net.UDPConn
	farRTP, farFloor netip.AddrPort
	ssrc             uint32
}

func openPorts(t *testing.T, ssrc uint32) *ports {
	open := func() *net.UDPConn {
		conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(anyLoopbackPort))
		must(t, err)
		t.Cleanup(func() { conn.Close() })
		return conn
	}
	return &ports{t: t, rtp: open(), floor: open(), ssrc: ssrc}
}

func port(conn *net.UDPConn) string { return fmt.Sprint(conn.LocalAddr().(*net.UDPAddr).Port) }

func (p *ports) write(conn *net.UDPConn, to netip.AddrPort, data []byte, err error) {
	must(p.t, err)
	_, err = conn.WriteToUDPAddrPort(data, to)
	must(p.t, err)
}

func (p *ports) read(conn *net.UDPConn) []byte {
	p.t.Helper()
	buffer := make([]byte, 2000)
	must(p.t, conn.SetReadDeadline(time.Now().Add(testenv.Patience)))
	n, err := conn.Read(buffer)
	must(p.t, err)
	return buffer[:n]
}

func (p *ports) send(m tbcp.Message) {
	data, err := tbcp.Marshal(p.ssrc, m)
	p.write(p.floor, p.farFloor, data, err)
}

// gets checks the types of the next floor messages, and returns the last.
func (p *ports) gets(types ...tbcp.Type) (m tbcp.Message) {
	p.t.Helper()
	for _, want := range types {
		var err error
		_, m, err = tbcp.Unmarshal(p.read(p.floor))
		must(p.t, err)
		equal(p.t, "floor message", m.Type().String(), want.String())
	}
	return m
}

var loud = bytes.Repeat([]byte{0x2a, 0xaa}, 80)

func (p *ports) packet(payloadType uint8, sequence uint16, payload []byte) ([]byte, error) {
	return (&rtp.Packet{Payload: payload, Header: rtp.Header{
		Version: 2, Marker: sequence == 1, PayloadType: payloadType, SequenceNumber: sequence, Timestamp: 160 * uint32(sequence), SSRC: p.ssrc,
	}}).Marshal()
}

func (p *ports) speak(payloadType uint8, sequence uint16) {
	data, err := p.packet(payloadType, sequence, loud)
	p.write(p.rtp, p.farRTP, data, err)
}

func (p *ports) hears(talker *ports, payloadType uint8, sequence uint16) {
	p.t.Helper()
	want, _ := talker.packet(payloadType, sequence, loud)
	equal(p.t, "packet", p.read(p.rtp), want)
}

// user is one dialog with the controller. In its SDP, RTP, FLOOR, VRTP and VFLOOR stand for its ports.
type user struct {
	*ports
	video     *ports
	lab       *lab
	address   sip.Address
	sdp       string
	dialog    sip.Dialog
	tx        *sip.ClientTx
	responses chan *sip.Response
	far       *sip.Description
}

const (
	plainSDP  = "m=audio RTP RTP/AVP 8\n"
	floorLine = "m=application FLOOR udp TBCP\na=fmtp:TBCP queuing=1; tb_priority=3; timestamp=1\n"
	speechSDP = plainSDP + floorLine
	videoSDP  = plainSDP + "a=label:s\n" + floorLine + "a=floorid:7 mstrm:s\n" +
		"m=video VRTP RTP/AVP 99\na=rtpmap:99 H264/90000\na=label:v\nm=application VFLOOR udp TBCP\na=fmtp:TBCP multimedia=1\na=floorid:8 mstrm:v\n"
)

func uri(name string) sip.URI { return sip.URI("sip:" + name + "@poc.example") }

func (l *lab) user(name, sdp string) *user {
	return &user{
		ports: openPorts(l.t, uint32(name[0])), video: openPorts(l.t, uint32(name[0])<<8), lab: l, sdp: sdp,
		address: sip.Address{Name: strings.ToUpper(name), URI: uri(name)}, responses: make(chan *sip.Response, 10),
	}
}

func (u *user) body() sip.Part {
	lines := strings.NewReplacer(" RTP ", " "+port(u.rtp)+" ", "VRTP", port(u.video.rtp), "VFLOOR", port(u.video.floor), "FLOOR", port(u.floor))
	return sip.Part{Type: sip.TypeSDP, Data: []byte("v=0\no=- 1 1 IN IP4 127.0.0.1\ns=-\nc=IN IP4 127.0.0.1\nt=0 0\n" + lines.Replace(u.sdp))}
}

func (u *user) learn(m *sip.Message) {
	far, err := m.Description()
	must(u.t, err)
	if far == nil {
		return
	}
	u.far = far
	media := make([]sip.Media, 4)
	copy(media, far.Media)
	u.farRTP, u.farFloor, u.video.farRTP, u.video.farFloor = media[0].Addr, media[1].Addr, media[2].Addr, media[3].Addr
}

func (u *user) start(r *sip.Request, headers []sip.Header, parts ...sip.Part) *user {
	r.Headers = append(r.Headers, headers...)
	if len(parts) > 0 {
		r.SetBody(parts...)
	}
	u.lab.loop.Do(func() {
		u.tx = u.lab.agent.Send(r, func(res *sip.Response) {
			if res.Status != sip.StatusTrying {
				u.responses <- res
			}
		})
	})
	return u
}

func (u *user) invite(to sip.URI) *sip.Request {
	r := sip.NewRequest(sip.Invite, to, sip.Anonymous, sip.Address{URI: to}, u.lab.flow)
	r.Contact = sip.Contact{User: "edge"}
	r.Headers.Add("P-Asserted-Identity", u.address.String())
	return r
}

func (u *user) call(to sip.URI, headers ...sip.Header) *user {
	return u.start(u.invite(to), headers, u.body())
}

func (u *user) request(method sip.Method, headers ...sip.Header) *user {
	return u.start(u.dialog.Request(method), headers)
}

func (u *user) offer(method sip.Method, sdp string) *user {
	u.sdp = sdp
	return u.start(u.dialog.Request(method), nil, u.body())
}

// answered checks the next response, and confirms it if it accepts an INVITE.
func (u *user) answered(want sip.Status) *sip.Response {
	u.t.Helper()
	res := next(u.t, u.responses)
	if res.Status != want {
		u.t.Fatalf("got %v (%s), want %v", res.Status, res.Headers.Get("Warning"), want)
	}
	if res.Method == sip.Invite && want == sip.StatusOK {
		u.lab.loop.Do(func() {
			if u.dialog.CallID != res.CallID {
				u.dialog = u.tx.Dialog(res)
			}
			u.tx.Ack(&u.dialog, nil)
		})
	}
	u.learn(&res.Message)
	return res
}

func (u *user) accept(tx *sip.ServerTx, headers ...sip.Header) {
	u.t.Helper()
	u.learn(&tx.Request.Message)
	res := sip.NewResponse(sip.StatusOK, headers...)
	res.Contact = sip.Contact{User: "edge"}
	res.SetBody(u.body())
	acks := make(chan *sip.Request, 1)
	u.lab.loop.Do(func() {
		if !tx.Request.InDialog() {
			u.dialog, _ = tx.Dialog(res.Contact)
		}
		tx.Accept(res, func(ack *sip.Request) { acks <- ack })
	})
	next(u.t, acks)
}

func (u *user) getsBye() {
	u.t.Helper()
	equal(u.t, "the BYE's dialog", u.lab.expect(sip.Bye).Request.DialogID(), u.dialog.ID())
}

// oneToOne has ann call bob, and leaves her with the floor.
func (l *lab) oneToOne(annSDP, bobSDP string) (ann, bob *user) {
	l.t.Helper()
	ann, bob = l.user("ann", annSDP).call(uri("bob")), l.user("bob", bobSDP)
	bob.accept(l.expect(sip.Invite))
	ann.answered(sip.StatusOK)
	ann.gets(tbcp.TypeGranted)
	bob.gets(tbcp.TypeTaken)
	return ann, bob
}

const chatRoom = "sip:room@poc.example;session=chat"

// enter joins a chat group while its floor is idle.
func (l *lab) enter(name, sdp string, headers ...sip.Header) *user {
	l.t.Helper()
	u := l.user(name, sdp).call(chatRoom, headers...)
	if u.answered(sip.StatusOK); strings.Contains(sdp, "FLOOR") {
		u.gets(tbcp.TypeIdle)
	}
	return u
}

func header(name sip.HeaderName, value string) sip.Header {
	return sip.Header{Name: name, Value: value}
}
