package sip

import (
	"fmt"
	"log/slog"
	"net/netip"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/testkit/testclock"
)

// retained returns how many bytes of heap each of count calls of f leaves in use.
func retained(count int, f func(int)) int {
	inUse := func() int {
		var stats runtime.MemStats
		runtime.GC()
		runtime.GC() // empties the pools
		runtime.ReadMemStats(&stats)
		return int(stats.HeapAlloc)
	}
	before := inUse()
	for i := range count {
		f(i)
	}
	return (inUse() - before) / count
}

func TestATimerTakesLittleMemory(t *testing.T) {
	loop := NewLoop(testclock.New(), slog.New(slog.DiscardHandler))
	defer loop.Close()
	if size := retained(50_000, func(int) { loop.After(time.Hour, func() {}) }); size > 64 {
		t.Errorf("a timer takes %d bytes", size)
	}
}

func TestAnAnsweredRequestLeavesLittleHoweverLargeItWas(t *testing.T) {
	const calls = 4000
	a, take := unplugged(t, Config{Handle: acceptAll})
	pad := strings.NewReplacer(";rport", ";rport;padding="+strings.Repeat("x", 2000))
	size := retained(calls, func(i int) {
		a.loop.Do(func() {
			take([]byte(pad.Replace(string(toMember(Invite, i, "")))))
			take(toMember(Ack, i, ";tag=own"))
			take([]byte(pad.Replace(string(toMember(Bye, i, ";tag=own")))))
		})
	}) / 2
	a.loop.Do(func() {
		if counted := a.TransactionBytes() / (2 * calls); size > 250 || counted < size*2/3 || a.held != 0 {
			t.Errorf("a transaction leaves %d bytes and counts as %d; %d are still held", size, counted, a.held)
		}
	})
}

func TestAnUnansweredRequestCountsForWhatItHolds(t *testing.T) {
	for name, extra := range map[string]string{
		"plain": "", "many headers": strings.Repeat("X-A: b\r\n", 2000), "many hops": "v: " + strings.Repeat("S/2/U h,", 2000) + "S/2/U h\r\n",
	} {
		const count = 300
		a, take := unplugged(t, Config{Handle: func(*ServerTx) {}})
		size := retained(count, func(i int) {
			a.loop.Do(func() {
				take([]byte(strings.Replace(string(toMember(Invite, i, "")), "Supported", extra+"Supported", 1)))
			})
		})
		a.loop.Do(func() {
			if counted := a.TransactionBytes() / count; counted < size*2/3 || counted > 2*size {
				t.Errorf("%s: it holds %d bytes and counts as %d", name, size, counted)
			}
		})
	}
}

func TestAFloodDisplacesOnlyTheDismissalsOfOtherStrangers(t *testing.T) {
	handled, trusted := 0, true
	a, take := unplugged(t, Config{
		Trusts: func(netip.Addr) bool { return trusted },
		Handle: func(tx *ServerTx) {
			handled++
			tx.Dismiss(Refuse(StatusServiceUnavailable, "no").With("Subject", strings.Repeat("x", 60_000)))
		},
	})
	a.loop.Do(func() {
		take(toMember(Invite, 0, ""))
		trusted = false
		for i := range 100 {
			take(toMember(Invite, 1+i, ""))
		}
		for member, want := range map[int]int{0: 0, 1: 1, 100: 0} {
			handled = 0
			take(toMember(Invite, member, ""))
			equal(t, fmt.Sprint("handled again: ", member), handled, want)
		}
		equal(t, "within its room", a.dismissedOthers.size <= dismissedOthersRoom, true)
	})
}
