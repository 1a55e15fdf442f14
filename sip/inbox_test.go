package sip

import (
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/host/udp"
	"github.com/pocedge/pocedge/internal/testkit/testclock"
)

// unreadInbox has a small socket and no goroutine, as on one core with a busy loop. got counts what the loop has taken.
func unreadInbox(t *testing.T, loop *Loop) (in *inbox, send func(count int), got *int) {
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.MustParseAddrPort("127.0.0.1:0")))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close(); loop.Close() })
	got, local := new(int), conn.LocalAddr().(*net.UDPAddr).AddrPort()
	in = &inbox{agent: &Agent{loop: loop, config: Config{Dropped: func(Drop) { *got++ }}}, local: local, cramped: true}
	in.socket, _ = conn.SyscallConn()
	_ = in.socket.Control(func(fd uintptr) { udp.GrowReceiveBuffer(int(fd), 100_000) })
	return in, func(count int) {
		for range count {
			_, _ = conn.WriteToUDPAddrPort([]byte(strings.Repeat("x", 1000)), local) // got shows any loss
		}
	}, got
}

func TestABusyLoopEmptiesASmallSocketAndWarnsOfWhatItLost(t *testing.T) {
	var log strings.Builder
	clock := testclock.New()
	loop := NewLoop(clock, slog.New(slog.NewTextHandler(&log, nil)))
	in, send, got := unreadInbox(t, loop)
	loop.poll(in, true)
	burst := func(each int) (warnings int) {
		loop.Do(func() {
			for range 10 {
				send(each)
				clock.Advance(time.Millisecond, func() {})
				loop.call(func() {})
			}
		})
		for loop.unhandled.Load() > 0 {
			loop.Do(func() {})
		}
		loop.Do(func() { warnings = strings.Count(log.String(), "raise net.core.rmem_max") })
		return warnings
	}
	equal(t, "warnings", burst(40), 0)
	equal(t, "taken", *got, 400)
	equal(t, "warnings after an overflow", burst(400), 1)
}

func TestAFullInboxLeavesTheRestInItsSocketUntilThereIsRoom(t *testing.T) {
	loop := NewLoop(testclock.New(), slog.New(slog.DiscardHandler))
	in, send, got := unreadInbox(t, loop)
	loop.Do(func() {
		in.size = maxInbox - 1
		send(30)
		in.fill()
		equal(t, "stalled", in.stalled && len(in.waiting) < 30, true)
	})
	for loop.unhandled.Load() > 0 {
		loop.Do(func() {})
	}
	loop.Do(func() { equal(t, "taken", *got, 30) })
}
