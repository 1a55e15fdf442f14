package sip

import (
	"net"
	"sync/atomic"

	sipgo "github.com/emiago/sipgo/sip"
)

// link is the connection of a sipgo transaction. sipgo decides when to send and
// to repeat, and the link holds what: bytes, which cost the collector nothing
// for the 32 s that a transaction lasts. sipgo itself gets only stand-ins, which
// it never changes, so they are shared.
//
// Its transport layer is not used: that remembers every UDP source for ever,
// reorders messages, and answers malformed ones with silence.
type link struct {
	agent  *Agent
	flow   Flow
	latest atomic.Pointer[[]byte] // the request, its ACK, or the latest response
}

func (l *link) hold(data []byte) { l.latest.Store(&data) }

// WriteMsg may come before any hold: sipgo's timer for a 100 fires if the process stalls as a transaction begins.
func (l *link) WriteMsg(sipgo.Message) error {
	if data := l.latest.Load(); data != nil && *data != nil {
		return l.agent.write(l.flow, *data)
	}
	return nil
}

func (l *link) LocalAddr() net.Addr { return net.UDPAddrFromAddrPort(l.flow.Local) }

// Connections belong to the agent, so transactions count no references.
func (*link) Ref(int) int            { return 1 }
func (*link) TryClose() (int, error) { return 1, nil }
func (*link) Close() error           { return nil }

// requestKind is all that sipgo's transactions ask of a request.
type requestKind struct {
	method    sipgo.RequestMethod
	transport Transport
}

var standInRequests = func() map[requestKind]*sipgo.Request {
	all := map[requestKind]*sipgo.Request{}
	for _, method := range []sipgo.RequestMethod{sipgo.INVITE, sipgo.ACK, sipgo.OPTIONS} {
		for _, transport := range []Transport{UDP, TCP, TLS} {
			r := &sipgo.Request{Method: method}
			r.SetTransport(transport.viaName())
			r.SetSource("-")
			r.AppendHeader(&sipgo.CSeqHeader{MethodName: method})
			all[requestKind{method, transport}] = r
		}
	}
	return all
}()

func standIn(method Method, transport Transport) *sipgo.Request {
	if method != Invite && method != Ack {
		method = Options // the other methods share one machine
	}
	return standInRequests[requestKind{sipgo.RequestMethod(method), transport}]
}

// standInResponses are indexed by the class of their status.
var standInResponses = func() (byClass [7]*sipgo.Response) {
	for class := range byClass {
		byClass[class] = sipgo.NewResponse(100*class, "")
		byClass[class].AppendHeader(&sipgo.CSeqHeader{})
		byClass[class].AppendHeader(&sipgo.ToHeader{})
	}
	return byClass
}()

func (s Status) standIn() *sipgo.Response { return standInResponses[min(max(s/100, 1), 6)] }
