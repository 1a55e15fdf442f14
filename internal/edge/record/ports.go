package record

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math"
	"math/bits"
)

// Ports is a set of port numbers, a bit for each. Its record is portsMark, the
// number of empty bytes at its start, and the bytes up to the last that is not empty.
type Ports [(math.MaxUint16 + 1) / 8]byte

// Set adds a port or removes it.
func (p *Ports) Set(port uint16, member bool) {
	if p[port/8] &^= 1 << (port % 8); member {
		p[port/8] |= 1 << (port % 8)
	}
}

// List returns the ports in order.
func (p *Ports) List() (ports []uint16) {
	for i, b := range p {
		for ; b != 0; b &= b - 1 {
			ports = append(ports, uint16(8*i+bits.TrailingZeros8(b)))
		}
	}
	return ports
}

// Record returns nil for an empty set.
func (p *Ports) Record() []byte {
	rest := bytes.TrimLeft(p[:], "\x00")
	if len(rest) == 0 {
		return nil
	}
	head := binary.BigEndian.AppendUint16([]byte{portsMark}, uint16(len(p)-len(rest)))
	return append(head, bytes.TrimRight(rest, "\x00")...)
}

// Read takes the ports of a record into an empty set.
func (p *Ports) Read(record []byte) error {
	const head = 3
	if len(record) >= head && record[0] == portsMark {
		if skipped := int(binary.BigEndian.Uint16(record[1:])); skipped+len(record)-head <= len(p) {
			copy(p[skipped:], record[head:])
			return nil
		}
	}
	return errors.New("it is no set of ports")
}
