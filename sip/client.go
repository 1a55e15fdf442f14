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

func clientKey(top via, method Method) txKey {
	return hashKey(struct {
		branch string
		method Method
	}{top.branch(), method})
}

// ClientTx is a request that was sent.
type ClientTx struct {
	agent    *Agent
	request  Request // with the flow and Via that it was sent with
	handle   func(*Response)
	key      txKey
	size     int             // that the agent counts as held; zero unless it is among the agent's clients
	tx       *sipgo.ClientTx // nil unless the request may have to be repeated or given up on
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
	c.key, c.size = clientKey(r.vias[0], r.Method), sipgoOverhead+r.size()
	a.clients[c.key], a.held = c, a.held+c.size
	c.txConn = &txConn{agent: a, flow: r.Flow}
	c.txConn.hold(data)
	tx := sipgo.NewClientTx("", stub(r.Method, r.Flow.Transport), c.txConn, a.loop.log)
	c.tx = tx
	tx.OnTerminate(func(_ string, err error) {
		if !errors.Is(err, sipgo.ErrTransactionTerminated) { // which is stopRepeating
			a.loop.Post(func() { c.terminated(tx, err) })
		}
	})
	if err := tx.Init(); err != nil {
		a.loop.Post(func() { c.terminated(tx, err) })
	}
}

// stopRepeating ends sipgo's part, which is Timers A, B, E and F.
func (c *ClientTx) stopRepeating() {
	if c.tx != nil {
		c.txConn.hold(nil) // for a repeat that is under way
		c.tx.Terminate()
		c.tx, c.txConn = nil, nil
	}
}

// repeatSlowly tells sipgo of a provisional response. It passes that up, and waits until someone takes it.
func (c *ClientTx) repeatSlowly() {
	go func(tx *sipgo.ClientTx) {
		select {
		case <-tx.Responses():
		case <-tx.Done():
		}
	}(c.tx)
	c.tx.Receive(StatusTrying.stub())
}

// end takes the transaction from those that wait for a final response.
func (c *ClientTx) end() {
	c.stopRepeating()
	c.leaveStream()
	forget(&c.agent.clients, c.key)
	c.agent.held, c.size = c.agent.held-c.size, 0
}

// upgrade restarts a large UDP request on TCP, if the agent speaks TCP and the
// peer is not behind NAT.
func (c *ClientTx) upgrade() bool {
	r := &c.request
	if r.Flow.Transport != UDP || r.Pinned || r.Method == Cancel || c.key != (txKey{}) {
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

func (c *ClientTx) terminated(tx *sipgo.ClientTx, err error) {
	switch {
	case c.tx != tx: // a response came first
	case errors.Is(err, sipgo.ErrTransactionTimeout):
		c.fail(StatusTimeout)
	default:
		c.transportFailed()
	}
}

func (c *ClientTx) transportFailed() {
	c.end()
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
		c.end()
		c.deliver(&Response{Status: status, Message: Message{Method: r.Method, From: r.From, To: r.To, CallID: r.CallID, CSeq: r.CSeq}})
	}
}

func (a *Agent) takeResponse(res *Response) {
	key := clientKey(res.vias[0], res.Method)
	if c, ok := a.clients[key]; ok {
		c.take(res)
	} else if c, ok := a.invited.entries[key]; ok {
		c.takeLateAnswer(res)
	} else if _, ok := a.completed.entries[key]; !ok {
		a.takeStray(res)
	}
}

// take handles a response up to the first final one. What lingers after that absorbs repeats (RFC 3261 17.1, RFC 6026 7.2).
func (c *ClientTx) take(res *Response) {
	switch a, invite := c.agent, res.Method == Invite; {
	case !res.Status.Final() && invite:
		c.stopRepeating()
	case !res.Status.Final():
		c.repeatSlowly()
	case invite:
		if c.end(); !res.Status.Success() {
			c.ackRefusal(res)
		}
		defer func() { a.invited.add(c.key, c, c.request.size()) }() // once it has let go of the most
	default:
		c.end()
		a.completed.add(c.key, struct{}{}, 0)
	}
	c.deliver(res)
}

func (c *ClientTx) deliver(res *Response) {
	c.leaveStream()
	c.fallback = Flow{}
	handle := c.handle
	if res.Status.Final() {
		// What is left must last 32 s, for repeats and forks.
		c.final, c.handle = res.Status, nil
		c.request.Headers, c.request.Body = c.request.Headers.Only("Route", "Authorization", "Proxy-Authorization"), nil
	}
	if c.request.Method == Invite {
		res = c.trackInvite(res)
	}
	c.proceeding = true
	handle(res)
}
