package sip_test

import (
	"bufio"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/sip"
)

func streamBench(t *testing.T, transport sip.Transport, secure *tls.Config) *bench {
	return newBench(t, sip.Config{Listen: []sip.Endpoint{{Transport: transport, Addr: anyPort}}, TLS: secure})
}

func (b *bench) streamURI() string {
	endpoint := b.agent.Endpoints()[1]
	return "sip:bob@" + endpoint.Addr.String() + ";transport=" + string(endpoint.Transport)
}

func TestAStreamIsFramedHoweverItIsCut(t *testing.T) {
	b := streamBench(t, sip.TCP, nil)
	conn, err := net.Dial("tcp", b.agent.Endpoints()[1].Addr.String())
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	options := func(id, length string) string {
		return "OPTIONS sip:a@h SIP/2.0\r\nv: SIP/2.0/TCP h;branch=" + id + "\r\nf: <sip:b@h>\r\nt: <sip:a@h>\r\ni: " + id +
			"\r\nCSeq: 1 OPTIONS\r\nSubject: " + strings.Repeat("x", 3000) + "\r\nl: " + length + "\r\n\r\n"
	}
	for _, b := range []byte("\r\n\r\n" + options("1", "4") + "body") {
		_, _ = conn.Write([]byte{b})
	}
	_, _ = conn.Write([]byte(options("2", "0") + "\r\n" + options("3", "0") + options("4", "70000")))
	all, _ := io.ReadAll(conn)
	if text := string(all); !strings.HasPrefix(text, "\r\nSIP/2.0") || strings.Count(text, "SIP/2.0 200") != 3 || strings.Count(text, "SIP/2.0 413") != 1 {
		t.Errorf("want a pong, three 200s, a 413 and the end; got:\n%s", text)
	}
}

func TestRequestsReturnOverTheConnectionThatThePeerMade(t *testing.T) {
	certificate, err := tls.LoadX509KeyPair(testenv.Certificate(t, "127.0.0.1"))
	if err != nil {
		t.Fatal(err)
	}
	roots := x509.NewCertPool()
	roots.AddCert(certificate.Leaf)
	for _, transport := range []sip.Transport{sip.TCP, sip.TLS} {
		server := streamBench(t, transport, &tls.Config{Certificates: []tls.Certificate{certificate}})
		client := streamBench(t, transport, &tls.Config{RootCAs: roots})
		client.send(client.request(sip.Subscribe, server.streamURI()))
		tx := <-server.requests
		dialog, err := tx.Dialog(sip.Contact{User: "bob"})
		if err != nil {
			t.Fatal(err)
		}
		server.send(dialog.Request(sip.Notify))
		if notify := (<-client.requests).Request; notify.Flow.Remote != server.agent.Endpoints()[1].Addr {
			t.Errorf("%s: NOTIFY came over %v", transport, notify.Flow)
		}
		client.agent.Close()
		server.gets(sip.StatusServiceUnavailable)
		if transport == sip.TLS {
			wary := streamBench(t, transport, &tls.Config{RootCAs: x509.NewCertPool()})
			wary.send(wary.request(sip.Options, server.streamURI()))
			wary.gets(sip.StatusServiceUnavailable)
		}
	}
}

func TestALargeRequestTriesTCPAndFallsBackToUDP(t *testing.T) {
	b := streamBench(t, sip.TCP, nil)
	large := func(target string) *sip.Request {
		r := b.request(sip.Text, "sip:bob@"+target)
		r.SetBody(sip.Part{Type: "text/plain", Data: make([]byte, 5000)})
		return r
	}
	// On 127.0.0.1, the same port number of TCP can be a listener's, or the dialler's own.
	udpOnly := siptest.NewPeer(t, "127.0.0.77", b.peer.Target)
	b.send(large(udpOnly.Addr().String()))
	udpOnly.Expect("MESSAGE").Has("SIP/2.0/UDP", "Content-Length: 5000").OK()
	b.gets(sip.StatusOK)

	both := streamBench(t, sip.TCP, nil)
	b.send(large(both.agent.Endpoints()[1].Addr.String()))
	if r := (<-both.requests).Request; r.Flow.Transport != sip.TCP || len(r.Body) != 5000 {
		t.Errorf("%d bytes came over %s", len(r.Body), r.Flow.Transport)
	}
}

func TestSurplusAndSlowConnectionsAreClosedAndCounted(t *testing.T) {
	limits := make(chan sip.Limit, 8)
	b := newBench(t, sip.Config{
		Listen: []sip.Endpoint{{Transport: sip.TCP, Addr: anyPort}}, Connections: sip.Connections{Max: 3, MaxPerSource: 2},
		Limited: func(limit sip.Limit) { limits <- limit },
	})
	// dial reports whether the agent keeps the connection, by a keep-alive.
	dial := func(source string) (net.Conn, bool) {
		dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(source)}}
		conn, err := dialer.Dial("tcp", b.agent.Endpoints()[1].Addr.String())
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { conn.Close() })
		_, _ = conn.Write([]byte("\r\n\r\n"))
		_, err = io.ReadFull(conn, make([]byte, 2))
		return conn, err == nil
	}
	var kept []net.Conn
	for i, source := range []string{"127.0.0.2", "127.0.0.2", "127.0.0.2", "127.0.0.3", "127.0.0.4"} {
		conn, ok := dial(source)
		if ok != (i != 2 && i != 4) || !ok && <-limits != sip.LimitConnections {
			t.Fatalf("connection %d: kept %t", i, ok)
		} else if ok {
			kept = append(kept, conn)
		}
	}
	b.advance(30 * time.Second)
	for _, conn := range kept {
		if _, err := conn.Read(make([]byte, 1)); err == nil || <-limits != sip.LimitSlowConnection {
			t.Errorf("a connection that said nothing is still open (%v)", err)
		}
	}
}

// connection is a peer's end of a TCP connection with a bench.
type connection struct {
	*net.TCPConn
	t      *testing.T
	reader *bufio.Reader
}

func over(t *testing.T, conn net.Conn, err error) *connection {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(testenv.Patience))
	return &connection{conn.(*net.TCPConn), t, bufio.NewReader(conn)}
}

func (b *bench) connect() *connection {
	conn, err := net.Dial("tcp", b.agent.Endpoints()[1].Addr.String())
	return over(b.t, conn, err)
}

func streamRequest(method, headers string) string {
	return method + " sip:a@h SIP/2.0\r\nv: SIP/2.0/TCP h\r\nf: <sip:b@h>\r\nt: <sip:a@h>\r\ni: " + sip.NewToken() + "\r\nCSeq: 1 " + method + "\r\n" + headers + "\r\n"
}

// exchange writes text, and reads up to the next empty line.
func (c *connection) exchange(text, want string) (got string) {
	c.t.Helper()
	_, err := io.WriteString(c, text)
	for line := ""; line != "\r\n" && err == nil; got += line {
		line, err = c.reader.ReadString('\n')
	}
	if err != nil || !strings.Contains(got, want) {
		c.t.Fatalf("want %q, got %q, %v", want, got, err)
	}
	return got
}

func (c *connection) ends() {
	c.t.Helper()
	if rest, err := io.ReadAll(c.reader); len(rest) > 0 || errors.Is(err, os.ErrDeadlineExceeded) {
		c.t.Fatalf("want the end, got %q, %v", rest, err)
	}
}

func countingBench(t *testing.T, connections sip.Connections) (*bench, chan string) {
	counted := make(chan string, 64)
	return newBench(t, sip.Config{
		Listen: []sip.Endpoint{{Transport: sip.TCP, Addr: anyPort}}, Connections: connections,
		Limited: func(limit sip.Limit) { counted <- string(limit) }, Dropped: func(reason sip.Drop) { counted <- string(reason) },
	}), counted
}

func TestAStreamEndsOnlyWhenItsFramingIsLost(t *testing.T) {
	head := streamRequest("OPTIONS", "l: 00000\r\n")
	largest := strings.Replace(head, "00000", strconv.Itoa(65535-len(head)), 1) + strings.Repeat("x", 65535-len(head))
	for name, c := range map[string]struct {
		text, answer, counted string
		goesOn                bool
	}{
		"no length":         {streamRequest("OPTIONS", ""), "200 OK", "", true},
		"the largest":       {largest, "200 OK", "", true},
		"a bad header":      {streamRequest("OPTIONS", "odd\r\nl: 0\r\n"), "400 Bad", "", true},
		"a bad length":      {streamRequest("OPTIONS", "l: x\r\n"), "400 Bad", "", false},
		"too long a body":   {streamRequest("OPTIONS", "l: 65500\r\n"), "413 Request", "message_size", false},
		"too long a head":   {strings.Repeat("x\n", 32768), "", "message_size sip_malformed", false},
		"another protocol":  {"GET / HTTP/1.1\r\n\r\n", "", "sip_malformed", false},
		"cut in the head":   {"OPTIONS sip:", "", "sip_malformed", false},
		"cut in the body":   {streamRequest("OPTIONS", "l: 1\r\n"), "", "sip_malformed", false},
		"closed in between": {"", "", "", false},
	} {
		t.Run(name, func(t *testing.T) {
			b, counted := countingBench(t, sip.Connections{})
			conn := b.connect()
			if c.answer != "" {
				conn.exchange(c.text, c.answer)
			} else if _, _ = io.WriteString(conn, c.text); !strings.HasSuffix(c.text, "x\n") {
				_ = conn.CloseWrite()
			}
			if c.goesOn {
				conn.exchange(streamRequest("OPTIONS", ""), "200 OK")
			} else {
				conn.ends()
			}
			var got []string
			for len(counted) > 0 {
				got = append(got, <-counted)
			}
			if strings.Join(got, " ") != c.counted || b.transactions() != 0 {
				t.Errorf("counted %q, with %d transactions left", got, b.transactions())
			}
		})
	}
}

func TestAClosedConnectionMakesRoom(t *testing.T) {
	b, _ := countingBench(t, sip.Connections{Max: 2, MaxPerSource: 2})
	b.connect().exchange("\r\n\r\n", "")
	for range 3 {
		var conn *connection
		testenv.Eventually(t, "room for a connection", func() bool {
			conn = b.connect()
			_, _ = io.WriteString(conn, "\r\n\r\n")
			_, err := conn.reader.ReadString('\n')
			return err == nil
		})
		b.connect().ends()
		conn.Close()
	}
}

// awaitTimer waits for a connection's reader to arm its next timeout, which no event announces.
func (b *bench) awaitTimer() {
	testenv.Eventually(b.t, "a timeout to run", func() bool { return b.clock.Pending() == 1 })
}

func TestAConnectionIsKeptAliveAndKnownUntilItCloses(t *testing.T) {
	b := streamBench(t, sip.TCP, nil)
	conn := b.connect()
	_, _ = io.WriteString(conn, streamRequest("INFO", ""))
	flow := (<-b.requests).Request.Flow
	conn.exchange("\r\n\r\n", "") // so the reader is between messages
	b.advance(time.Hour)
	flow.ServerName = "any"
	b.agent.KeepAlive(flow)
	conn.exchange("", "\r\n")
	if !b.agent.Connected(flow) || !b.agent.Connected(sip.Flow{Transport: sip.UDP}) {
		t.Error("not connected")
	}
	b.advance(time.Hour)
	conn.ends()
	if b.agent.KeepAlive(flow); b.agent.Connected(flow) {
		t.Error("still connected")
	}
}

func TestASlowTLSHandshakeIsCutShort(t *testing.T) {
	b := streamBench(t, sip.TLS, nil)
	conn := b.connect()
	b.awaitTimer()
	b.advance(15 * time.Second)
	conn.ends()
}

func TestAnAckDialsIfItsConnectionIsGone(t *testing.T) {
	b := streamBench(t, sip.TCP, nil)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	accept := func() *connection {
		conn, err := listener.Accept()
		return over(t, conn, err)
	}
	request := b.request(sip.Invite, "sip:"+listener.Addr().String()+";transport=tcp")
	tx, conn := b.send(request), accept()
	_, headers, _ := strings.Cut(conn.exchange("", ";transport=tcp>"), "\r\n")
	b.awaitTimer()
	b.advance(time.Minute) // a peer that was dialled need not speak first
	_, _ = io.WriteString(conn, "SIP/2.0 200 OK\r\n"+strings.Replace(headers, "Contact", "X", 1))
	res := b.gets(sip.StatusOK)
	_ = conn.CloseWrite()
	conn.ends()
	b.loop.Do(func() { tx.Ack(new(tx.Dialog(res)), nil) })
	accept().exchange("", "ACK sip:")
	b.noMoreResponses()
}

func TestALargeRequestStaysOnUDPIfItMust(t *testing.T) {
	for _, pinned := range []bool{true, false} {
		b := newBench(t, sip.Config{})
		if pinned {
			b = streamBench(t, sip.TCP, nil)
		}
		if listener, err := net.Listen("tcp", b.peer.Addr().String()); err == nil { // the number may be in use
			t.Cleanup(func() { listener.Close() })
		}
		r := b.request(sip.Text, b.peerURI())
		r.Pinned, r.Body = pinned, make([]byte, 5000)
		b.send(r)
		b.peer.Expect("MESSAGE").OK()
	}
}

func TestARequestGoesOverOneTransportAndASmallOneOverUDP(t *testing.T) {
	b := streamBench(t, sip.TCP, nil)
	// Not 127.0.0.1, where the same port number of UDP may be in use.
	listener := newBench(t, sip.Config{Listen: []sip.Endpoint{{Transport: sip.TCP, Addr: netip.MustParseAddrPort("127.0.0.78:0")}}})
	addr := listener.agent.Endpoints()[1].Addr
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(addr))
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	peer := siptest.Over(t, conn, b.peer.Target)
	b.send(b.request(sip.Text, "sip:"+addr.String()))
	peer.Expect("MESSAGE").OK()
	b.gets(sip.StatusOK)

	large := b.request(sip.Text, "sip:"+addr.String())
	large.Body = make([]byte, 1300)
	b.send(large)
	tx := <-listener.requests
	listener.loop.Do(func() { tx.Respond(sip.NewResponse(sip.StatusOK)) })
	b.gets(sip.StatusOK)
	peer.Quiet()
	if len(listener.requests) > 0 {
		t.Error("it came twice")
	}
}

func TestATLSServerMustProveTheNameThatWasAskedFor(t *testing.T) {
	certificate, err := tls.LoadX509KeyPair(testenv.Certificate(t, "poc.example"))
	if err != nil {
		t.Fatal(err)
	}
	roots := x509.NewCertPool()
	roots.AddCert(certificate.Leaf)
	server := streamBench(t, sip.TLS, &tls.Config{Certificates: []tls.Certificate{certificate}})
	for name, want := range map[string]sip.Status{"poc.example": sip.StatusOK, "other.example": sip.StatusServiceUnavailable} {
		client := streamBench(t, sip.TLS, &tls.Config{RootCAs: roots})
		r := client.request(sip.Options, server.streamURI())
		r.Flow.ServerName = name
		client.send(r)
		client.gets(want)
	}
}

func TestAConnectionGetsOnlyTheMemoryThatThereIs(t *testing.T) {
	var room atomic.Int64
	b := newBench(t, sip.Config{
		Listen: []sip.Endpoint{{Transport: sip.TCP, Addr: anyPort}}, Affords: func(bytes int) bool { return int64(bytes) <= room.Load() },
	})
	const head = "OPTIONS sip:a@h SIP/2.0\r\nv: SIP/2.0/TCP h;branch=1\r\nf: <sip:b@h>\r\nt: <sip:a@h>\r\ni: 1\r\nCSeq: 1 OPTIONS\r\n"
	for _, c := range []struct {
		room     int64
		rest     string
		answered bool
	}{
		{1000, "l: 0\r\n\r\n", false},
		{20_000, "s: " + strings.Repeat("x", 30_000), false},
		{20_000, "l: 30000\r\n\r\n", false},
		{20_000, "l: 0\r\n\r\n", true},
	} {
		room.Store(c.room)
		conn, err := net.Dial("tcp", b.agent.Endpoints()[1].Addr.String())
		if err != nil {
			t.Fatal(err)
		}
		_ = conn.SetDeadline(time.Now().Add(testenv.Patience))
		_, _ = conn.Write([]byte(head + c.rest))
		if _, err := conn.Read(make([]byte, 1)); errors.Is(err, os.ErrDeadlineExceeded) || (err == nil) != c.answered {
			t.Errorf("%.10q with room for %d: %v", c.rest, c.room, err)
		}
		conn.Close()
	}
}
