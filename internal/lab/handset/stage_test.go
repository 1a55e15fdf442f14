package handset

import (
	"bytes"
	"cmp"
	"context"
	"encoding/hex"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"text/template"
	"time"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/sip"
)

// stage is a handset facing an edge that shares no code with it: SIPp for the
// signalling, and the test with bytes written out by hand for the media.
type stage struct {
	*testing.T
	ctx              context.Context
	host             *testenv.Host
	sipp             *testenv.Process
	rtp, rtcp, floor *peer
	handset          *Handset
	session          *Session
	notified         atomic.Bool // a NOTIFY has been answered
	closeError       string      // what Close is to fail with
}

func emptyStage(t *testing.T) *stage {
	t.Parallel()
	ctx, cancel := context.WithTimeout(t.Context(), 2*testenv.Patience)
	t.Cleanup(cancel)
	s := &stage{T: t, ctx: ctx, host: testenv.NewHost(t)}
	s.rtp, s.rtcp, s.floor = s.newPeer("127.0.0.1:7000"), s.newPeer("127.0.0.1:7001"), s.newPeer("127.0.0.1:7002")
	return s
}

func (s *stage) start(config Config) {
	config.Edge, config.Within = Edge{sip.UDP, "127.0.0.1", "5060"}, s.host.Do
	config.User, config.Factory = sip.Address{URI: "sip:ann@poc.example"}, "sip:factory@poc.example"
	var err error
	s.handset, err = Start(s.ctx, config)
	s.must(err)
}

// newStage plays a scenario of testdata, in which SIPp sees that many Call-IDs.
func newStage(t *testing.T, scenario string, callIDs int, config Config, preferences Preferences) *stage {
	s := emptyStage(t)
	s.sipp = s.host.Run(exec.Command(testenv.NeedProgram(t, "sipp"),
		"-sf", render(t, scenario), "-i", "127.0.0.1", "-p", "5060", "-m", fmt.Sprint(callIDs), "-nostdin", "-nr"))
	s.sipp.AwaitPort(5060)

	config.Tap = func(d Datagram) {
		if bytes.HasPrefix(d.Payload, []byte("SIP/2.0 200")) && bytes.Contains(d.Payload, []byte(" NOTIFY\r\n")) {
			s.notified.Store(true)
		}
	}
	s.start(config)
	t.Cleanup(func() {
		if err := s.handset.Close(); fmt.Sprint(err) != cmp.Or(s.closeError, "<nil>") {
			t.Errorf("Close gave %v, want %q", err, s.closeError)
		}
		if !t.Failed() {
			s.must(s.sipp.Wait())
		}
	})
	var err error
	s.session, err = s.handset.Open(s.ctx, preferences)
	s.must(err)
	return s
}

func render(t *testing.T, scenario string) string {
	parts, err := template.New(scenario).Funcs(template.FuncMap{
		"list": func(words ...string) []string { return words },
		"has": func(pattern string) string {
			return `<ereg regexp="` + pattern + `" search_in="msg" check_it="true" assign_to="seen"/>`
		},
	}).ParseFiles("testdata/parts.xml", "testdata/"+scenario)
	var body strings.Builder
	if err == nil {
		err = parts.Execute(&body, nil)
	}
	if strings.Contains(body.String(), `"seen"`) {
		body.WriteString(`<Reference variables="seen"/>`)
	}
	path := filepath.Join(t.TempDir(), scenario)
	if err == nil {
		err = os.WriteFile(path, []byte("<?xml version=\"1.0\"?>\n<scenario>\n"+body.String()+"\n</scenario>\n"), 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
	return path
}

func (s *stage) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

// expect takes the next event, which must start with text.
func (s *stage) expect(text string) Event {
	s.Helper()
	e, err := s.handset.Next(s.ctx)
	if err != nil || !strings.HasPrefix(e.String(), text) {
		s.Fatalf("got the event %q, %v; want %q", e, err, text)
	}
	return e
}

// awaitSpeech waits until the burst that is being heard has that many packets.
func (s *stage) awaitSpeech(packets int) {
	s.Helper()
	testenv.Eventually(s, fmt.Sprint(packets, " packets"), func() (heard bool) {
		s.handset.loop.Do(func() { heard = len(s.session.ear.burst.Packets) >= packets })
		return heard
	})
}

// peer is one of the edge's media ports. Like the edge, it answers where datagrams come from.
type peer struct {
	stage   *stage
	conn    *net.UDPConn
	handset netip.AddrPort
}

func (s *stage) newPeer(address string) *peer { return &peer{stage: s, conn: s.host.UDP(address)} }

func (p *peer) read() []byte {
	p.stage.Helper()
	buffer := make([]byte, 1500)
	p.stage.must(p.conn.SetReadDeadline(time.Now().Add(testenv.Patience)))
	n, from, err := p.conn.ReadFromUDPAddrPort(buffer)
	p.stage.must(err)
	p.handset = from
	return buffer[:n]
}

// message returns the next floor message of a subtype, past any keep-alives and repeats of others.
func (p *peer) message(subtype byte) []byte {
	p.stage.Helper()
	for {
		if packet := p.read(); len(packet) > 0 && packet[0] == 0x80+subtype {
			return packet
		}
	}
}

func (p *peer) send(hexadecimal string) {
	p.stage.Helper()
	packet, err := hex.DecodeString(strings.ReplaceAll(hexadecimal, " ", ""))
	p.stage.must(err)
	_, err = p.conn.WriteToUDPAddrPort(packet, p.handset)
	p.stage.must(err)
}

// speak sends 20 ms of µ-law from the talker of taken, every byte of it the low one of sequence.
func (p *peer) speak(sequence uint16, timestamp uint32) {
	p.send(fmt.Sprintf("8000%04x %08x aabbccdd %x", sequence, timestamp, bytes.Repeat([]byte{byte(sequence)}, 160)))
}
