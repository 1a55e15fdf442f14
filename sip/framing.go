package sip

import (
	"bufio"
	"errors"
	"io"
	"net"
	"time"
)

// The keep-alives of RFC 5626.
const (
	ping = "\r\n\r\n"
	pong = "\r\n"
)

// messageTimeout bounds a TLS handshake, and a message once it has begun.
const messageTimeout = 30 * time.Second

// read takes messages off a connection until it ends or loses its framing.
func (s *stream) read(conn net.Conn) {
	if secure, ok := conn.(interface{ Handshake() error }); ok {
		if conn.SetDeadline(time.Now().Add(messageTimeout)) != nil || secure.Handshake() != nil {
			return
		}
	}
	reader := bufio.NewReaderSize(conn, 2048)
	for {
		if conn.SetReadDeadline(time.Time{}) != nil || s.skipKeepAlives(reader) != nil ||
			conn.SetReadDeadline(time.Now().Add(messageTimeout)) != nil {
			return
		}
		if !s.readMessage(reader) {
			return
		}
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
	head, err := readHead(reader)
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
		p.fail(StatusTooLarge, "a message may take 65535 bytes")
		s.agent.received(p, s.flow)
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

func readHead(reader *bufio.Reader) (head []byte, err error) {
	for lineStart := 0; len(head) <= maxMessageSize; {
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
