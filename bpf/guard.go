package bpf

import (
	"net"
	"net/netip"
)

// Guard has the kernel drop what strangers send to a port, or to an even port and the next. While the
// process is down, it drops what the host would answer with an ICMP error. A few strangers get through,
// so the caller must check sources too. The methods do nothing on a nil Guard.
type Guard struct {
	forwarder *Forwarder
	first     netip.AddrPort
	ports     int

	// Guarded by forwarder.mu.
	entry  forwardPort
	listed bool
}

// NewGuard returns a guard for ports that the caller has bound, or nil if the Forwarder is nil.
// Sources are told apart by their first bits. It has no effect until SetOpen is called.
func (f *Forwarder) NewGuard(first netip.AddrPort, ports, bits int) *Guard {
	if f == nil {
		return nil
	}
	if first.Addr().Unmap().Is4() {
		bits += 8 * (net.IPv6len - net.IPv4len)
	}
	mask, _ := netip.AddrFromSlice(net.CIDRMask(bits, 8*net.IPv6len))
	return &Guard{forwarder: f, first: first, ports: ports, entry: forwardPort{Mask: wireAddress(mask)}}
}

// SetOpen says whether anyone may send to the ports, or only those who were allowed.
func (g *Guard) SetOpen(open bool) {
	g.do(func(f *Forwarder) {
		before := g.entry
		if g.entry.Open = 0; open {
			g.entry.Open = 1
		}
		if g.listed && g.entry == before {
			return
		}
		g.listed = true
		for i := range g.ports {
			key := g.key(i)
			delete(f.orphans.ports, key)
			if f.objects.Ports.Put(&key, &g.entry) != nil {
				_ = f.objects.Ports.Delete(&key) // no guard is better than one that is out of date
			}
		}
	})
}

// Allow lets a source in, with no system call.
func (g *Guard) Allow(source netip.Addr) {
	g.do(func(f *Forwarder) {
		for _, bit := range g.bitsOf(source) {
			f.senders.set(bit)
		}
	})
}

// Forget undoes one Allow. A source that is not forgotten before Close gets through a later guard of the ports.
func (g *Guard) Forget(source netip.Addr) {
	g.do(func(f *Forwarder) {
		for _, bit := range g.bitsOf(source) {
			f.senders.unset(bit)
		}
	})
}

// bitsOf hashes as may_send does in guard.h.
func (g *Guard) bitsOf(source netip.Addr) [2]uint32 {
	hash := uint64(g.first.Port() / 2)
	for i, word := range wireAddress(source) {
		hash = (hash<<32 ^ hash>>32 ^ uint64(word&g.entry.Mask[i])) * 0x9e3779b97f4a7c15
		hash ^= hash >> 29
	}
	const size = uint64(8 * len(forwardSenderBlock{}.Bits))
	block := hash / size / size % uint64(len(g.forwarder.senders.all)) * size
	return [...]uint32{uint32(block + hash%size), uint32(block + hash/size%size)}
}

// Close gives the ports back to the host. A guard that is not closed stays for the next run.
func (g *Guard) Close() {
	g.do(func(f *Forwarder) {
		for i := range g.ports {
			if g.listed {
				_ = f.objects.Ports.Delete(new(g.key(i))) // fails only if the table had no room for it
			}
		}
		g.listed = false
	})
}

func (g *Guard) key(i int) forwardPortKey {
	port := netip.AddrPortFrom(g.first.Addr(), g.first.Port()+uint16(i))
	return forwardPortKey{Address: wireAddress(port.Addr()), Port: wirePort(port)}
}

func (g *Guard) do(action func(*Forwarder)) {
	if g != nil {
		g.forwarder.whileOpen(func() { action(g.forwarder) })
	}
}

// senderFilter is a counting Bloom filter. The kernel has one bit for each count, and the few counts above 1 are here.
type senderFilter struct {
	mapped[forwardSenderBlock]
	repeats map[uint32]uint32 // by bit
}

func (s *senderFilter) set(bit uint32) {
	if s.memory[bit/8]&(1<<(bit%8)) == 0 {
		s.memory[bit/8] |= 1 << (bit % 8)
		return
	}
	if s.repeats == nil {
		s.repeats = map[uint32]uint32{}
	}
	s.repeats[bit]++
}

func (s *senderFilter) unset(bit uint32) {
	switch s.repeats[bit] {
	case 0:
		s.memory[bit/8] &^= 1 << (bit % 8)
	case 1:
		delete(s.repeats, bit)
	default:
		s.repeats[bit]--
	}
}
