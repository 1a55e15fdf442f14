package rig

import "testing"

func TestUsersDifferAndComeInNoOrder(t *testing.T) {
	const count = 20_000
	seen, rises := map[string]bool{}, 0
	for i := range count {
		if seen[userName(i)] = true; userName(i+1) > userName(i) {
			rises++
		}
	}
	if len(seen) != count || rises < count*4/10 || rises > count*6/10 {
		t.Errorf("%d names of %d differ, and %d sort before the next", len(seen), count, rises)
	}
}
