package record

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"
	"sync"
	"time"
)

// This file is how values become bytes. Every zero value is the byte 0.
//
//	number   an unsigned varint; a negative number is its two's complement
//	flags    a number with a bit for each, the first lowest
//	text     twice its length and then its bytes, or 2i+1 for the i-th known word
//	time     a number of Unix nanoseconds
//	address  its length and then its bytes, as netip.Addr marshals it
//	list     a number of items and then each; an optional value is a list of one or none
//	group    its length and then its fields. Zeros at its end are left out, and so a field can be added there.

// commonWords are known from the start, and each text that is spelt out becomes known, up to maxWords in all.
// Both are part of the format.
var commonWords = []string{"udp", "tcp", "tls", "audio", "application", "RTP/AVP", "TBCP", "AMR", "octet-align=1", ";+g.poc.talkburst"}

const maxWords = 64

var errMalformed = errors.New("it is cut short or malformed")

// coder writes values or reads them, so that one list of fields serves both ways. Writing changes no value.
type coder struct {
	reading bool
	words   []string

	out  []byte
	last int // where the last value that was not zero ends

	in     string // what is left of the current group; texts are parts of it
	anchor time.Time
	err    error
}

var coders = sync.Pool{New: func() any { return &coder{words: make([]string, 0, maxWords)} }}

func newWriter(out []byte) *coder {
	c := coders.Get().(*coder)
	c.words, c.out = append(c.words, commonWords...), out
	return c
}

func newReader(in string, anchor time.Time) *coder {
	c := newWriter(nil)
	c.reading, c.in, c.anchor = true, in, anchor
	return c
}

func (c *coder) release() {
	clear(c.words)
	*c = coder{words: c.words[:0]}
	coders.Put(c)
}

func (c *coder) fail() { c.in, c.err = "", errMalformed }

// uvarint writes n, or reads a number in its place.
func (c *coder) uvarint(n uint64) uint64 {
	if !c.reading {
		if c.out = binary.AppendUvarint(c.out, n); n != 0 {
			c.last = len(c.out)
		}
		return n
	}
	if c.in == "" {
		return 0
	}
	n, size := binary.Uvarint([]byte(c.in[:min(len(c.in), binary.MaxVarintLen64)]))
	if size <= 0 {
		c.fail()
		return 0
	}
	c.in = c.in[size:]
	return n
}

func (c *coder) take(length uint64) (taken string) {
	if length > uint64(len(c.in)) {
		c.fail()
		return ""
	}
	taken, c.in = c.in[:length], c.in[length:]
	return taken
}

type integer interface {
	~int | ~int64 | ~uint8 | ~uint16 | ~uint32 | ~uint64
}

func number[T integer](c *coder, value *T) {
	if n := c.uvarint(uint64(*value)); c.reading {
		*value = T(n)
	}
}

func (c *coder) flags(flags ...*bool) {
	var bits uint64
	for i, flag := range flags {
		if *flag {
			bits |= 1 << i
		}
	}
	if bits = c.uvarint(bits); c.reading {
		for i, flag := range flags {
			*flag = bits&(1<<i) != 0
		}
	}
}

func text[T ~string](c *coder, value *T) {
	if c.reading {
		*value = T(c.readText())
	} else {
		c.writeText(string(*value))
	}
}

func (c *coder) writeText(s string) {
	if s == "" {
		c.uvarint(0)
	} else if i := slices.Index(c.words, s); i >= 0 {
		c.uvarint(uint64(2*i + 1))
	} else {
		c.uvarint(uint64(2 * len(s)))
		c.out = append(c.out, s...)
		c.last = len(c.out)
		c.learn(s)
	}
}

func (c *coder) readText() string {
	switch n := c.uvarint(0); {
	case n == 0:
	case n%2 == 0:
		s := c.take(n / 2)
		c.learn(s)
		return s
	case n/2 < uint64(len(c.words)):
		return c.words[n/2]
	default:
		c.fail()
	}
	return ""
}

func (c *coder) learn(word string) {
	if len(c.words) < maxWords {
		c.words = append(c.words, word)
	}
}

func (c *coder) time(t *time.Time) {
	var unix int64
	if !t.IsZero() {
		unix = t.UnixNano()
	}
	if number(c, &unix); c.reading && unix != 0 {
		*t = c.anchor.Add(time.Duration(unix - c.anchor.UnixNano()))
	}
}

func (c *coder) addr(a *netip.Addr) {
	if c.reading {
		if a.UnmarshalBinary([]byte(c.take(c.uvarint(0)))) != nil {
			c.fail()
		}
	} else if c.uvarint(uint64(a.BitLen()/8+len(a.Zone()))) != 0 {
		c.out, _ = a.AppendBinary(c.out) // it cannot fail
		c.last = len(c.out)
	}
}

func (c *coder) addrPort(a *netip.AddrPort) {
	addr, port := a.Addr(), a.Port()
	c.addr(&addr)
	if number(c, &port); c.reading {
		*a = netip.AddrPortFrom(addr, port)
	}
}

// list keeps the bytes of items that are zero, so that a damaged number cannot ask for more items than there are bytes.
func list[T any](c *coder, items *[]T, item func(*coder, *T)) {
	switch n := c.uvarint(uint64(len(*items))); {
	case n == 0:
		return
	case !c.reading:
	case n > uint64(len(c.in)):
		c.fail()
	default:
		*items = make([]T, n)
	}
	for i := range *items {
		item(c, &(*items)[i])
	}
	c.last = len(c.out)
}

func optional[T any](c *coder, value **T, item func(*coder, *T)) {
	present := *value != nil
	if c.flags(&present); !present {
		return
	} else if c.reading {
		*value = new(T)
	}
	item(c, *value)
}

// group is what open has to remember for close.
type group struct {
	start, last int
	rest        string
}

// open begins a group. The usual call is "defer c.close(c.open())".
func (c *coder) open() group {
	if c.reading {
		inside := c.take(c.uvarint(0))
		g := group{rest: c.in}
		c.in = inside
		return g
	}
	c.out = append(c.out, 0)
	return group{start: len(c.out), last: c.last}
}

func (c *coder) close(g group) {
	if c.reading {
		c.in = g.rest
		return
	}
	if c.last < g.start { // all zeros
		c.out, c.last = c.out[:g.start], g.last
		return
	}
	var length [binary.MaxVarintLen64]byte
	n := binary.PutUvarint(length[:], uint64(c.last-g.start))
	c.out = slices.Replace(c.out[:c.last], g.start-1, g.start, length[:n]...)
	c.last = len(c.out)
}
