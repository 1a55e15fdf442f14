package tbcp

import (
	"encoding/binary"
	"iter"
	"strings"
	"unicode/utf8"
)

// MaxText is the most bytes that a URI, name or phrase can take.
const MaxText = 255

// itemCode starts an item: code(1) length(1) value. Zero is fill.
type itemCode uint8

const (
	itemURI          itemCode = 1 // SDES CNAME
	itemName         itemCode = 2 // SDES NAME
	itemParticipants itemCode = 100
	itemStopTalking  itemCode = 101
	itemPriority     itemCode = 102
	itemRequestTime  itemCode = 103
)

// writer builds a body, and remembers whether something did not fit.
type writer struct {
	body       []byte
	outOfRange bool
}

func (w *writer) uint8(v uint8)   { w.body = append(w.body, v) }
func (w *writer) uint16(v uint16) { w.body = binary.BigEndian.AppendUint16(w.body, v) }
func (w *writer) uint32(v uint32) { w.body = binary.BigEndian.AppendUint32(w.body, v) }

func (w *writer) fill() {
	for len(w.body)%4 != 0 {
		w.uint8(0)
	}
}

// text writes a length and as many whole characters as fit.
func (w *writer) text(s string) {
	s = strings.ToValidUTF8(s, string(utf8.RuneError))
	if len(s) > MaxText {
		end := MaxText
		for !utf8.RuneStart(s[end]) {
			end--
		}
		s = s[:end]
	}
	w.uint8(uint8(len(s)))
	w.body = append(w.body, s...)
}

func (w *writer) textItem(code itemCode, s string) {
	w.outOfRange = w.outOfRange || code == itemURI && len(s) > MaxText
	w.uint8(uint8(code))
	w.text(s)
}

func (w *writer) numberItem(code itemCode, v uint16) {
	w.body = append(w.body, byte(code), 2)
	w.uint16(v)
}

// reader consumes a body. Past its end it gives zeros and sets malformed, so
// that decoders read straight through and one check serves them all.
type reader struct {
	body      []byte
	malformed bool
}

func (r *reader) take(n int) []byte {
	if n > len(r.body) {
		r.body, r.malformed = nil, true
		return make([]byte, n)
	}
	taken := r.body[:n]
	r.body = r.body[n:]
	return taken
}

func (r *reader) uint8() uint8   { return r.take(1)[0] }
func (r *reader) uint16() uint16 { return binary.BigEndian.Uint16(r.take(2)) }
func (r *reader) uint32() uint32 { return binary.BigEndian.Uint32(r.take(4)) }

// value reads a length and that many bytes.
func (r *reader) value() []byte { return r.take(int(r.uint8())) }

// items yields the remaining items in whatever order they come, skipping fill.
func (r *reader) items() iter.Seq2[itemCode, []byte] {
	return func(yield func(itemCode, []byte) bool) {
		for len(r.body) > 0 {
			if code := itemCode(r.uint8()); code != 0 && !yield(code, r.value()) {
				return
			}
		}
	}
}

// number decodes an item's value, which must be size bytes long.
func (r *reader) number(value []byte, size int) (n uint64) {
	r.malformed = r.malformed || len(value) != size
	for _, b := range value {
		n = n<<8 | uint64(b)
	}
	return n
}
