// Package tbcp turns the floor messages of OMA Push-to-talk over Cellular, the
// Talk Burst Control Protocol, into bytes and back.
//
// Every message is one RTCP APP packet:
//
//	 0                   1                   2                   3
//	 0 1 2 3 4 5 6 7 8 9 0 1 2 3 4 5 6 7 8 9 0 1 2 3 4 5 6 7 8 9 0 1
//	+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+
//	|V=2|0|  Type   |    PT=204     |            length             |
//	+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+
//	|                         sender's SSRC                         |
//	+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+
//	|                          name="PoC1"                          |
//	+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+
//	:             body, zero-filled to a multiple of 4              :
//	+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+-+
package tbcp

import (
	"bytes"
	"encoding/binary"
	"errors"

	"github.com/pion/rtcp"
)

const (
	appName    = "PoC1"
	headerSize = 12
)

// The errors are fixed values so that a flood of bad packets costs no formatting.
var (
	ErrNotTBCP   = errors.New("tbcp: not an RTCP APP packet named PoC1")
	ErrMalformed = errors.New("tbcp: malformed message")
	ErrRange     = errors.New("tbcp: a URI or number does not fit its field")
)

// Message is one of the message types of this package.
type Message interface {
	Type() Type
	write(*writer)
}

// Marshal returns the packet that carries m. Names and phrases longer than
// MaxText are cut on a character boundary; a longer URI is ErrRange, because a
// cut URI would name somebody else.
func Marshal(ssrc uint32, m Message) ([]byte, error) {
	var w writer
	m.write(&w)
	w.fill() // pion/rtcp would set the padding bit, which TBCP peers do not expect
	if w.outOfRange || m.Type() > maxType {
		return nil, ErrRange
	}
	return rtcp.ApplicationDefined{SubType: uint8(m.Type()), SSRC: ssrc, Name: appName, Data: w.body}.Marshal()
}

// Unmarshal decodes the message at the start of packet, and ignores any RTCP
// packets after it. Unknown items are skipped; an unknown type gives Unknown.
// The result does not refer to packet.
func Unmarshal(packet []byte) (ssrc uint32, m Message, err error) {
	t, ok := Peek(packet)
	if !ok {
		return 0, nil, ErrNotTBCP
	}
	size := 4 * (int(binary.BigEndian.Uint16(packet[2:])) + 1)
	var app rtcp.ApplicationDefined
	if size > len(packet) || app.Unmarshal(packet[:size]) != nil {
		return 0, nil, ErrMalformed
	}
	r := reader{body: app.Data}
	m = readBody(t, &r)
	if r.malformed {
		return 0, nil, ErrMalformed
	}
	return app.SSRC, m, nil
}

// Peek reports whether packet starts with a TBCP header, and its type. It does
// not look at the body and does not allocate.
func Peek(packet []byte) (Type, bool) {
	if len(packet) < headerSize || packet[0]>>6 != 2 ||
		rtcp.PacketType(packet[1]) != rtcp.TypeApplicationDefined ||
		!bytes.EqualFold(packet[8:headerSize], []byte(appName)) {
		return 0, false
	}
	return Type(packet[0]) & maxType, true
}

func readBody(t Type, r *reader) Message {
	switch t {
	case TypeRequest:
		return readRequest(r)
	case TypeGranted:
		return readGranted(r)
	case TypeTaken, TypeTakenAckWanted:
		return readTaken(r, t == TypeTakenAckWanted)
	case TypeDeny:
		return readDeny(r)
	case TypeRelease:
		return readRelease(r)
	case TypeIdle:
		return Idle{}
	case TypeRevoke:
		return readRevoke(r)
	case TypeAck:
		return readAck(r)
	case TypeQueueRequest:
		return QueueRequest{}
	case TypeQueueResponse:
		return readQueueResponse(r)
	case TypeDisconnect:
		return Disconnect{}
	case TypeConnect:
		return readConnect(r)
	}
	return Unknown{Subtype: t, Body: bytes.Clone(r.body)}
}

// Unknown is a message of a type that this package does not define.
type Unknown struct {
	Subtype Type
	Body    []byte
}

// Type implements Message.
func (m Unknown) Type() Type { return m.Subtype }

func (m Unknown) write(w *writer) { w.body = append(w.body, m.Body...) }
