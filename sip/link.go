package sip

import (
	"net"
	"sync/atomic"

	sipgo "github.com/emiago/sipgo/sip"
)

// link is the connection that a sipgo transaction writes to. sipgo's own
// transport layer is not used: it remembers every UDP source for ever, reorders
// messages, and answers malformed ones with silence.
type link struct {
	agent *Agent
	flow  Flow
	// ack is the ACK that sipgo made for a refused INVITE. sipgo would stall for
	// T2 before repeating it.
	ack atomic.Pointer[[]byte]
}

func (l *link) WriteMsg(wire sipgo.Message) error {
	data := encode(wire)
	if request, ok := wire.(*sipgo.Request); ok && request.IsAck() {
		l.ack.Store(&data)
	}
	return l.agent.write(l.flow, data)
}

func (l *link) LocalAddr() net.Addr { return net.UDPAddrFromAddrPort(l.flow.Local) }

// Connections belong to the agent, so transactions count no references.
func (*link) Ref(int) int            { return 1 }
func (*link) TryClose() (int, error) { return 1, nil }
func (*link) Close() error           { return nil }
