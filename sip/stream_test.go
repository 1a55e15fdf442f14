package sip_test

import (
	"crypto/tls"
	"crypto/x509"
	"io"
	"net"
	"strings"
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
