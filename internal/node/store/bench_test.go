package store

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"syscall"
	"testing"
	"time"
)

var benchRecords = flag.Int("records", 10_000, "how many idle records the benchmark's store has")

func cpuTime() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // it cannot fail
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// BenchmarkCall makes the three writes of a call for users in random order, and counts the checkpoints' CPU too.
func BenchmarkCall(b *testing.B) {
	user := func(i int) Key { return Key(fmt.Sprintf("user/sip:%d@poc.example", i)) }
	idle, busy := append([]byte{IdleMark}, make([]byte, 499)...), make([]byte, 1500)
	s, err := OpenFile(b.TempDir())
	must(b, err)
	defer s.Close()
	changes := Changes{}
	for _, i := range rand.Perm(*benchRecords) {
		if changes[user(i)] = idle; len(changes) == 5000 {
			must(b, s.Write(changes))
			clear(changes)
		}
	}
	settle(b, s.(*file))
	before := cpuTime()
	for b.Loop() {
		key := user(rand.IntN(*benchRecords))
		for _, value := range [][]byte{busy, busy, idle} {
			must(b, s.Write(Changes{key: value}))
		}
	}
	b.ReportMetric(float64((cpuTime()-before).Microseconds())/float64(b.N), "cpu-µs/call")
}
