package bpf

import (
	"errors"
	"fmt"
	"math"
	"net"
	"slices"
	"time"

	"github.com/cilium/ebpf/ringbuf"
)

// Packet is an RTP packet that the kernel forwarded or dropped.
type Packet struct {
	Flow     uint64        // the id given to NewFlow
	At       time.Duration // on the host's CLOCK_MONOTONIC
	In, Out  Path
	Length   int    // of the UDP payload
	Received []byte // its first 1,472 bytes
	Sent     []byte // the same as they left, or nil if the packet was dropped
}

// Capture receives copies of the packets of the flows whose Rule names it.
type Capture struct {
	forwarder  *Forwarder
	tag        uint8
	deliver    func(Packet)
	lostBefore uint64
}

// captures shares one ring, which is read only once somebody has asked for it.
type captures struct {
	ring  *ringbuf.Reader
	byTag map[uint8]*Capture
	last  uint8
}

// NewCapture calls deliver, which must not block, from one goroutine. At most 255 captures can be open.
func (f *Forwarder) NewCapture(deliver func(Packet)) (*Capture, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	all := &f.captures
	switch {
	case f.closed:
		return nil, net.ErrClosed
	case len(all.byTag) == math.MaxUint8:
		return nil, errors.New("bpf: too many captures are open")
	case all.ring == nil:
		ring, err := ringbuf.NewReader(f.objects.Records)
		if err != nil {
			return nil, fmt.Errorf("bpf: opening the capture ring: %w", err)
		}
		all.ring, all.byTag = ring, map[uint8]*Capture{}
		f.background.Go(func() { f.readRecords(ring) })
	}
	// Tags go round, since the ring may still hold records of a capture that was just closed.
	for all.last++; all.last == 0 || all.byTag[all.last] != nil; {
		all.last++
	}
	c := &Capture{forwarder: f, tag: all.last, deliver: deliver, lostBefore: f.losses(all.last)}
	all.byTag[c.tag] = c
	return c, nil
}

// Lost returns how many packets found the kernel's ring full, while the capture is open.
func (c *Capture) Lost() (lost uint64) {
	f := c.forwarder
	f.whileOpen(func() {
		if f.captures.byTag[c.tag] == c {
			lost = f.losses(c.tag) - c.lostBefore
		}
	})
	return lost
}

// Close ends the capture. A packet may still be delivered just after it.
func (c *Capture) Close() {
	f := c.forwarder
	f.whileOpen(func() {
		if f.captures.byTag[c.tag] == c {
			delete(f.captures.byTag, c.tag)
		}
	})
}

func (f *Forwarder) losses(tag uint8) (lost uint64) {
	_ = f.objects.Losses.Lookup(uint32(tag), &lost) // the array has every tag
	return lost
}

func (f *Forwarder) readRecords(ring *ringbuf.Reader) {
	var sample ringbuf.Record
	var record forwardRecord
	for ring.ReadInto(&sample) == nil {
		copy(bytesOf(&record), sample.RawSample)
		var c *Capture
		f.whileOpen(func() { c = f.captures.byTag[record.Tag] })
		if c != nil {
			c.deliver(record.packet())
		}
	}
}

func (r *forwardRecord) packet() Packet {
	p := Packet{
		Flow: r.Flow, At: time.Duration(r.At), In: r.In.path(), Out: r.Out.path(),
		Length: int(r.Length), Received: slices.Clone(r.Data[:min(int(r.Length), len(r.Data))]),
	}
	if r.Forwarded != 0 {
		p.Sent = slices.Clone(p.Received)
		copy(p.Sent, r.Start[:])
	}
	return p
}

func (c *captures) close() error {
	if c.ring == nil {
		return nil
	}
	return c.ring.Close()
}
