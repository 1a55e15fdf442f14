package sip

import (
	"bytes"
	"net/netip"
	"sync"
	"syscall"
	"time"

	"github.com/pocedge/pocedge/internal/host/udp"
)

const (
	// maxInbox is in bytes. Beyond it datagrams stay in the socket's buffer.
	maxInbox = 32 << 20
	// datagramOverhead is counted for each, so that tiny ones cannot queue for minutes.
	datagramOverhead = 512
	// crowd is fewer datagrams than fill a default buffer. When so many wait, the kernel is asked what it has dropped.
	crowd = 64
	// overflowQuiet is the least time between two warnings of a full buffer.
	overflowQuiet = time.Minute
)

// inbox holds the datagrams of one socket until the loop takes them. They are only copied
// here, and parsed later, so that the socket is emptied as fast as a server can fill it.
type inbox struct {
	agent  *Agent
	socket syscall.RawConn
	local  netip.AddrPort
	// cramped says that the socket's buffer is smaller than was asked for.
	cramped bool

	// Owned by the loop.
	drops  uint32
	warned time.Time

	mu             sync.Mutex
	waiting, aside datagrams // see triage
	taken          uint
	scheduled      bool // takeTurn is posted or running
	stalled        bool // the socket was left unread for want of room
}

type datagram struct {
	data    []byte
	from    netip.AddrPort
	arrived time.Duration // from the loop's epoch
}

// serve fills the inbox whenever the socket has something, until that is closed.
func (in *inbox) serve() {
	if in.cramped {
		in.agent.loop.poll(in, true)
		defer in.agent.loop.poll(in, false)
	}
	_ = in.socket.Read(func(uintptr) bool { // its error is that the socket is closed
		in.fill()
		return false
	})
}

// fill empties the socket. It never waits, and may be called from any goroutine.
func (in *inbox) fill() {
	for more := true; more; {
		more = false
		_ = in.socket.Control(func(fd uintptr) { more = in.receive(int(fd)) }) // a closed one has no more
	}
}

func (in *inbox) receive(fd int) (more bool) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.stalled = in.waiting.size >= maxInbox; in.stalled {
		return false
	}
	now := in.agent.loop.elapsed()
	more = udp.Receive(fd, func(data []byte, from netip.AddrPort) {
		if keepAlive := len(bytes.TrimLeft(data, "\r\n\x00 ")) == 0; !keepAlive {
			in.waiting.push(datagram{bytes.Clone(data), from, now})
			in.agent.loop.unhandled.Add(1)
		}
	})
	if len(in.waiting.list) > 0 && !in.scheduled {
		in.scheduled = true
		in.agent.loop.Post(in.takeTurn)
	}
	return more
}

func (in *inbox) takeTurn() {
	if loop := in.agent.loop; loop.turn(in.next) {
		loop.Post(in.takeTurn)
	}
}

// next returns the handling of the datagram whose turn it is, or nil.
func (in *inbox) next() func() {
	in.mu.Lock()
	defer in.mu.Unlock()
	queue := in.triage()
	if len(queue.list) == 0 {
		if in.stalled { // and all that it held was dropped
			in.stalled = false
			return in.fill
		}
		in.scheduled = false
		return nil
	}
	stalled, crowded := in.stalled, len(queue.list)%crowd == 0
	d := queue.pop()
	return func() {
		if in.agent.loop.noteHandled(); stalled {
			in.fill()
		}
		if in.cramped && crowded {
			in.warnOfOverflow()
		}
		in.agent.takeDatagram(d, in.local)
	}
}

func (in *inbox) warnOfOverflow() {
	loop, before := in.agent.loop, in.drops
	if !in.warned.IsZero() && loop.Now().Sub(in.warned) < overflowQuiet {
		return
	}
	_ = in.socket.Control(func(fd uintptr) { in.drops = udp.Drops(int(fd)) }) // a closed one drops nothing
	if in.drops != before {
		in.warned = loop.Now()
		loop.log.Warn("a SIP socket's buffer overflowed; raise net.core.rmem_max, or grant CAP_NET_ADMIN",
			"listener", in.local, "lost", in.drops-before, "rmem_max_needed", receiveBuffer)
	}
}
