package sip

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"sync"
	"time"
)

const (
	dialTimeout  = 5 * time.Second
	writeTimeout = 10 * time.Second
	acceptPause  = 50 * time.Millisecond // after an error, such as running out of descriptors
	maxQueued    = 4 << 20               // bytes waiting for a peer that does not read
	// maxQueuedTrusted holds the answers to a burst whose sender reads only when it has written all.
	maxQueuedTrusted = 32 << 20
	streamSize       = 12 << 10 // about what an idle connection takes, with its goroutine
)

var errNotConnected = errors.New("sip: the connection is gone")

// stream is a TCP or TLS connection. Writes are queued, so that a slow peer
// holds up nobody else; an idle stream has only its reader's goroutine.
type stream struct {
	agent *Agent
	flow  Flow
	// unanswered fail at once if the connection closes. Owned by the loop.
	unanswered map[*ClientTx]struct{}

	mu       sync.Mutex
	conn     net.Conn // nil while dialling
	queue    []byte
	trusted  bool
	flushing bool
	ending   bool // close once the queue is written
}

func (a *Agent) listenStreams(endpoint Endpoint) (serve func(), err error) {
	config := net.ListenConfig{Control: a.mark}
	listener, err := config.Listen(context.Background(), "tcp", endpoint.Addr.String())
	if err != nil {
		return nil, err
	}
	endpoint.Addr = unmapped(listener.Addr().(*net.TCPAddr).AddrPort())
	a.listeners = append(a.listeners, listener)
	a.endpoints = append(a.endpoints, endpoint)
	return func() { a.accept(listener, endpoint) }, nil
}

func (a *Agent) accept(listener net.Listener, endpoint Endpoint) {
	for {
		conn, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			time.Sleep(acceptPause)
			continue
		}
		remote := unmapped(conn.RemoteAddr().(*net.TCPAddr).AddrPort())
		if !a.affords(streamSize) || !a.admitStream(remote.Addr()) {
			a.limited(LimitConnections)
			conn.Close()
			continue
		}
		if endpoint.Transport == TLS {
			conn = tls.Server(conn, a.tlsConfig())
		}
		s := a.addStream(Flow{Transport: endpoint.Transport, Local: endpoint.Addr, Remote: remote})
		go func() {
			defer a.releaseStream(remote.Addr())
			s.serve(conn, true)
		}()
	}
}

// Connected reports whether flow can carry a message without a new connection.
func (a *Agent) Connected(flow Flow) bool { return flow.Transport == UDP || a.stream(flow) != nil }

func (a *Agent) stream(flow Flow) *stream {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.streams[flow.key()]
}

func (a *Agent) addStream(flow Flow) *stream {
	s := &stream{agent: a, flow: flow}
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.streams == nil {
		s.ending = true
	} else {
		a.streams[flow.key()] = s
	}
	return s
}

// connect returns the stream for flow, dialling in the background if there is none.
func (a *Agent) connect(flow Flow, timeout time.Duration) *stream {
	if s := a.stream(flow); s != nil {
		return s
	}
	s := a.addStream(flow)
	go func() {
		conn, err := a.dial(flow, timeout)
		if err != nil {
			a.loop.log.Debug("cannot connect", "transport", flow.Transport, "peer", flow.Remote, "error", err)
			s.close()
			return
		}
		s.serve(conn, false)
	}()
	return s
}

func (a *Agent) dial(flow Flow, timeout time.Duration) (net.Conn, error) {
	dialer := &net.Dialer{Timeout: timeout, Control: a.mark, LocalAddr: &net.TCPAddr{IP: flow.Local.Addr().AsSlice()}}
	if flow.Transport == TCP {
		return dialer.Dial("tcp", flow.Remote.String())
	}
	config := a.tlsConfig().Clone()
	config.ServerName = cmp.Or(config.ServerName, flow.ServerName)
	return tls.DialWithDialer(dialer, "tcp", flow.Remote.String(), config)
}

func (s *stream) serve(conn net.Conn, accepted bool) {
	s.mu.Lock()
	s.conn = conn
	ending := s.ending
	s.startFlush()
	s.mu.Unlock()
	if !ending {
		s.agent.loop.Post(s.learnTrust)
		s.read(conn, accepted)
	}
	// Queued behind the last message read, so that its answer still goes out.
	s.agent.loop.Do(func() {})
	s.close()
}

func (s *stream) learnTrust() {
	if trusts := s.agent.config.Trusts; trusts != nil && trusts(s.flow.Remote.Addr()) {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.trusted = true
	}
}

// affords reports whether there is memory for a message of a size.
func (s *stream) affords(size int) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.trusted || s.agent.affords(size)
}

// full needs s.mu.
func (s *stream) full() bool {
	if s.trusted {
		return len(s.queue) > maxQueuedTrusted
	}
	return len(s.queue) > maxQueued || !s.agent.affords(len(s.queue))
}

func (s *stream) write(data []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ending || s.full() {
		return errNotConnected
	}
	s.queue = append(s.queue, data...)
	s.startFlush()
	return nil
}

func (s *stream) startFlush() {
	if s.conn != nil && !s.flushing {
		s.flushing = true
		go s.flush(s.conn)
	}
}

func (s *stream) flush(conn net.Conn) {
	for {
		s.mu.Lock()
		data, ending := s.queue, s.ending
		s.queue, s.flushing = nil, len(data) > 0
		s.mu.Unlock()
		if len(data) == 0 {
			if ending {
				conn.Close()
			}
			return
		}
		_ = conn.SetWriteDeadline(time.Now().Add(writeTimeout)) // a closed connection fails the write too
		if _, err := conn.Write(data); err != nil {
			s.countSlow(err)
			conn.Close() // the reader notices
		}
	}
}

// close forgets the stream, and closes it once what is queued has been written.
func (s *stream) close() {
	a := s.agent
	a.mu.Lock()
	if a.streams[s.flow.key()] == s {
		delete(a.streams, s.flow.key())
	}
	a.mu.Unlock()
	s.mu.Lock()
	s.ending = true
	s.startFlush()
	s.mu.Unlock()
	a.loop.Post(func() {
		for tx := range s.unanswered {
			tx.transportFailed()
		}
	})
}
