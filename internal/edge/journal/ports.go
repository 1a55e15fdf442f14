package journal

import (
	"bytes"

	"github.com/pocedge/pocedge/internal/edge/record"
	"github.com/pocedge/pocedge/internal/node/store"
)

// The next start serves before it has read the idle sessions, and must not give their
// ports away meanwhile. So the ports that any session has are a record of their own.

const portsKey store.Key = "ports"

type sessionPorts struct {
	lines   map[uint16]int // that have each port; a reservation counts as one
	set     record.Ports   // the keys of lines
	written []byte
	// dirty is whether set may differ from written, and unsure whether the store may.
	dirty, inFlight, unsure bool
	reserved                []uint16 // by the last run, until its sessions are all back
}

// MovePorts notes that a user's sessions had some ports, and now have others.
func (j *Journal) MovePorts(before, after []uint16) {
	if j != nil {
		j.ports.move(before, after)
	}
}

// ReservedPorts returns those of the sessions that have not been read yet.
func (j *Journal) ReservedPorts() []uint16 {
	if j == nil {
		return nil
	}
	return j.ports.reserved
}

func (p *sessionPorts) move(before, after []uint16) {
	for _, port := range after {
		if p.lines[port]++; p.lines[port] == 1 {
			p.set.Set(port, true)
			p.dirty = true
		}
	}
	for _, port := range before {
		if p.lines[port]--; p.lines[port] == 0 {
			delete(p.lines, port)
			p.set.Set(port, false)
			p.dirty = true
		}
	}
}

func (p *sessionPorts) load(value []byte) error {
	var stored record.Ports
	if err := stored.Read(value); err != nil {
		return err
	}
	p.written, p.reserved = bytes.Clone(value), stored.List()
	p.move(nil, p.reserved)
	return nil
}

func (p *sessionPorts) collect(changes store.Changes) {
	if !p.dirty {
		return
	}
	if value := p.set.Record(); p.unsure || !bytes.Equal(value, p.written) {
		changes[portsKey], p.written, p.inFlight = value, value, true
	}
	p.dirty, p.unsure = false, false
}

func (p *sessionPorts) redo() {
	if p.inFlight {
		p.dirty, p.unsure, p.inFlight = true, true, false
	}
}
