package traffic

import (
	"cmp"
	"context"
	"math/rand/v2"
	"time"

	"github.com/pocedge/pocedge/tbcp"
)

// A burst's packets have the one talker's SSRC, and say in their speech bits whom they are for:
//
//	| RTP header(12) | AMR contents(8) | time sent(8) | member(4) | count(4) | zeros ... |
const (
	talkerSSRC = 0x7A1CE400 // listeners.c agrees
	memberAt   = stampAt + 8
)

// The speech that a packet may hold.
const (
	FrameTime     = 20 * time.Millisecond
	LongestPacket = 5 * FrameTime
)

// Burst is one talker's turn.
type Burst struct {
	Length     time.Duration
	PacketTime time.Duration // a multiple of FrameTime
}

// Packets is how many each member is sent.
func (b Burst) Packets() int { return max(int(b.Length/b.PacketTime), 1) }

// Recipient is the server's way to one of the [Listeners].
type Recipient struct {
	Member       int
	Media, Floor Path
}

// Spoken is how a burst was sent. Times are on the clock of the packets.
type Spoken struct {
	Taken, FirstPacket time.Duration // when the first of each left
	Behind             time.Duration // how late the last packet's first copy left
	Overflowed         int           // packets that found the relay's receive queue full
}

// Talk sends Taken and then the burst. The copies of each go back to back, as a controlling server sends them.
func (g *Generator) Talk(ctx context.Context, burst Burst, to []Recipient) (spoken Spoken, err error) {
	taken, err := tbcp.Marshal(1, tbcp.Taken{SSRC: talkerSSRC, URI: talker})
	if err != nil {
		return spoken, err
	}
	spoken.Taken = g.clock()
	if _, err := g.fanOut(to, taken, func(_ []byte, r Recipient, _ time.Duration) Path { return r.Floor }); err != nil {
		return spoken, err
	}
	frames := int(burst.PacketTime / FrameTime)
	packet, origin := amrPacket(frames), rand.Uint32()
	spoken.FirstPacket = g.clock()
	for n := range uint32(burst.Packets()) {
		due := spoken.FirstPacket + time.Duration(n)*burst.PacketTime
		time.Sleep(due - g.clock())
		spoken.Behind = g.clock() - due
		wire.PutUint16(packet[2:], uint16(origin+n))
		wire.PutUint32(packet[4:], origin+n*uint32(frames)*samplesPerFrame)
		wire.PutUint32(packet[memberAt+4:], n+1)
		overflowed, err := g.fanOut(to, packet, func(packet []byte, r Recipient, now time.Duration) Path {
			wire.PutUint64(packet[stampAt:], uint64(now))
			wire.PutUint32(packet[memberAt:], uint32(r.Member))
			return r.Media
		})
		if spoken.Overflowed += overflowed; err != nil || ctx.Err() != nil {
			return spoken, cmp.Or(err, context.Cause(ctx))
		}
		packet[1] &^= marker
	}
	return spoken, nil
}

const marker = 0x80

// amrPacket is a burst's first, with so many frames at 12.2 kbit/s in bandwidth-efficient packing (RFC 4867 4.3).
func amrPacket(frames int) []byte {
	const noRequest, goodFrame, follows, speechBits = 0xF, 7<<1 | 1, 1 << 5, 244
	contents := uint64(noRequest)
	for range frames {
		contents = contents<<6 | follows | goodFrame
	}
	contentsBits := 4 + 6*frames
	packet := make([]byte, rtpSize+(contentsBits+frames*speechBits+7)/8)
	packet[0], packet[1] = 0x80, marker|AMR.PayloadType
	wire.PutUint32(packet[8:], talkerSSRC)
	wire.PutUint64(packet[rtpSize:], contents&^follows<<(64-contentsBits))
	return packet
}

// fanOut sends a copy of payload to each recipient. What the receiving host has no room for is lost, as on a wire.
func (g *Generator) fanOut(to []Recipient, payload []byte, finish func(payload []byte, r Recipient, now time.Duration) Path) (overflowed int, _ error) {
	for first := 0; first < len(to); {
		count, now := min(batchSize, len(to)-first), g.clock()
		for slot := range count {
			frame := append(g.frames[slot][:headersSize], payload...)
			g.address(slot, frame, finish(frame[headersSize:], to[first+slot], now))
		}
		taken, err := g.send(count)
		if err != nil {
			return overflowed, err
		}
		// The system call stops at the first packet that is dropped, and the rest would follow it within microseconds.
		overflowed, first = overflowed+count-taken, first+count
	}
	return overflowed, nil
}
