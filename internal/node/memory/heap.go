package memory

import (
	"context"
	"runtime"
	"runtime/metrics"
)

// heap is the Go runtime's memory at one moment, in bytes.
type heap struct {
	live     int64 // as the latest collection found
	overhead int64 // stacks, and the runtime's own tables
	roots    int64 // stacks and globals, which the collector's percentage is of too
	occupied int64 // all that cannot be given back now, with garbage and the gaps between objects
	mapped   int64 // all that has not been given back

	allocated, collections int64 // ever

	percent   int
	softLimit int64
}

// held is what no collection would free.
func (h heap) held() int64 { return h.live + h.overhead }

func readHeap() heap {
	var live, stacks, globals, total, released, free, objects, gaps, allocated, collections, percent, softLimit int64
	wanted := []struct {
		name  string
		value *int64
	}{
		{"/gc/heap/live:bytes", &live},
		{"/gc/scan/stack:bytes", &stacks},
		{"/gc/scan/globals:bytes", &globals},
		{"/memory/classes/total:bytes", &total},
		{"/memory/classes/heap/released:bytes", &released},
		{"/memory/classes/heap/free:bytes", &free},
		{"/memory/classes/heap/objects:bytes", &objects},
		{"/memory/classes/heap/unused:bytes", &gaps},
		{"/gc/heap/allocs:bytes", &allocated},
		{"/gc/cycles/total:gc-cycles", &collections},
		{"/gc/gogc:percent", &percent},
		{"/gc/gomemlimit:bytes", &softLimit},
	}
	samples := make([]metrics.Sample, len(wanted))
	for i, w := range wanted {
		samples[i].Name = w.name
	}
	metrics.Read(samples)
	for i, w := range wanted {
		*w.value = int64(samples[i].Value.Uint64())
	}
	occupied := total - released - free
	return heap{
		live: live, overhead: occupied - objects - gaps, roots: stacks + globals, occupied: occupied, mapped: total - released,
		allocated: allocated, collections: collections, percent: int(percent), softLimit: softLimit,
	}
}

// afterEachCollection signals until ctx ends. The runtime has no such hook, but it cleans up after garbage.
func afterEachCollection(ctx context.Context, signal chan<- struct{}) {
	garbage := new(*byte) // with a pointer, since tiny objects without one are freed only together
	runtime.AddCleanup(garbage, func(signal chan<- struct{}) {
		if ctx.Err() == nil {
			afterEachCollection(ctx, signal)
		}
		select {
		case signal <- struct{}{}:
		default:
		}
	}, signal)
}
