// Package proxy relays the media and floor messages of calls, as a translator in the sense of
// RFC 3550 section 7: SSRC, timestamp and payload cross unchanged.
//
// A [Leg] is the edge's ports toward one peer, and learns where that peer really is. A [Bridge] joins
// an access leg to a core leg for one call, and hands its RTP to the kernel when it can. Everything is
// safe for concurrent use, and no call waits for the network.
package proxy

// Locks are taken in this order: Bridge, Leg, allocator, portSet, poller, Trace.

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net/netip"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pocedge/pocedge/bpf"
)

const maxDSCP = 63

// ErrClosed is returned by a relay, leg or bridge that has been closed.
var ErrClosed = errors.New("proxy: closed")

// Config describes a relay.
type Config struct {
	Access, Core         SideConfig
	Kernel               *bpf.Forwarder // nil relays everything in user space
	MediaDSCP, FloorDSCP uint8
	Limits               Limits
	// MaxSockets leaves the process's other descriptors to the caller. Zero means no limit.
	MaxSockets int
	Logger     *slog.Logger // nil means slog.Default()
	// LatchClock replaces the machine's clock for how long a latch waits and a port rests, as a simulation needs. It may be nil.
	LatchClock func() time.Time

	// These may be nil. They hear the plain RTCP of connected calls on the relay's own goroutines,
	// with the call locked, so they must neither block nor call the relay.
	OnRTCP   func(RTCP)
	OnReport func(Report)
}

// Relay owns the media ports of both sides.
type Relay struct {
	sides                [2]*side
	kernel               *bpf.Forwarder
	mediaDSCP, floorDSCP uint8
	onRTCP               func(RTCP)
	onReport             func(Report)
	latchClock           func() time.Time

	packetInterval, floorInterval atomic.Int64 // nanoseconds; 0 for no limit
	leaving                       atomic.Bool  // whatever is closed from now on stays in the kernel

	// Floor messages and RTCP have a poller to themselves, so they never queue behind RTP.
	control   *poller
	media     []*poller
	nextMedia atomic.Uint32

	allocator allocator
	events    eventQueue
	counts    counts
	done      chan struct{}

	// sending is held to send without a bridge, so that Close need not visit every leg before it closes their sockets.
	sending sync.RWMutex
	closed  atomic.Bool // set with sending and mu held

	mu      sync.Mutex
	bridges map[*Bridge]struct{}
	traces  []*Trace
}

// New starts a relay. It opens no port until a leg needs one.
func New(config Config) (*Relay, error) {
	if max(config.MediaDSCP, config.FloorDSCP) > maxDSCP {
		return nil, fmt.Errorf("a DSCP is at most %d", maxDSCP)
	}
	r := &Relay{
		kernel: config.Kernel, mediaDSCP: config.MediaDSCP, floorDSCP: config.FloorDSCP,
		onRTCP: config.OnRTCP, onReport: config.OnReport, latchClock: config.LatchClock,
		allocator: allocator{maxSockets: cmp.Or(max(0, config.MaxSockets), math.MaxInt32), logger: cmp.Or(config.Logger, slog.Default())},
		events:    eventQueue{limit: maxEvents, ready: make(chan struct{}, 1)},
		done:      make(chan struct{}), bridges: map[*Bridge]struct{}{},
	}
	for name, sideConfig := range []SideConfig{Access: config.Access, Core: config.Core} {
		var err error
		if r.sides[name], err = newSide(r, Side(name), sideConfig); err != nil {
			return nil, fmt.Errorf("%v media: %w", Side(name), err)
		}
	}

	var pollers []*poller
	for range 1 + max(1, runtime.GOMAXPROCS(0)/2) {
		p, err := newPoller(r)
		if err != nil {
			for _, opened := range pollers {
				err = errors.Join(err, opened.close())
			}
			return nil, err
		}
		pollers = append(pollers, p)
	}
	r.SetLimits(config.Limits)
	r.control, r.media = pollers[0], pollers[1:]
	for _, p := range pollers {
		go p.run()
	}
	go r.notify()
	go r.sweepIdle()
	if config.MaxSockets > 0 {
		go growDescriptorTable(config.MaxSockets)
	}
	return r, nil
}

// Leave is like Close, but the kernel goes on forwarding. See [bpf.Forwarder.Leave].
func (r *Relay) Leave() error {
	r.leaving.Store(true)
	return r.Close()
}

// Close closes every leg, bridge and trace. Legs that are in no bridge cost it nothing. The kernel forwarder stays open.
func (r *Relay) Close() error {
	r.sending.Lock()
	r.mu.Lock()
	wasClosed, bridges, traces := r.closed.Swap(true), r.bridges, slices.Clone(r.traces)
	r.bridges = nil
	r.mu.Unlock()
	r.sending.Unlock()
	if wasClosed {
		return nil
	}
	close(r.done)
	for b := range bridges {
		b.Close()
	}
	for _, t := range traces {
		t.stop()
	}

	err := r.control.close()
	for _, p := range r.media {
		err = errors.Join(err, p.close())
	}
	r.allocator.close(r.leaving.Load())
	return err
}

// clock is for how long latches wait and ports rest.
func (r *Relay) clock() instant {
	if r.latchClock != nil {
		return instant(r.latchClock().UnixNano())
	}
	return now()
}

func (r *Relay) mediaPoller() *poller {
	return r.media[r.nextMedia.Add(1)%uint32(len(r.media))]
}

// isOwnPort reports whether a packet sent to end would come back to the relay.
func (r *Relay) isOwnPort(end netip.AddrPort) bool {
	return slices.ContainsFunc(r.sides[:], func(s *side) bool {
		return s.ports.contains(end.Port()) && slices.Contains(s.own, end.Addr())
	})
}
