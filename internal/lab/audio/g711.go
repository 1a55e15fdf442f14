// Package audio turns WAV files into telephone speech and back. Speech is
// always one channel of 16-bit samples at [Rate].
package audio

import (
	"time"

	"github.com/zaf/g711"
)

// Rate is the number of samples in a second of speech.
const Rate = 8000

// Duration is how long that many samples last.
func Duration(samples int) time.Duration {
	return time.Duration(samples) * (time.Second / Rate)
}

// Law is one of the two companding laws of G.711, under its name in SDP.
type Law string

// The laws of G.711.
const (
	ALaw  Law = "PCMA"
	MuLaw Law = "PCMU"
)

// Encode returns one byte for each sample.
func (l Law) Encode(speech []int16) []byte {
	encode := g711.EncodeAlawFrame
	if l == MuLaw {
		encode = g711.EncodeUlawFrame
	}
	coded := make([]byte, len(speech))
	for i, sample := range speech {
		coded[i] = encode(sample)
	}
	return coded
}

// Decode returns one sample for each byte.
func (l Law) Decode(coded []byte) []int16 {
	speech := make([]int16, len(coded))
	for i, b := range coded {
		speech[i] = l.expand(b)
	}
	return speech
}

func (l Law) expand(b byte) int16 {
	if l == MuLaw {
		return g711.DecodeUlawFrame(b)
	}
	return g711.DecodeAlawFrame(b)
}
