package backlog

import "testing"

func TestAQueueIsFullByBytesOrByCount(t *testing.T) {
	var b Bytes
	queue := make(chan int, 3)
	for i, step := range []struct {
		taken, size int
		fits        bool
	}{
		{0, Limit - 1, true}, {0, 2, false}, {0, 1, true}, {0, 0, true},
		{1, 1, true}, {0, 1, false}, {3, Limit, true},
	} {
		for range step.taken {
			b.Taken(<-queue)
		}
		if Send(&b, queue, step.size, step.size) != step.fits {
			t.Fatalf("step %d: want fits = %t", i, step.fits)
		}
	}
}
