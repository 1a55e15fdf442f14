package audio

import (
	"math"
	"testing"
)

// level is the power of speech in decibels below full scale, without its ends.
func level(speech []int16) float64 {
	speech = speech[200 : len(speech)-200]
	var sum float64
	for _, s := range speech {
		sum += float64(s) * float64(s)
	}
	return 10 * math.Log10(sum/float64(len(speech))/(1<<30))
}

func TestResamplingKeepsTheTelephoneBandAndFoldsNothingIntoIt(t *testing.T) {
	for _, rate := range []int{11025, 16000, 44100, 48000, 192000} {
		gain := func(pitch float64) float64 {
			in := make([]float32, rate/4)
			for i := range in {
				in[i] = float32(0.5 * math.Sqrt2 * math.Sin(2*math.Pi*pitch*float64(i)/float64(rate)))
			}
			return level(resample(in, rate)) - 20*math.Log10(0.5)
		}
		for _, pitch := range []float64{300, 1000, 3400} {
			if g := gain(pitch); math.Abs(g) > 0.05 {
				t.Errorf("%v Hz sampled at %d: gain %.2f dB", pitch, rate, g)
			}
		}
		for _, pitch := range []float64{4010, 4600, 5400} {
			if g := gain(pitch); g > -70 {
				t.Errorf("%v Hz sampled at %d: only %.1f dB down", pitch, rate, -g)
			}
		}
	}
}
