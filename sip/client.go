package sip

import (
	"errors"
	"time"

	sipgo "github.com/emiago/sipgo/sip"
)

const (
	// maxDatagram is the size above which RFC 3261 18.1.1 prefers TCP.
	maxDatagram = 1300
	// upgradeTimeout is short, because the peer may well have no TCP.
	upgradeTimeout = 500 * time.Millisecond
)

type clientKey struct {
	branch string
	method Method
}

// ClientTx is a request that was sent.
type ClientTx struct {
	agent    *Agent
	request  Request // with the flow and Via that it was sent with
	handle   func(*Response)
	tx       *sipgo.ClientTx // nil before the start, and once it only lingers
	txConn   *txConn
	stream   *stream
	upstream *ServerTx // whose request this one forwards, or nil
	fallback Flow      // UDP, while TCP is being tried for a large request

	proceeding bool
	final      Status
	invite     inviteState
}

// Send sends a request other than ACK and CANCEL. handle, which may be nil, gets
// any provisional responses and then exactly one final response, never before
// Send has returned. A 2xx to an INVITE must be confirmed with Ack.
func (a *Agent) Send(r *Request, handle func(*Response)) *ClientTx {
	if handle == nil {
		handle = func(*Response) {}
	}
	c := &ClientTx{agent: a, request: *r, handle: handle}
	switch err := a.route(&c.request); {
	case err != nil:
		a.loop.Post(func() { c.fail(StatusServiceUnavailable) })
	case r.InDialog():
		a.commit(func(bool) { c.start(dialTimeout) })
	default:
		c.start(dialTimeout)
	}
	return c
}

// route settles a request's flow and gives it a Via.
func (a *Agent) route(r *Request) (err error) {
	if r.routed {
		if r.Flow, err = a.nextHop(r); err != nil {
			return err
		}
	}
	if !r.Flow.Valid() {
		return errNotConnected
	}
	r.routed = false
	r.vias = []via{{
		transport: r.Flow.Transport.viaName(),
		sentBy:    a.advertised(r.Flow.Local).String(),
		params:    Params(";branch=" + branchCookie + NewToken() + ";rport"),
	}}
	return nil
}

func (c *ClientTx) start(timeout time.Duration) {
	a, r := c.agent, &c.request
	data := a.encodeRequest(r)
	if len(data) > maxDatagram && c.upgrade() {
		return
	}
	if r.Flow.Transport != UDP {
		c.stream = a.connect(r.Flow, timeout)
		if c.stream.unanswered == nil {
			c.stream.unanswered = map[*ClientTx]struct{}{}
		}
		c.stream.unanswered[c] = struct{}{}
	}
	key := c.key()
	c.txConn = &txConn{agent: a, flow: r.Flow}
	c.txConn.hold(data)
	tx := sipgo.NewClientTx(key.branch, stub(r.Method, r.Flow.Transport), c.txConn, a.loop.log)
	c.tx, a.clients[key] = tx, c
	tx.OnTerminate(func(_ string, err error) {
		a.loop.Post(func() {
			if c.tx != nil {
				forget(&a.clients, key)
			}
			if c.tx == tx {
				c.terminated(err)
			}
		})
	})
	go discardResponses(tx)
	if tx.Init() != nil {
		tx.Terminate()
	}
}

// discardResponses keeps sipgo from blocking. takeResponse delivers responses
// itself, which keeps them in order with the requests around them.
func discardResponses(tx *sipgo.ClientTx) {
	for {
		select {
		case res := <-tx.Responses():
			if !res.IsProvisional() {
				return
			}
		case <-tx.Done():
			return
		}
	}
}

// upgrade restarts a large UDP request on TCP, if the agent speaks TCP and the
// peer is not behind NAT.
func (c *ClientTx) upgrade() bool {
	r := &c.request
	if r.Flow.Transport != UDP || r.Pinned || r.Method == Cancel || c.tx != nil {
		return false
	}
	flow, err := c.agent.flowTo(TCP, r.Flow.Remote)
	if err != nil {
		return false
	}
	c.fallback = r.Flow
	c.restart(flow, upgradeTimeout)
	return true
}

func (c *ClientTx) restart(flow Flow, timeout time.Duration) {
	c.request.Flow = flow
	_ = c.agent.route(&c.request) // fails only for a flow that is unknown
	c.start(timeout)
}

func (c *ClientTx) terminated(err error) {
	switch {
	case c.final != 0:
	case errors.Is(err, sipgo.ErrTransactionTimeout):
		c.fail(StatusTimeout)
	default:
		c.transportFailed()
	}
}

func (c *ClientTx) transportFailed() {
	c.leaveStream()
	c.tx.Terminate()
	if flow := c.fallback; flow.Valid() && !c.invite.cancelled {
		c.fallback = Flow{}
		c.restart(flow, 0)
		return
	}
	c.fail(StatusServiceUnavailable)
}

func (c *ClientTx) leaveStream() {
	if c.stream != nil {
		delete(c.stream.unanswered, c)
		c.stream = nil
	}
}

// fail makes up the final response that never came.
func (c *ClientTx) fail(status Status) {
	if c.final == 0 {
		r := &c.request
		c.deliver(&Response{Status: status, Message: Message{Method: r.Method, From: r.From, To: r.To, CallID: r.CallID, CSeq: r.CSeq}})
	}
}

func (a *Agent) takeResponse(res *Response) {
	c, ok := a.clients[clientKey{res.vias[0].branch(), res.Method}]
	switch {
	case !ok:
		a.takeStray(res)
	case c.final == 0:
		switch {
		case !res.Status.Final():
			c.tx.Receive(res.Status.stub())
		case res.Method == Invite && !res.Status.Success():
			c.txConn.hold(a.encodeRequest(c.cancelOrAck(Ack, res.To)))
			c.tx.Receive(res.Status.stub())
		default:
			c.linger()
		}
		c.deliver(res)
	case res.Method == Invite && res.Status.Final():
		c.takeLateAnswer(res)
	}
}

// linger takes the transaction from sipgo once it has nothing more to send (RFC 3261 17.1.2.2, RFC 6026 7.2).
func (c *ClientTx) linger() {
	a, key := c.agent, c.key()
	c.txConn.hold(nil) // for a repeat that is under way
	c.tx.Terminate()
	c.tx, c.txConn = nil, nil
	queue := &a.short
	if key.method == Invite {
		queue = &a.long
	}
	queue.add(func() { forget(&a.clients, key) })
}

func (c *ClientTx) key() clientKey { return clientKey{c.request.vias[0].branch(), c.request.Method} }

func (c *ClientTx) deliver(res *Response) {
	c.leaveStream()
	c.fallback = Flow{}
	handle := c.handle
	if res.Status.Final() {
		// What is left must last 32 s, for repeats and forks.
		c.final, c.handle = res.Status, nil
		c.request.Headers, c.request.Body = c.request.Headers.Only("Authorization", "Proxy-Authorization"), nil
	}
	if c.request.Method == Invite {
		res = c.trackInvite(res)
	}
	c.proceeding = true
	handle(res)
}
