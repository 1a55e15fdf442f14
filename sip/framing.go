package sip

import (
	"bufio"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"os"
	"time"
)

// The keep-alives of RFC 5626.
const (
	ping = "\r\n\r\n"
	pong = "\r\n"
)

const (
	// messageTimeout bounds a TLS handshake, and a message once it has begun.
	messageTimeout = 15 * time.Second
	// firstTimeout is how long a peer that connects may take to say something.
	firstTimeout = 30 * time.Second
	// idleTimeout, between messages, outlasts any registration and usual session timers.
	idleTimeout = 2 * time.Hour
)

// read takes messages off a connection until it ends or loses its framing.
func (s *stream) read(conn net.Conn, accepted bool) {
	// within closes the connection unless step is done in time.
	within := func(limit time.Duration, step func() bool) bool {
		stop := s.agent.loop.clock.AfterFunc(limit, func() {
			s.agent.limited(LimitSlowConnection)
			_ = conn.SetDeadline(time.Unix(1, 0)) // fails only if it is closed already
		})
		defer stop()
		return step()
	}
	if secure, ok := conn.(*tls.Conn); ok && !within(messageTimeout, func() bool { return secure.Handshake() == nil }) {
		return
	}
	reader, wait := bufio.NewReaderSize(conn, 2048), idleTimeout
	if accepted {
		wait = firstTimeout
	}
	for within(wait, func() bool { return s.skipKeepAlives(reader) == nil }) &&
		within(messageTimeout, func() bool { return s.readMessage(reader) }) {
		wait = idleTimeout
	}
}

func (s *stream) countSlow(err error) {
	if errors.Is(err, os.ErrDeadlineExceeded) {
		s.agent.limited(LimitSlowConnection)
	}
}

func (s *stream) skipKeepAlives(reader *bufio.Reader) error {
	for lines := 0; ; {
		b, err := reader.ReadByte()
		switch {
		case err != nil:
			return err
		case b == '\n':
			if lines++; lines%2 == 0 {
				_ = s.write([]byte(pong)) // a dead connection fails the next read
			}
		case b != '\r':
			return reader.UnreadByte()
		}
	}
}

// readMessage reports whether the next message can still be found.
func (s *stream) readMessage(reader *bufio.Reader) bool {
	head, err := readHead(reader, s.affords)
	if errors.Is(err, errNotSIP) {
		s.agent.limited(LimitMessageSize)
	}
	var p *parsed
	if err == nil {
		p, err = parseHead(head)
	}
	if err != nil {
		s.agent.drop(DropMalformed)
		return false
	}
	size := max(p.length, 0)
	if len(head)+size > maxMessageSize {
		p.fault = Refuse(StatusTooLarge, "a message may take %d bytes", maxMessageSize).Past(LimitMessageSize)
		s.agent.received(p, s.flow)
		return false
	}
	if !s.affords(len(head) + size) {
		s.agent.limited(LimitMessageSize)
		return false
	}
	whole := append(head, make([]byte, size)...) //nolint:gocritic // head is not used again
	if _, err := io.ReadFull(reader, whole[len(whole)-size:]); err != nil {
		s.agent.drop(DropMalformed)
		return false
	}
	if size > 0 {
		p.message().Body = whole[len(whole)-size:]
	}
	s.agent.tap(s.flow, false, whole)
	s.agent.received(p, s.flow)
	return p.fault == nil || p.length >= 0
}

func readHead(reader *bufio.Reader, affords func(int) bool) (head []byte, err error) {
	for lineStart := 0; len(head) <= maxMessageSize && affords(len(head)); {
		part, err := reader.ReadSlice('\n')
		head = append(head, part...)
		switch {
		case errors.Is(err, bufio.ErrBufferFull):
		case err != nil:
			return nil, err
		case isBlank(head[lineStart:]):
			return head, nil
		default:
			lineStart = len(head)
		}
	}
	return nil, errNotSIP
}
