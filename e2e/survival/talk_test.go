package survival

import (
	"context"
	"encoding/binary"
	"fmt"
	"sync"
	"time"
)

// packetInterval is a tenth of a real talker's, so that a gap of a few milliseconds loses a packet.
// User space gets the real one, or a loaded machine would overflow its sockets.
func (l *lab) packetInterval() time.Duration {
	if l.settings["fastpath.mode"] == "off" {
		return 20 * time.Millisecond
	}
	return 2 * time.Millisecond
}

// maxInFlight packets fit in a socket of the edge, even at a page each as XDP passes them up.
// A talker waits at that many, so a stalled edge loses none, and a gap in forwarding still does.
const maxInFlight = 32

// talk has both ends of a call speak until the function that it returns is called.
// That checks that each packet came once, with its sequence number, from the port that the edge named.
func (l *lab) talk(c call) (finish func() (packets int)) {
	up, down := l.stream(c.access, c.core), l.stream(c.core, c.access)
	return func() int {
		l.Helper()
		return up() + down()
	}
}

func (l *lab) stream(from, to *dialog) (finish func() int) {
	first, listener := from.terminal.sequence.Load(), to.terminal
	heard, wrong := map[uint32]bool{}, 0
	listener.listen(func(p packet) {
		number := binary.BigEndian.Uint32(p.data[12:])
		if heard[number] || p.from != to.speech || binary.BigEndian.Uint16(p.data[2:]) != uint16(number) {
			wrong++
		}
		if number > first {
			heard[number] = true
		}
	})
	underWay := func() int {
		listener.mu.Lock()
		defer listener.mu.Unlock()
		return int(from.terminal.sequence.Load()-first) - len(heard)
	}
	talking, stop := context.WithCancel(l.Context())
	ticks := time.Tick(l.packetInterval())
	var talker sync.WaitGroup
	talker.Go(func() {
		for ; talking.Err() == nil; <-ticks {
			if underWay() < maxInFlight {
				from.speak()
			}
		}
	})
	return func() int {
		l.Helper()
		stop()
		talker.Wait()
		sent := int(from.terminal.sequence.Load() - first)
		l.awaitLonger(0, func() string {
			listener.mu.Lock()
			defer listener.mu.Unlock()
			return differs("packets heard", len(heard), sent) + differs("packets repeated or changed", wrong, 0)
		})
		listener.listen(nil)
		return sent
	}
}

func (t *terminal) listen(listener func(packet)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.listener = listener
}

func differs(what string, got, want int) (complaint string) {
	if got != want {
		return fmt.Sprintf("%s: %d, want %d. ", what, got, want)
	}
	return ""
}

const (
	kernelPackets = `pocedge_packets_total{path="kernel"}`
	kernelFlows   = "pocedge_kernel_flows "
	missingFlows  = "pocedge_kernel_missing_flows "
	mediaSockets  = "pocedge_media_sockets "
	sessions      = "pocedge_sessions{"
	calls         = "pocedge_calls{"
)

// awaitKernel waits until the kernel forwards the call both ways. No other call may be talking.
func (l *lab) awaitKernel(c call) {
	l.Helper()
	for _, way := range [][2]*dialog{{c.access, c.core}, {c.core, c.access}} {
		l.awaitLonger(0, func() string {
			before := l.metric(kernelPackets)
			must(l, way[0].speaksTo(way[1]))
			return differs("packets that the kernel forwarded", l.metric(kernelPackets)-before, 1)
		})
	}
}
