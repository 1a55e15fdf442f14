package bench

// floodRate is more than a generator can make.
const floodRate = 20e6

// ceiling is the outcome of a search for the highest rate.
type ceiling struct {
	rate             float64 // delivered, in the fastest trial that passed; 0 if none did
	generatorLimited bool
	cheapest         trial // of those that passed, if any did
}

const searchTrials = 6

// searchRate floods a forwarder, and if that loses packets closes in on the rate that does not.
func searchRate(try func(rate float64) (trial, error)) (found ceiling, _ error) {
	low, high, rate := 0.0, 0.0, floodRate
	for i := range searchTrials {
		t, err := try(rate)
		if err != nil {
			return found, err
		}
		found.consider(t)
		switch {
		case t.passed() && i == 0:
			return found, nil
		case i == 0:
			// A flooded relay wastes time on what it then drops, so its ceiling can lie well above what it delivered.
			high = min(t.offeredRate(), 2*max(t.deliveredRate(), lowRate))
			rate = 0.95 * min(high, max(t.deliveredRate(), lowRate))
			continue
		case t.passed():
			low = rate
		default:
			high = rate
		}
		if rate = (low + high) / 2; low == 0 {
			rate = high * 0.7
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
