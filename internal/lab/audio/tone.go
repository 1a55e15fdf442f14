package audio

import (
	"math"
	"time"
)

// Sweep returns a tone that rises from pitch to twice that. No stretch of it
// equals another, so a listener can tell a repeated or misplaced packet.
func Sweep(pitch float64, length time.Duration) []int16 {
	const level = 0.3
	speech := make([]int16, length/Duration(1))
	for i := range speech {
		t := float64(i) / Rate
		speech[i] = quantise(level * math.Sin(2*math.Pi*pitch*t*(1+t/length.Seconds()/2)))
	}
	return speech
}
