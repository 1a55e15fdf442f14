package floor

import (
	"time"

	"github.com/pocedge/pocedge/tbcp"
)

// Packet is an RTP packet and what the floor needs to know of it.
type Packet struct {
	SSRC     uint32
	Sequence uint16
	Silent   bool // it carries no speech; matters only from a plain client
	Bytes    []byte
}

// Buffered is a packet that waits for its listeners.
type Buffered struct {
	Packet  Packet
	Arrived time.Time
}

// Sequence is an RTP sequence number that may not be known yet.
type Sequence struct {
	Number uint16
	Known  bool
}

// maxMisorder is how far behind a packet may be and still count as reordered (RFC 3550 A.1).
const maxMisorder = 100

// reached reports whether s is n or later, across the 16-bit wrap.
func (s Sequence) reached(n uint16) bool { return s.Known && int16(s.Number-n) >= 0 }

func (s Sequence) justPassed(n uint16) bool { return s.Known && s.Number-n < maxMisorder }

// deliver forwards a talker's packet, or buffers it behind those that wait (6.4.2).
func (f *Floor) deliver(talker *Client, p Packet) {
	waiting := len(f.Burst.Buffer) > 0
	switch {
	case !waiting && (!f.Expecting || len(f.listeners(talker)) > 0):
		f.forward(talker, p)
	case !f.bufferFull():
		f.Burst.Buffer = append(f.Burst.Buffer, Buffered{p, f.now})
	default:
		f.emit(Drop{BufferFull, 1})
		if f.State == Taken && f.Timers[Playout].IsZero() {
			f.enterPendingRevoke(tbcp.RevokeSoleUser)
		}
	}
}

// bufferFull leaves room for jitter once playout runs, when packets leave as fast as they come.
func (f *Floor) bufferFull() bool {
	limit := f.Settings.Buffer
	if !f.Timers[Playout].IsZero() {
		limit += maxMisorder
	}
	return len(f.Burst.Buffer) >= limit
}

func (f *Floor) forward(talker *Client, p Packet) {
	var to []ID
	for _, c := range f.listeners(talker) {
		if !c.OnHold {
			to = append(to, c.ID)
		}
	}
	f.emit(Forward{talker.ID, to, p})
}

// startPlayout begins to empty the buffer when its first listener has come.
func (f *Floor) startPlayout() {
	if len(f.Burst.Buffer) > 0 && f.Timers[Playout].IsZero() && len(f.listeners(f.client(f.Burst.Talker))) > 0 {
		f.Burst.Delay = f.now.Sub(f.Burst.Buffer[0].Arrived)
		f.playOut()
	}
}

func (f *Floor) playOut() {
	b := &f.Burst
	f.forward(f.client(b.Talker), b.Buffer[0].Packet)
	b.Buffer = b.Buffer[1:]
	if len(b.Buffer) > 0 {
		f.Timers[Playout] = b.Buffer[0].Arrived.Add(b.Delay)
	} else if f.State == PlayingOut {
		f.enterIdle()
	}
}

func (f *Floor) dropBuffer() {
	if n := len(f.Burst.Buffer); n > 0 {
		f.emit(Drop{Unplayed, n})
	}
	f.Burst.Buffer = nil
	f.Timers.stop(Playout)
}
