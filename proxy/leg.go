package proxy

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/pocedge/pocedge/internal/host/udp"
	"github.com/pocedge/pocedge/proxy/internal/latch"
)

// LegConfig describes a new leg.
type LegConfig struct {
	Side   Side
	Family Family     // AnyFamily follows the lines, then Near, then Signalled
	Near   netip.Addr // the local address to prefer, if the side has it
	// Signalled is the source of the peer's SIP, from which its media may come too. Leave it zero
	// if that is a proxy: legs that name the same address cannot share ports.
	Signalled netip.Addr
	Lines     []Line
	Observer  Observer // may be nil
}

// Leg is the edge's ports toward one peer. It can be in one bridge after another.
type Leg struct {
	pool     *pool
	observer Observer
	bridge   atomic.Pointer[Bridge]
	trace    atomic.Pointer[Trace]

	floorBooked, movesBooked atomic.Int64 // see book

	mu          sync.Mutex
	closed      bool
	latchNotify notifyState
	signalled   address
	lines       []*line
}

// line is the state of one Line. Its pointers come first, which spares the collector the rest.
type line struct {
	leg   *Leg
	ports *portSet // nil for a line that has never been on; a line that needs other ports is replaced

	workingSet atomic.Pointer[workingSet] // of the flow that its packets take, if there is one

	// Guarded by leg.mu.
	kernelView  *kernelView
	streams     [2]stream // by role
	index       uint8
	kind        Kind
	mux, onHold bool
	byPort      bool // as its ports are
	expected    bool // at the signalled address alone, until it is described; see identified
	released    bool // for packets that have already found it
}

// newLeg makes a leg with blank lines. Nearly all have speech and a floor, and are then one object of 512 bytes.
func newLeg(p *pool, observer Observer, lines int) *Leg {
	whole := &struct {
		leg      Leg
		pointers [2]*line
		lines    [2]line
	}{leg: Leg{pool: p, observer: observer}}
	leg := &whole.leg
	leg.lines = whole.pointers[:0]
	for i := range lines {
		if i < len(whole.lines) {
			leg.lines = append(leg.lines, &whole.lines[i])
		} else {
			leg.lines = append(leg.lines, &line{})
		}
		leg.lines[i].leg, leg.lines[i].index = leg, uint8(i)
	}
	return leg
}

// OpenLeg gives each line its ports. Those that are new are opened in the calling thread's network namespace.
// It fails with an *AddressError or ErrNoPorts.
func (r *Relay) OpenLeg(config LegConfig) (*Leg, error) {
	pools, err := r.sides[config.Side].poolsFor(config)
	for _, p := range pools {
		leg := newLeg(p, config.Observer, len(config.Lines))
		leg.signalled = leg.signalledAfter(config.Signalled)
		if err = leg.open(func(l *line, at latch.Second) error { return l.open(config.Lines[l.index], at) }); err == nil {
			return leg, nil
		}
	}
	if r.closed.Load() {
		return nil, ErrClosed
	}
	return nil, err
}

// open sets up each line of a new leg, or else none.
func (leg *Leg) open(setUp func(*line, latch.Second) error) error {
	defer leg.lockPorts().unlock()
	if leg.pool.closed {
		return ErrClosed
	}
	at := leg.latchTime(now())
	for _, l := range leg.lines {
		if err := setUp(l, at); err != nil {
			releaseLines(leg.lines)
			return err
		}
	}
	leg.relay().counts.legs.Add(1)
	return nil
}

func (l *line) open(description Line, at latch.Second) error {
	if l.describe(description, at); l.kind == Off {
		return nil
	}
	return l.leg.pool.assign(l)
}

// lockedPorts is a leg that holds both its own lock and the allocator's.
type lockedPorts struct{ leg *Leg }

func (leg *Leg) lockPorts() lockedPorts {
	leg.mu.Lock()
	leg.pool.mu.Lock()
	return lockedPorts{leg}
}

func (l lockedPorts) unlock() {
	l.leg.pool.mu.Unlock()
	l.leg.mu.Unlock()
}

func (leg *Leg) signalledAfter(source netip.Addr) address {
	if familyOf(source) == familyOf(leg.Addr()) {
		return toAddress(source)
	}
	return leg.signalled
}

// Addr returns the local address of all the leg's lines.
func (leg *Leg) Addr() netip.Addr { return leg.pool.address }

// Port returns a line's local port, or 0 if the line has never been on. RTCP has the next port.
func (leg *Leg) Port(index int) uint16 {
	leg.mu.Lock()
	defer leg.mu.Unlock()
	if l := leg.line(index); l != nil && l.ports != nil {
		return l.ports.first()
	}
	return 0
}

func (leg *Leg) line(index int) *line {
	if index < 0 || index >= len(leg.lines) {
		return nil
	}
	return leg.lines[index]
}

// Check returns the *AddressError, if any, that Update would give for these lines.
func (leg *Leg) Check(lines []Line) error {
	defer leg.lockPorts().unlock()
	return leg.check(lines)
}

func (leg *Leg) check(lines []Line) error {
	if err := leg.pool.check(lines); err != nil {
		return err
	}
	for i, l := range leg.lines[:min(len(lines), len(leg.lines))] {
		if err := l.checkShared(lines[i]); err != nil {
			return err
		}
	}
	return nil
}

// Update applies an offer or answer, or else changes nothing. Lines keep their ports, unless one
// changes between RTP and a floor protocol, and keep their latches while their peers stay the same.
// Missing lines are Off, and a zero signalled address keeps the old one.
func (leg *Leg) Update(lines []Line, signalled netip.Addr) error {
	replaced, err := leg.update(lines, signalled)
	if err != nil {
		return err
	}
	leg.refreshBridge()
	leg.release(replaced) // only now that no flow sends from their sockets
	return nil
}

func (leg *Leg) update(lines []Line, source netip.Addr) (replaced []*line, err error) {
	defer leg.lockPorts().unlock()
	if leg.closed || leg.pool.closed {
		return nil, ErrClosed
	}
	if err := leg.check(lines); err != nil {
		return nil, err
	}
	if missing := len(leg.lines) - len(lines); missing > 0 {
		lines = slices.Concat(lines, make([]Line, missing))
	}

	formerly, at := leg.signalled, leg.latchTime(now())
	leg.signalled = leg.signalledAfter(source)
	added, err := leg.addLines(lines, at)
	if err != nil {
		leg.signalled = formerly
		return nil, err
	}
	for i, old := range leg.lines {
		before := old.claims(formerly)
		if added[i] != nil {
			old.retire(formerly)
			replaced, leg.lines[i] = append(replaced, old), added[i]
		} else if old.describe(lines[i], at); old.ports != nil {
			leg.pool.reclaim(old, before)
		}
	}
	leg.lines = append(leg.lines, added[len(leg.lines):]...)
	return replaced, nil
}

// addLines makes the lines that are new or need other ports, all or none. The others are left nil.
func (leg *Leg) addLines(lines []Line, at latch.Second) ([]*line, error) {
	added := make([]*line, len(lines))
	for i, description := range lines {
		if old := leg.line(i); old != nil && old.canBecome(description.Kind) {
			continue
		}
		added[i] = &line{leg: leg, index: uint8(i)}
		if err := added[i].open(description, at); err != nil {
			releaseLines(added)
			return nil, err
		}
	}
	return added, nil
}

func (l *line) canBecome(kind Kind) bool {
	return kind == Off || l.ports != nil && len(l.ports.sockets) == kind.ports()
}

// described reports whether the peer has ever said where it is.
func (l *line) described() bool { return l.streams[mainPort].declared.known() }

// identified reports whether the line's packets can be told by their address. A line that is not needs ports to itself.
func (l *line) identified() bool { return l.described() || l.expected }

// canExpect reports whether the line leads to a handset whose address signalling has shown.
func (l *line) canExpect() bool { return l.leg.side() == Access && l.leg.signalled != address{} }

// describe keeps the last addresses through a hold or a time switched off, and with them the latches.
func (l *line) describe(description Line, at latch.Second) {
	l.catchUp()
	peer, rtcp := description.peers()
	l.kind, l.onHold = description.Kind, !peer.IsValid()
	l.mux = l.kind.carriesRTP() && (description.Mux || peer.IsValid() && rtcp == peer)
	if l.mux {
		rtcp = netip.AddrPort{}
	}
	if !l.onHold {
		l.streams[mainPort].declare(toEndpoint(peer), at)
		l.streams[rtcpPort].declare(toEndpoint(rtcp), at)
	}
	for i := range l.streams {
		if s := &l.streams[i]; s.latched().known() && !l.names(s.latched().address) {
			s.Release(at)
		}
	}
}

// controlRole is the port that carries the line's RTCP.
func (l *line) controlRole() role {
	if l.kind.carriesRTP() && !l.mux {
		return rtcpPort
	}
	return mainPort
}

// target returns where packets for the line's peer go.
func (l *line) target(r role) target {
	sendTo := l.leg.pool.side.sendTo
	to := l.streams[r].destination(sendTo)
	if l.kind == Off || l.released || l.onHold || !to.known() {
		return target{}
	}
	// A peer with one port for floor and RTCP may have opened its NAT only toward our RTCP port.
	if l.kind == Floor && !l.streams[r].latched().known() {
		for _, other := range l.leg.lines {
			if s := &other.streams[other.controlRole()]; l.sharesPeerPort(other) && s.destination(sendTo) != s.declared {
				return other.target(other.controlRole())
			}
		}
	}
	return target{l.ports.sockets[r], to}
}

// SendFloor sends a message of the edge's own to the peer of a floor line.
func (leg *Leg) SendFloor(index int, message []byte) error {
	leg.mu.Lock()
	defer leg.mu.Unlock()
	leg.relay().sending.RLock()
	defer leg.relay().sending.RUnlock()
	l := leg.line(index)
	switch {
	case leg.closed || leg.relay().closed.Load():
		return ErrClosed
	case l == nil || l.kind.ports() != 1:
		return fmt.Errorf("proxy: line %d is not a floor line", index)
	}
	t := l.target(mainPort)
	if t.socket == nil {
		return errors.New("proxy: the floor line has no peer to send to")
	}
	if trace := leg.activeTrace(); trace != nil {
		trace.sent(t, message)
	}
	return os.NewSyscallError("sendto", unix.Sendto(t.socket.fd, message, 0, udp.Sockaddr(t.to.addrPort())))
}

// Close ends the leg's bridge, if any, and gives up its ports.
func (leg *Leg) Close() {
	leg.mu.Lock()
	wasClosed, lines := leg.closed, leg.lines
	leg.closed = true
	leg.mu.Unlock()
	if wasClosed {
		return
	}
	leg.closeBridge()
	leg.release(lines)
	leg.trace.Load().remove(leg)
	leg.relay().counts.legs.Add(-1)
}

func (leg *Leg) release(lines []*line) {
	if len(lines) > 0 {
		defer leg.lockPorts().unlock()
		releaseLines(lines)
	}
}

func releaseLines(lines []*line) {
	for _, l := range lines {
		if l != nil && l.ports != nil {
			l.leg.pool.release(l)
		}
	}
}

func (leg *Leg) relay() *Relay { return leg.pool.side.relay }

func (leg *Leg) side() Side { return leg.pool.side.name }

func (leg *Leg) isClosed() bool {
	leg.mu.Lock()
	defer leg.mu.Unlock()
	return leg.closed
}

func (leg *Leg) refreshBridge() {
	if b := leg.bridge.Load(); b != nil {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.refresh()
	}
}

func (leg *Leg) closeBridge() {
	if b := leg.bridge.Load(); b != nil {
		b.Close()
	}
}
