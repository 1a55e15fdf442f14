package proxy

import (
	"errors"
	"maps"
	"math"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/pocedge/pocedge/bpf"
)

const (
	maxTraces   = math.MaxUint8
	traceLength = 4096
)

// Captured is a datagram that a traced leg received or sent.
type Captured struct {
	At       time.Time
	Side     Side
	Sent     bool // by the edge; one that was received may yet have been dropped
	Kernel   bool // it never reached a socket
	From, To netip.AddrPort
	Data     []byte // the UDP payload
	Length   int    // more than len(Data) if the kernel cut it short
}

// Trace passes on copies of the datagrams of some legs. It loses them rather than hold up the relay.
type Trace struct {
	relay   *Relay
	capture *bpf.Capture // nil without a kernel forwarder
	queue   chan Captured
	drained chan struct{}

	mu   sync.Mutex
	legs map[*Leg]struct{} // nil once closed
	lost uint64
}

// NewTrace calls deliver from a goroutine of the trace's own. At most 255 traces can be open.
func (r *Relay) NewTrace(deliver func(Captured)) (*Trace, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case r.closed.Load():
		return nil, ErrClosed
	case len(r.traces) == maxTraces:
		return nil, errors.New("proxy: too many traces are open")
	}
	t := &Trace{relay: r, queue: make(chan Captured, traceLength), drained: make(chan struct{}), legs: map[*Leg]struct{}{}}
	if r.kernel != nil {
		var err error
		if t.capture, err = r.kernel.NewCapture(t.addFromKernel); err != nil {
			return nil, err
		}
	}
	r.traces = append(r.traces, t)
	go func() {
		defer close(t.drained)
		for captured := range t.queue {
			deliver(captured)
		}
	}()
	return t, nil
}

// SetTrace has the leg traced from now on, along with any leg that it is joined to. Nil ends that.
// If both legs of a bridge have a trace, the access leg's gets the datagrams.
func (leg *Leg) SetTrace(t *Trace) {
	leg.mu.Lock()
	leg.trace.Load().remove(leg)
	if t != nil && !leg.closed {
		t.include(leg)
	}
	leg.mu.Unlock()
	leg.refreshBridge()
}

func (t *Trace) include(leg *Leg) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.legs != nil {
		t.legs[leg] = struct{}{}
		leg.trace.Store(t)
	}
}

func (t *Trace) remove(leg *Leg) {
	if t != nil {
		t.mu.Lock()
		defer t.mu.Unlock()
		delete(t.legs, leg)
		leg.trace.CompareAndSwap(t, nil)
	}
}

// Lost returns how many datagrams were missed so far. A packet that the kernel had no room for counts once.
func (t *Trace) Lost() uint64 {
	var inKernel uint64
	if t.capture != nil {
		inKernel = t.capture.Lost()
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.legs == nil {
		return t.lost
	}
	return t.lost + inKernel
}

// Close ends the trace on all its legs, and waits until what was queued has been delivered.
func (t *Trace) Close() {
	t.stop()
	<-t.drained
}

func (t *Trace) stop() {
	lost := t.Lost()
	t.mu.Lock()
	legs := t.legs
	if legs != nil {
		t.legs, t.lost = nil, max(t.lost, lost)
		close(t.queue)
	}
	t.mu.Unlock()
	for leg := range maps.Keys(legs) {
		t.remove(leg)
		leg.refreshBridge()
	}
	if t.capture != nil {
		t.capture.Close()
	}
	t.relay.mu.Lock()
	defer t.relay.mu.Unlock()
	t.relay.traces = slices.DeleteFunc(t.relay.traces, func(open *Trace) bool { return open == t })
}

// trace returns nil unless one of the bridge's legs is traced.
func (b *Bridge) trace() *Trace {
	if t := b.legs[Access].trace.Load(); t != nil {
		return t
	}
	return b.legs[Core].trace.Load()
}

func (leg *Leg) activeTrace() *Trace {
	if b := leg.bridge.Load(); b != nil {
		return b.trace()
	}
	return leg.trace.Load()
}

func (t *Trace) received(p *packet) {
	s := p.line.ports.sockets[p.role]
	t.add(Captured{At: p.at.time(), Side: s.set.side.name, From: p.from.addrPort(), To: s.local, Data: slices.Clone(p.data), Length: len(p.data)})
}

func (t *Trace) sent(to target, data []byte) {
	s := to.socket
	t.add(Captured{At: time.Now(), Side: s.set.side.name, Sent: true, From: s.local, To: to.to.addrPort(), Data: slices.Clone(data), Length: len(data)})
}

func (t *Trace) addFromKernel(p bpf.Packet) {
	c := Captured{At: instant(p.At).time(), Side: sideOfFlow(p.Flow), Kernel: true, From: p.In.Remote, To: p.In.Local, Data: p.Received, Length: p.Length}
	if t.add(c); p.Sent != nil {
		c.Side, c.Sent, c.From, c.To, c.Data = c.Side.other(), true, p.Out.Local, p.Out.Remote, p.Sent
		t.add(c)
	}
}

func (t *Trace) add(c Captured) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.legs == nil {
		return
	}
	select {
	case t.queue <- c:
	default:
		t.lost++
	}
}
