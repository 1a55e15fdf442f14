package bench

import "math"

// floodRate is more than a generator can make.
const floodRate = 20e6

// ceiling is the outcome of a search for the highest rate.
type ceiling struct {
	rate             float64 // delivered, in the fastest trial that passed; 0 if none did
	generatorLimited bool
	cheapest         trial // of those that passed, if any did
}

const (
	usualTrials, mostTrials = 6, 12
	closeEnough             = 1.06 // between a rate that passes and one that fails
	leastGuess              = 20_000
)

// searchRate floods a forwarder for a first guess, and then closes in on the rate at which loss begins.
// The guess can be far too low, since a flooded relay may waste its time or stall.
func searchRate(try func(rate float64) (trial, error)) (found ceiling, _ error) {
	var passes, fails float64
	rate, stride := floodRate, 1.12
	for i := range mostTrials {
		t, err := try(rate)
		if err != nil {
			return found, err
		}
		before := found.rate
		found.consider(t)
		switch {
		// One pause makes the generator fall short too. It is at its limit when asking for more brings no more.
		case t.passed() && t.generatorFellShort() && (i == 0 || found.rate < closeEnough*before):
			return found, nil
		case i == 0:
			rate = max(0.95*t.deliveredRate(), leastGuess)
			continue
		case t.passed():
			passes, rate = rate, rate*stride
		default:
			fails, rate = rate, max(rate/stride, lowRate)
		}
		stride = min(stride*stride, 2)
		if passes > 0 && fails > 0 {
			if fails <= closeEnough*passes {
				break
			}
			rate = math.Sqrt(passes * fails)
		}
	}
	return found, nil
}

func (c *ceiling) consider(t trial) {
	first := c.cheapest.tally == nil
	if first || t.passed() && !c.cheapest.passed() || t.passed() == c.cheapest.passed() && t.cost() < c.cheapest.cost() {
		c.cheapest = t
	}
	if t.passed() && t.deliveredRate() > c.rate {
		c.rate, c.generatorLimited = t.deliveredRate(), t.generatorFellShort()
	}
}
