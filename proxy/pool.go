package proxy

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"

	"golang.org/x/sys/unix"
)

const (
	// shareAbove is how many port sets of one size are open before legs start to share them.
	shareAbove   = 256
	shareProbes  = 16
	bindAttempts = 64
)

// ErrNoPorts means that the port range or the process's descriptors are used up.
var ErrNoPorts = errors.New("proxy: no media port is free")

// pool hands out the ports of one local address.
type pool struct {
	side    *side
	address netip.Addr

	mu        sync.Mutex
	free      []uint16            // even ports, longest unused first
	spare     *block              // whose odd port waits for the next line that needs only one
	sets      map[uint16]*portSet // by first port
	shareable [2][]*portSet       // by number of ports, less one; none is reserved
	reserved  map[uint16]bool     // by even port; see Relay.Reserve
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
	return &pool{side: s, address: local, free: free, sets: map[uint16]*portSet{}}
}

// assign gives a line its ports.
func (p *pool) assign(l *line, claims []claim) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	set, err := p.find(l, claims)
	if err != nil {
		return err
	}
	l.ports = set
	set.lines++
	p.applyClaims(l, nil, claims)
	return nil
}

// reassign gives a restored line the ports that it had.
func (p *pool) reassign(l *line, first uint16, count int) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	set := p.sets[first]
	if set == nil {
		var err error
		if set, err = p.reopen(first, count); err != nil {
			return fmt.Errorf("%w: port %d: %w", ErrNoPorts, first, err)
		}
	} else if len(set.sockets) != count || set.owner != nil || !l.described() {
		return fmt.Errorf("%w: port %d is another leg's", ErrNoPorts, first)
	}
	l.ports = set
	set.lines++
	p.applyClaims(l, nil, l.claims())
	return nil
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

func (p *pool) find(l *line, claims []claim) (*portSet, error) {
	var shareable []*portSet
	if l.described() { // otherwise there is nothing to tell its packets by
		shareable = p.shareable[l.kind.ports()-1]
	}
	if len(shareable) >= shareAbove {
		at := now().second()
		for range shareProbes {
			if set := shareable[rand.IntN(len(shareable))]; set.hasRoom(claims) && set.pastQuarantine(claims, at) {
				return set, nil
			}
		}
	}
	set, err := p.open(l.kind.ports())
	if err == nil {
		return set, nil
	}
	if i := slices.IndexFunc(shareable, func(set *portSet) bool { return set.hasRoom(claims) }); i >= 0 {
		return shareable[i], nil
	}
	for _, set := range p.sets { // a restored leg has shown what these ports are for, and that they can be shared
		if p.reserved[set.block.first] && l.described() && set.owner == nil && len(set.sockets) == l.kind.ports() && set.hasRoom(claims) {
			return set, nil
		}
	}
	return nil, err
}

// open binds new ports, passing over those that another program has.
func (p *pool) open(count int) (*portSet, error) {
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
		if !errors.Is(err, unix.EADDRINUSE) {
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
	set := &portSet{side: p.side, block: b, position: unlisted}
	for i := range count {
		s := &socket{set: set, role: role(i), local: netip.AddrPortFrom(p.address, first+uint16(i)), poller: relay.control}
		dscp := relay.mediaDSCP
		if count == 1 {
			dscp = relay.floorDSCP
		} else if s.role == mainPort {
			s.poller = relay.mediaPoller()
		}
		if err := s.open(dscp); err != nil {
			set.close()
			return nil, err
		}
		set.sockets = append(set.sockets, s)
	}
	set.guard = relay.kernel.NewGuard(set.sockets[mainPort].local, count, p.side.latchPrefix(p.address))
	p.sets[first] = set
	b.users++
	return set, nil
}

// reclaim follows a change in the addresses that a line's packets may come from.
func (p *pool) reclaim(l *line, before, after []claim) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.applyClaims(l, before, after)
}

func (p *pool) applyClaims(l *line, before, after []claim) {
	set := l.ports
	var owner *line
	if !l.described() {
		owner = l
	} else {
		p.list(set)
	}
	set.replace(owner, before, after)
}

func (p *pool) list(set *portSet) {
	if set.position == unlisted && !p.reserved[set.block.first] {
		list := &p.shareable[len(set.sockets)-1]
		set.position = len(*list)
		*list = append(*list, set)
	}
}

// reserve keeps new lines from these blocks, and no others.
func (p *pool) reserve(blocks map[uint16]bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for first := range p.reserved {
		if p.sets[first] == nil && p.sets[first+1] == nil && p.side.ports.contains(first) && p.side.ports.contains(first+1) {
			p.free = append(p.free, first)
		}
	}
	p.reserved, p.shareable, p.spare = blocks, [2][]*portSet{}, nil
	p.free = slices.DeleteFunc(p.free, func(first uint16) bool { return blocks[first] })
	for _, set := range p.sets {
		if set.position = unlisted; set.owner == nil {
			p.list(set)
		}
	}
}

// release takes a line off its ports, and closes them if it was the last.
func (p *pool) release(l *line, claims []claim) {
	p.mu.Lock()
	defer p.mu.Unlock()
	set := l.ports
	set.replace(nil, claims, nil)
	if set.lines--; set.lines > 0 {
		return
	}

	if set.position != unlisted {
		list := &p.shareable[len(set.sockets)-1]
		last := len(*list) - 1
		(*list)[last].position = set.position
		(*list)[set.position] = (*list)[last]
		*list = slices.Delete(*list, last, last+1)
	}
	delete(p.sets, set.first())
	set.close()
	if set.block.users--; set.block.users == 0 {
		if first, ports := set.block.first, p.side.ports; ports.contains(first) && ports.contains(first+1) && !p.reserved[first] { // a restored one may not be
			p.free = append(p.free, first)
		}
		if p.spare == set.block {
			p.spare = nil
		}
	}
}
