package proxy

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"
)

const bindAttempts = 64

// pool hands out the ports of one local address. It is guarded by its allocator's lock.
type pool struct {
	*allocator
	side    *side
	address netip.Addr

	free      []uint16             // even ports, longest unused first
	spare     *block               // whose odd port waits for the next line that needs only one
	sets      map[uint16]*portSet  // by first port
	used      int                  // ports that have a line
	shareable map[shape][]*portSet // none is reserved
	misses    map[shape]miss
	idle      [2][]*portSet   // by number of ports, less one; about the longest idle first
	reserved  map[uint16]bool // by even port; see Relay.Reserve
}

// block is an even port and the next. It serves one RTP line or two floor lines.
type block struct {
	first uint16
	users int
}

func evenPorts(r PortRange) []uint16 {
	var ports []uint16
	for port := int(r.First) + int(r.First%2); port < int(r.Last); port += 2 {
		ports = append(ports, uint16(port))
	}
	return ports
}

func newPool(s *side, local netip.Addr) *pool {
	free := evenPorts(s.ports)
	rand.Shuffle(len(free), func(i, j int) { free[i], free[j] = free[j], free[i] })
	p := &pool{
		allocator: &s.relay.allocator, side: s, address: local, free: free,
		sets: map[uint16]*portSet{}, shareable: map[shape][]*portSet{}, misses: map[shape]miss{},
	}
	p.pools = append(p.pools, p)
	return p
}

// assign gives a line its ports.
func (p *pool) assign(l *line) error {
	set, err := p.find(l)
	if err != nil {
		p.warnOfRefusal(l, err)
		return err
	}
	p.seat(l, set)
	return nil
}

func (p *pool) find(l *line) (*portSet, error) {
	count := l.kind.ports()
	byAddress, byPort := shape{count, false}, shape{count, true}
	cramped := p.socketsScarce(count) || isScarce(p.used+count, p.side.ports.size())
	l.expected = cramped && l.canExpect()
	if l.identified() && (len(p.shareable[byAddress]) >= shareAbove || p.socketsScarce(count)) {
		if set := p.probe(l, byAddress); set != nil {
			return set, nil
		}
	}
	mayShareByPort := l.mayShareByPort()
	scarce := mayShareByPort && cramped
	if scarce && l.described() && len(p.shareable[byPort]) >= shareAbove {
		if set := p.probe(l, byPort); set != nil {
			return set, nil
		}
	}

	set, err := p.vacantSet(l)
	if err == nil {
		set.setByPort(scarce)
		return set, nil
	}
	if mayShareByPort {
		set = p.search(l, byPort)
	}
	if set == nil {
		set = p.search(l, byAddress)
	}
	if set == nil {
		return nil, err
	}
	return set, nil
}

// vacantSet returns ports that have no line: idle ones that have rested, or else new ones, or else any idle ones.
func (p *pool) vacantSet(l *line) (*portSet, error) {
	if !p.mayUse(p.side.name, l.kind.ports()) {
		return nil, errNoDescriptors
	}
	if set := p.takeRested(l); set != nil {
		return set, nil
	}
	for {
		set, err := p.openSet(l.kind.ports())
		if err == nil {
			return set, nil
		}
		if set := p.takeUnrested(l); set != nil {
			return set, nil
		}
		givers := []*pool{p}
		if errors.Is(err, errNoDescriptors) {
			givers = p.pools
		}
		if !slices.ContainsFunc(givers, (*pool).closeOneIdle) {
			return nil, err
		}
	}
}

// reassign gives a restored line the ports that it had.
func (p *pool) reassign(l *line, first uint16, count int) error {
	for _, port := range []uint16{first, first ^ 1} {
		if set := p.sets[port]; set != nil && set.lines == 0 {
			p.closeIdle(func(idle *portSet) bool { return idle == set })
		}
	}
	set := p.sets[first]
	if set == nil {
		var err error
		if set, err = p.reopen(first, count); err != nil {
			return fmt.Errorf("%w: port %d: %w", ErrNoPorts, first, err)
		}
		set.setByPort(l.byPort)
	} else if len(set.sockets) != count || set.byPort != l.byPort || !set.admitsRestored(l) {
		return fmt.Errorf("%w: port %d is another leg's", ErrNoPorts, first)
	}
	p.seat(l, set)
	return nil
}

// admitsRestored lets in lines whose peers have come to clash, since they were on these ports together before.
func (s *portSet) admitsRestored(l *line) bool {
	if s.byPort {
		return l.described() || s.owner == nil
	}
	return l.identified() && s.owner == nil
}

func (p *pool) reopen(first uint16, count int) (*portSet, error) {
	b := &block{first: first &^ 1}
	if neighbour := p.sets[first^1]; neighbour != nil {
		b = neighbour.block
	}
	set, err := p.bind(b, first, count)
	if err != nil {
		return nil, err
	}
	if i := slices.Index(p.free, b.first); i >= 0 {
		p.free = slices.Delete(p.free, i, i+1)
	}
	if p.spare == b {
		p.spare = nil
	}
	return set, nil
}

// openSet binds new ports, passing over those that another program has.
func (p *pool) openSet(count int) (*portSet, error) {
	if p.open+count > p.maxSockets {
		return nil, errNoDescriptors
	}
	if b := p.spare; count == 1 && b != nil {
		p.spare = nil
		if set, err := p.bind(b, b.first+1, count); err == nil {
			return set, nil
		}
	}
	var refused []uint16
	defer func() { p.free = append(p.free, refused...) }()
	for len(p.free) > 0 && len(refused) < bindAttempts {
		b := &block{first: p.pickRandom()}
		set, err := p.bind(b, b.first, count)
		if err == nil {
			if count == 1 {
				p.spare = b
			}
			return set, nil
		}
		refused = append(refused, b.first)
		if errors.Is(err, unix.EMFILE) {
			return nil, fmt.Errorf("%w: %w", errNoDescriptors, err)
		} else if !errors.Is(err, unix.EADDRINUSE) {
			return nil, fmt.Errorf("%w: %w", ErrNoPorts, err)
		}
	}
	return nil, ErrNoPorts
}

// pickRandom picks at random from the half that has been unused longest.
func (p *pool) pickRandom() uint16 {
	i := rand.IntN((len(p.free) + 1) / 2)
	port := p.free[i]
	p.free[i] = p.free[0]
	p.free = p.free[1:]
	return port
}

func (p *pool) bind(b *block, first uint16, count int) (*portSet, error) {
	relay := p.side.relay
	set := &portSet{side: p.side, block: b, position: unlisted, sockets: make([]*socket, 0, count)}
	for i := range count {
		s := &socket{set: set, role: role(i), local: netip.AddrPortFrom(p.address, first+uint16(i)), poller: relay.control}
		dscp := relay.mediaDSCP
		if count == 1 {
			dscp = relay.floorDSCP
		} else if s.role == mainPort {
			s.poller = relay.mediaPoller()
		}
		if err := s.open(dscp); err != nil {
			set.closeSockets()
			return nil, err
		}
		set.sockets = append(set.sockets, s)
	}
	set.guard = relay.kernel.NewGuard(set.sockets[mainPort].local, count, p.side.latchPrefix(p.address))
	p.sets[first] = set
	p.open += count
	b.users++
	return set, nil
}

// unbind gives the ports of an idle set back to the host.
func (p *pool) unbind(set *portSet) {
	delete(p.sets, set.first())
	p.open -= len(set.sockets)
	set.forget(set.lastPeers)
	set.guard.Close()
	set.closeSockets()
	if set.block.users--; set.block.users == 0 {
		if p.mayHandOut(set.block.first) {
			p.free = append(p.free, set.block.first)
		}
		if p.spare == set.block {
			p.spare = nil
		}
	}
}

// mayHandOut is false of a block that only restored lines can have.
func (p *pool) mayHandOut(first uint16) bool {
	return p.side.ports.contains(first) && p.side.ports.contains(first+1) && !p.reserved[first]
}

func (p *pool) seat(l *line, set *portSet) {
	l.ports, l.byPort = set, set.byPort
	if set.lines++; set.lines == 1 {
		p.countUsed(len(set.sockets))
	}
	set.fitBuffers()
	set.replace(l, nil, l.claims(l.leg.signalled))
	p.list(set)
}

func (p *pool) countUsed(ports int) {
	p.used += ports
	p.inUse.Add(int64(ports))
}

// reclaim follows a change in where a line's packets may come from.
func (p *pool) reclaim(l *line, before []claim) {
	set := l.ports
	if l.byPort && set.lines == 1 && !l.mayShareByPort() { // its answer has named a server that cannot share
		p.unlist(set)
		set.setByPort(false)
		l.byPort = false
	}
	if after := l.claims(l.leg.signalled); !slices.Equal(before, after) || set.owner == l {
		set.noteDepartures(before, after)
		set.replace(l, before, after)
	}
	p.list(set)
}

// retire gives up a line's claims, so that no more packets find it. Its ports stay until it is released.
func (l *line) retire(signalled address) {
	set, wasRetired := l.ports, l.released
	if l.released = true; set == nil || wasRetired {
		return
	}
	claims := l.claims(signalled)
	set.noteDepartures(l.appendClaims(make([]claim, 0, maxClaims), signalled, l.byPort || l.keptToItsSDP()), nil)
	if set.lines == 1 {
		set.allow(claims)
		set.lastPeers = append(set.lastPeers, claims...)
	}
	set.replace(l, claims, nil)
}

// release takes a line off its ports, which become idle if it was the last.
func (p *pool) release(l *line) {
	if p.closed {
		return
	}
	l.retire(l.leg.signalled)
	set := l.ports
	if set.lines--; set.lines == 0 {
		p.countUsed(-len(set.sockets))
		p.unlist(set)
		p.keepIdle(set)
	}
}

// reserve keeps new lines from these blocks, and no others.
func (p *pool) reserve(blocks map[uint16]bool) {
	p.closeIdle(func(set *portSet) bool { return blocks[set.block.first] })
	before := p.reserved
	p.reserved, p.spare = blocks, nil
	p.free = slices.DeleteFunc(p.free, func(first uint16) bool { return blocks[first] })
	for first := range before {
		if p.sets[first] == nil && p.sets[first+1] == nil && p.mayHandOut(first) {
			p.free = append(p.free, first)
		}
	}
	for _, set := range p.sets {
		if p.unlist(set); set.lines > 0 {
			p.list(set)
		}
	}
}
