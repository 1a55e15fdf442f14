package audio

import (
	"math"
	"sync"
)

// The low-pass filter is a Blackman-windowed sinc. At 8 kHz it is flat over the
// telephone band, to 3,400 Hz, and more than 70 dB down from 4,000 Hz on.
const (
	cutoff    = 0.4625 // of the lower of the two rates
	lobes     = 36     // zero crossings on each side
	lobeSteps = 256    // table entries between two crossings
)

var sincTable = sync.OnceValue(func() []float64 {
	table := make([]float64, lobes*lobeSteps+2)
	table[0] = 1
	for i := 1; i <= lobes*lobeSteps; i++ {
		x := math.Pi * float64(i) / lobeSteps
		window := 0.42 + 0.5*math.Cos(x/lobes) + 0.08*math.Cos(2*x/lobes)
		table[i] = window * math.Sin(x) / x
	}
	return table
})

// resample converts samples between -1 and 1, taken at the given rate, to speech.
func resample(in []float32, rate int) []int16 {
	out := make([]int16, (int64(len(in))*Rate+int64(rate)/2)/int64(rate))
	if rate == Rate {
		for i, sample := range in {
			out[i] = quantise(float64(sample))
		}
		return out
	}
	table := sincTable()
	lobesPerSample := 2 * cutoff * float64(min(rate, Rate)) / float64(rate)
	reach := lobes / lobesPerSample
	for i := range out {
		centre := float64(i) * float64(rate) / Rate
		first, last := max(0, int(math.Ceil(centre-reach))), min(len(in)-1, int(centre+reach))
		var sum float64
		for j := first; j <= last; j++ {
			at := math.Abs(float64(j)-centre) * lobesPerSample * lobeSteps
			k := int(at)
			sum += float64(in[j]) * (table[k] + (at-float64(k))*(table[k+1]-table[k]))
		}
		out[i] = quantise(sum * lobesPerSample)
	}
	return out
}

func quantise(sample float64) int16 {
	return int16(max(math.MinInt16, min(math.MaxInt16, math.Round(sample*(1<<15)))))
}
