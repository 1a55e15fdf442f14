package legtest

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// Ports are a leg.Ports with no relay behind them.
type Ports struct {
	stage *Stage
	lines []proxy.Line // nil until they are opened
}

// NewPorts returns ports that are not open yet.
func (s *Stage) NewPorts() *Ports { return &Ports{stage: s} }

func refusePort(lines []proxy.Line, port uint16) error {
	if slices.ContainsFunc(lines, func(line proxy.Line) bool { return line.Peer.Port() == port }) {
		return sip.Refuse(sip.StatusNotAcceptableHere, "media cannot go to port %d", port)
	}
	return nil
}

// Check is that of leg.Ports.
func (p *Ports) Check(lines []proxy.Line) error { return refusePort(lines, 1) }

// Set is that of leg.Ports.
func (p *Ports) Set(lines []proxy.Line, near, signalled netip.Addr) error {
	s := p.stage
	if near != edgeAddr {
		s.t.Errorf("ports are wanted near %v", near)
	}
	for _, port := range []uint16{1, 5060} {
		if err := refusePort(lines, port); err != nil {
			return err
		}
	}
	if p.lines == nil {
		if s.room == 0 {
			return sip.Refuse(sip.StatusServiceUnavailable, "no media port is free")
		}
		s.room--
	}
	if p.lines = append([]proxy.Line{}, lines...); s.Shows("ports") {
		var targets []string
		for _, line := range lines {
			targets = append(targets, target(line))
		}
		s.Say("ports to %s (signalled by %s)", strings.Join(targets, "+"), NameOf(signalled))
	}
	return nil
}

// Addr is that of leg.Ports.
func (p *Ports) Addr(line int) netip.AddrPort {
	if p.lines == nil {
		p.stage.t.Fatal("the address of ports that are not open")
	}
	return lineAddr(line)
}

func lineAddr(line int) netip.AddrPort { return netip.AddrPortFrom(edgeAddr, uint16(20000+2*line)) }

// Target names where the media of the first line goes.
func (p *Ports) Target() string { return target(p.lines[0]) }

func target(line proxy.Line) string {
	name, port := NameOf(line.Peer.Addr()), int(line.Peer.Port())
	switch {
	case line.Kind == proxy.Off:
		return "off"
	case port >= mediaPort(1):
		return numbered(name, (port-mediaPort(0))/100)
	case port > 0:
		return fmt.Sprint(name, ":", port)
	}
	return name
}
