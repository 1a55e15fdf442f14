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

// fixture is a handset facing an edge that shares no code with it: SIPp for the
// signalling, and the test with bytes written out by hand for the media.
type fixture struct {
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

func emptyFixture(t *testing.T) *fixture {
	t.Parallel()
	ctx, cancel := context.WithTimeout(t.Context(), 2*testenv.Patience)
	t.Cleanup(cancel)
	f := &fixture{T: t, ctx: ctx, host: testenv.NewHost(t)}
	f.rtp, f.rtcp, f.floor = f.newPeer("127.0.0.1:7000"), f.newPeer("127.0.0.1:7001"), f.newPeer("127.0.0.1:7002")
	return f
}

func (f *fixture) start(config Config) {
	config.Edge, config.Within = Edge{sip.UDP, "127.0.0.1", "5060"}, f.host.Do
	config.User, config.Factory = sip.Address{URI: "sip:ann@poc.example"}, "sip:factory@poc.example"
	var err error
	f.handset, err = Start(f.ctx, config)
	f.must(err)
}

// newFixture plays a scenario of testdata, in which SIPp sees that many Call-IDs.
func newFixture(t *testing.T, scenario string, callIDs int, config Config, preferences Preferences) *fixture {
	f := emptyFixture(t)
	f.sipp = f.host.Run(exec.Command(testenv.NeedProgram(t, "sipp"),
		"-sf", render(t, scenario), "-i", "127.0.0.1", "-p", "5060", "-m", fmt.Sprint(callIDs), "-nostdin", "-nr"))
	f.sipp.AwaitPort(5060)

	config.Tap = func(d Datagram) {
		if bytes.HasPrefix(d.Payload, []byte("SIP/2.0 200")) && bytes.Contains(d.Payload, []byte(" NOTIFY\r\n")) {
			f.notified.Store(true)
		}
	}
	f.start(config)
	t.Cleanup(func() {
		if err := f.handset.Close(); fmt.Sprint(err) != cmp.Or(f.closeError, "<nil>") {
			t.Errorf("Close gave %v, want %q", err, f.closeError)
		}
		if !t.Failed() {
			f.must(f.sipp.Wait())
		}
	})
	var err error
	f.session, err = f.handset.Open(f.ctx, preferences)
	f.must(err)
	return f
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

func (f *fixture) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

// expect takes the next event, which must start with text.
func (f *fixture) expect(text string) Event {
	f.Helper()
	e, err := f.handset.Next(f.ctx)
	if err != nil || !strings.HasPrefix(e.String(), text) {
		f.Fatalf("got the event %q, %v; want %q", e, err, text)
	}
	return e
}

// awaitSpeech waits until the burst that is being heard has that many packets.
func (f *fixture) awaitSpeech(packets int) {
	f.Helper()
	testenv.Eventually(f, fmt.Sprint(packets, " packets"), func() (heard bool) {
		f.handset.loop.Do(func() { heard = len(f.session.receiver.burst.Packets) >= packets })
		return heard
	})
}

// peer is one of the edge's media ports. Like the edge, it answers where datagrams come from.
type peer struct {
	fixture *fixture
	conn    *net.UDPConn
	handset netip.AddrPort
}

func (f *fixture) newPeer(address string) *peer { return &peer{fixture: f, conn: f.host.UDP(address)} }

func (p *peer) read() []byte {
	p.fixture.Helper()
	buffer := make([]byte, 1500)
	p.fixture.must(p.conn.SetReadDeadline(time.Now().Add(testenv.Patience)))
	n, from, err := p.conn.ReadFromUDPAddrPort(buffer)
	p.fixture.must(err)
	p.handset = from
	return buffer[:n]
}

// message returns the next floor message of a subtype, past any keep-alives and repeats of others.
func (p *peer) message(subtype byte) []byte {
	p.fixture.Helper()
	for {
		if packet := p.read(); len(packet) > 0 && packet[0] == 0x80+subtype {
			return packet
		}
	}
}

func (p *peer) send(hexadecimal string) {
	p.fixture.Helper()
	packet, err := hex.DecodeString(strings.ReplaceAll(hexadecimal, " ", ""))
	p.fixture.must(err)
	_, err = p.conn.WriteToUDPAddrPort(packet, p.handset)
	p.fixture.must(err)
}

// speak sends 20 ms of µ-law from the talker of taken, every byte of it the low one of sequence.
func (p *peer) speak(sequence uint16, timestamp uint32) {
	p.send(fmt.Sprintf("8000%04x %08x aabbccdd %x", sequence, timestamp, bytes.Repeat([]byte{byte(sequence)}, 160)))
}
