package sip

import (
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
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
		in.waiting.size = maxInbox - 1
		send(30)
		in.fill()
		equal(t, "stalled", in.stalled && len(in.waiting.list) < 30, true)
	})
	for loop.unhandled.Load() > 0 {
		loop.Do(func() {})
	}
	loop.Do(func() { equal(t, "taken", *got, 30) })
}

func TestAnInboxThatIsBehindLetsNewRequestsWaitAndDropsTheOldest(t *testing.T) {
	clock, server, stranger := testclock.New(), netip.MustParseAddrPort("192.0.2.7:5060"), netip.MustParseAddrPort("192.0.2.8:5060")
	loop := NewLoop(clock, slog.New(slog.DiscardHandler))
	defer loop.Close()
	in, _, dropped := unreadInbox(t, loop)
	in.agent.config.Trusts = func(a netip.Addr) bool { return a == server.Addr() }
	arrive := func(from netip.AddrPort, texts ...string) {
		for _, text := range texts {
			in.waiting.push(datagram{[]byte(text), from, loop.elapsed()})
		}
	}
	take := func(count int) (first []string) {
		for range count {
			if queue := in.triage(); len(queue.list) > 0 {
				first = append(first, strings.Fields(string(queue.pop().data))[0])
			}
		}
		return first
	}
	const urgent = "Resource-Priority: esnet.1\r\n"
	arrive(server, slices.Repeat([]string{"INVITE a\r\nTo: <a>\r\n\r\nTo: body;tag=1"}, 2*crowd)...)
	arrive(stranger, "FORGED a\r\n"+urgent, "OPTIONS a\r\n", "BYE a\r\nt: <a>;tag=1\r\n", "SIP/2.0 200 OK\r\n")
	arrive(server, "CANCEL a\r\nTo: <a>\r\n", "URGENT a\r\n"+urgent, "OPTIONS a\r\n")
	arrive(server, slices.Repeat([]string{"ACK a\r\nTO: <a>;tag=1\r\n"}, 4)...)
	equal(t, "in a burst", fmt.Sprint(take(2)), "[INVITE INVITE]")

	in.taken = 0
	clock.Advance(behindAfter+1, func() {})
	equal(t, "behind", fmt.Sprint(take(10)), "[BYE SIP/2.0 URGENT OPTIONS ACK ACK ACK INVITE ACK INVITE]")
	arrive(server, "REGISTER a\r\n")
	clock.Advance(maxAside-behindAfter, func() {})
	equal(t, "later", fmt.Sprint(take(10)), "[REGISTER]")
	equal(t, "dropped", *dropped, 2*crowd-4+3)
}
