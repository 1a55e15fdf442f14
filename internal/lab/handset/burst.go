package handset

import (
	"slices"
	"time"

	"github.com/pocedge/pocedge/internal/lab/audio"
)

// Burst is one talker's speech, as it was sent or heard.
type Burst struct {
	SSRC    uint32
	Packets []Packet // in the order of their sequence numbers, each once
}

// Packet is the part of an RTP packet that matters to a listener.
type Packet struct {
	Sequence  uint16
	Timestamp uint32
	Law       audio.Law
	Payload   []byte
}

// Duration is how long the packets last, without the gaps between them.
func (b Burst) Duration() time.Duration {
	samples := 0
	for _, p := range b.Packets {
		samples += len(p.Payload)
	}
	return audio.Duration(samples)
}

// Lost counts the sequence numbers that are missing between the packets. As in
// RFC 3550 A.1, a very large step is a restart and not loss.
func (b Burst) Lost() (lost int) {
	const maxDropout = 3000
	for i := 1; i < len(b.Packets); i++ {
		if gap := int(b.Packets[i].Sequence - b.Packets[i-1].Sequence - 1); gap < maxDropout {
			lost += gap
		}
	}
	return lost
}

// Speech decodes the burst, with silence where the timestamps leave a gap.
func (b Burst) Speech() (speech []int16) {
	const longestGap = audio.Rate // or wild timestamps could fill the disk
	for i, p := range b.Packets {
		if i > 0 {
			before := b.Packets[i-1]
			gap := int32(p.Timestamp - before.Timestamp - uint32(len(before.Payload)))
			speech = append(speech, make([]int16, max(0, min(gap, longestGap)))...)
		}
		speech = append(speech, p.Law.Decode(p.Payload)...)
	}
	return speech
}

// add puts a packet in its place, across the wrap of the sequence numbers too.
func (b *Burst) add(p Packet) {
	i, repeated := slices.BinarySearchFunc(b.Packets, p, func(x, y Packet) int { return int(int16(x.Sequence - y.Sequence)) })
	if !repeated {
		b.Packets = slices.Insert(b.Packets, i, p)
	}
}
