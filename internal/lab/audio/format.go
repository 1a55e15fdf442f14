package audio

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
)

// Format tags of the "fmt " chunk.
const (
	tagPCM        = 1
	tagFloat      = 3
	tagALaw       = 6
	tagMuLaw      = 7
	tagExtensible = 0xfffe
)

const minRate, maxRate = 4000, 384000

// format says how a WAV file stores its samples.
type format struct {
	rate, channels int
	width          int                    // bytes in one sample of one channel
	sample         func(b []byte) float64 // reads those bytes as a value between -1 and 1
}

// parseFormat reads a "fmt " chunk:
//
//	0    2         4     8         12           14    16 ... 24
//	tag  channels  rate  byte rate  frame bytes  bits  extension  tag again, if extensible
func parseFormat(chunk []byte, order binary.ByteOrder) (format, error) {
	if len(chunk) < 16 {
		return format{}, errors.New("its format chunk is too short")
	}
	tag := order.Uint16(chunk)
	if tag == tagExtensible && len(chunk) >= 26 {
		tag = order.Uint16(chunk[24:])
	}
	bits := int(order.Uint16(chunk[14:]))
	f := format{channels: int(order.Uint16(chunk[2:])), rate: int(order.Uint32(chunk[4:])), width: (bits + 7) / 8}
	if f.channels == 0 {
		return format{}, errors.New("it has no channels")
	}
	if f.rate < minRate || f.rate > maxRate {
		return format{}, fmt.Errorf("its rate of %d Hz is outside %d to %d Hz", f.rate, minRate, maxRate)
	}
	// Samples may sit in the upper bits of something wider, such as 24 in 32.
	f.width = max(f.width, int(order.Uint16(chunk[12:]))/f.channels)
	if f.sample = sampleReader(tag, f.width, order); f.sample == nil {
		return format{}, fmt.Errorf("its encoding (format %#04x, %d bits) is not PCM, floating point or G.711; "+
			"convert it, for example with: sox IN.wav -e signed -b 16 OUT.wav", tag, bits)
	}
	return f, nil
}

func sampleReader(tag uint16, width int, order binary.ByteOrder) func([]byte) float64 {
	switch {
	case tag == tagPCM && width == 1: // the only unsigned width
		return func(b []byte) float64 { return (float64(b[0]) - 128) / 128 }
	case tag == tagPCM && width >= 2 && width <= 4:
		at := 0
		if order == binary.LittleEndian {
			at = 4 - width
		}
		var word [4]byte
		return func(b []byte) float64 {
			copy(word[at:], b[:width])
			return float64(int32(order.Uint32(word[:]))) / (1 << 31)
		}
	case tag == tagFloat && width == 4:
		return func(b []byte) float64 { return clip(float64(math.Float32frombits(order.Uint32(b)))) }
	case tag == tagFloat && width == 8:
		return func(b []byte) float64 { return clip(math.Float64frombits(order.Uint64(b))) }
	case tag == tagALaw && width == 1:
		return func(b []byte) float64 { return float64(ALaw.expand(b[0])) / (1 << 15) }
	case tag == tagMuLaw && width == 1:
		return func(b []byte) float64 { return float64(MuLaw.expand(b[0])) / (1 << 15) }
	}
	return nil
}

// clip keeps one wild value from spreading through the filter.
func clip(sample float64) float64 {
	if math.IsNaN(sample) {
		return 0
	}
	return max(-1, min(1, sample))
}
