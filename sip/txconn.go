package sip

import (
	"net"
	"sync/atomic"

	sipgo "github.com/emiago/sipgo/sip"
)

// sipgoOverhead is about how many bytes one of sipgo's transactions takes with its timers.
const sipgoOverhead = 1024

// txConn is the connection of a sipgo transaction. sipgo decides when to send and
// to repeat, and txConn holds what: bytes, which cost the collector nothing.
// sipgo itself gets only stubs, which
// it never changes, so they are shared.
//
// Its transport layer is not used: that remembers every UDP source for ever,
// reorders messages, and answers malformed ones with silence.
type txConn struct {
	agent  *Agent
	flow   Flow
	latest atomic.Pointer[[]byte] // the request or the refusal
}

func (c *txConn) hold(data []byte) { c.latest.Store(&data) }

// WriteMsg may come before any hold: sipgo's timer for a 100 fires if the process stalls as a transaction begins.
func (c *txConn) WriteMsg(sipgo.Message) error {
	if data := c.latest.Load(); data != nil && *data != nil {
		return c.agent.write(c.flow, *data)
	}
	return nil
}

func (c *txConn) LocalAddr() net.Addr { return net.UDPAddrFromAddrPort(c.flow.Local) }

// Connections belong to the agent, so transactions count no references.
func (*txConn) Ref(int) int            { return 1 }
func (*txConn) TryClose() (int, error) { return 1, nil }
func (*txConn) Close() error           { return nil }

// requestKind is all that sipgo's transactions ask of a request.
type requestKind struct {
	method    sipgo.RequestMethod
	transport Transport
}

var stubRequests = func() map[requestKind]*sipgo.Request {
	all := map[requestKind]*sipgo.Request{}
	for _, method := range []sipgo.RequestMethod{sipgo.INVITE, sipgo.OPTIONS} {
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

func stub(method Method, transport Transport) *sipgo.Request {
	if method != Invite {
		method = Options // the other methods share one machine
	}
	return stubRequests[requestKind{sipgo.RequestMethod(method), transport}]
}

// stubResponses are indexed by the class of their status.
var stubResponses = func() (byClass [7]*sipgo.Response) {
	for class := range byClass {
		byClass[class] = sipgo.NewResponse(100*class, "")
		byClass[class].AppendHeader(&sipgo.CSeqHeader{})
		byClass[class].AppendHeader(&sipgo.ToHeader{})
	}
	return byClass
}()

func (s Status) stub() *sipgo.Response { return stubResponses[min(max(s/100, 1), 6)] }
