package proxy

import (
	"net/netip"

	"github.com/pion/rtcp"
)

// RTCP is a datagram as it arrived on an RTP line, less any floor messages.
type RTCP struct {
	Leg      *Leg
	Observer Observer // the leg's
	Side     Side
	Line     int
	From, To netip.AddrPort
	Data     []byte // valid only during the call
}

// Report is what a peer says of a stream that it receives (RFC 3550 section 6.4.1).
type Report struct {
	Side         Side // of the peer that reports
	Line         int
	FractionLost uint8  // in 256ths
	Jitter       uint32 // in timestamp units
	ClockRate    uint32 // the pair's
}

func (f *flow) observeRTCP(p *packet) {
	if show := f.bridge.relay.onRTCP; show != nil {
		leg := p.line.leg
		show(RTCP{leg, leg.observer, f.side, f.in, p.from.addrPort(), p.line.ports.sockets[p.role].local, p.data})
	}
}

// observeReport takes a report on f, which has come from the other side.
func (f *flow) observeReport(report *rtcp.ReceptionReport) {
	if show := f.bridge.relay.onReport; show != nil {
		show(Report{f.side.other(), f.out, report.FractionLost, report.Jitter, f.clockRate})
	}
}
