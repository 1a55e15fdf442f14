package sip

import sipgo "github.com/emiago/sipgo/sip"

// maxForks bounds the early dialogs of one INVITE, and its surplus answers that are confirmed and ended.
const maxForks = 16

// inviteState is what a client transaction for INVITE needs beyond the others.
type inviteState struct {
	cancelled bool
	reason    Headers // of the CANCEL
	giveUp    *Timer
	early     map[string]*Dialog // by To tag
	// acks has an entry for the To tag of each 2xx: nil until its ACK is sent.
	acks map[string]*sentAck
}

type sentAck struct {
	flow Flow
	data []byte
}

// Cancel withdraws an INVITE that has no final response yet. If a 2xx to an
// initial INVITE crosses the CANCEL, its dialog is confirmed and ended and the
// handler sees 487.
func (c *ClientTx) Cancel() {
	if c.upstream != nil {
		c.CancelFor(c.upstream.cancelReason)
	} else {
		c.CancelFor(nil)
	}
}

// CancelFor is Cancel with Reason headers, which go into that BYE too.
func (c *ClientTx) CancelFor(reason Headers) {
	if c.final != 0 || c.invite.cancelled {
		return
	}
	c.invite.cancelled, c.invite.reason = true, reason
	if c.proceeding { // otherwise the first provisional response sends it (RFC 3261 9.1)
		c.sendCancel()
	}
}

// cancelOrAck returns the CANCEL of an INVITE or the ACK of its refusal, which share its Via and route.
func (c *ClientTx) cancelOrAck(method Method, to Address) *Request {
	r := c.request
	r.Method, r.To, r.Headers, r.Body, r.Contact, r.earlier = method, to, r.Headers.Only("Route"), nil, Contact{}, nil
	return &r
}

func (c *ClientTx) ackRefusal(res *Response) {
	_ = c.agent.write(c.request.Flow, c.agent.encodeRequest(c.cancelOrAck(Ack, res.To))) // counted as DropUnsent
}

func (c *ClientTx) sendCancel() {
	cancel := &ClientTx{agent: c.agent, request: *c.cancelOrAck(Cancel, c.request.To), handle: func(*Response) {}}
	cancel.request.Headers = append(cancel.request.Headers, c.invite.reason...)
	cancel.start(dialTimeout)
	c.invite.giveUp = c.agent.loop.After(64*sipgo.T1, func() {
		c.fail(StatusTerminated)
	})
}

// trackInvite returns the response that the handler is to see.
func (c *ClientTx) trackInvite(res *Response) *Response {
	if !res.Status.Final() {
		if c.invite.cancelled && !c.proceeding {
			c.sendCancel()
		}
		return res
	}
	c.invite.giveUp.Stop()
	if !res.Status.Success() {
		return res
	}
	c.invite.acks = map[string]*sentAck{res.To.Tag(): nil}
	if c.invite.cancelled && !c.request.InDialog() {
		c.hangUp(res)
		return NewResponse(StatusTerminated)
	}
	return res
}

// takeLateAnswer handles a response after the final one: a repeat or a fork.
func (c *ClientTx) takeLateAnswer(res *Response) {
	sent, seen := c.invite.acks[res.To.Tag()]
	switch {
	case !res.Status.Success():
		if res.Status.Final() && !c.final.Success() {
			c.ackRefusal(res)
		}
	case c.upstream != nil && c.upstream.status.Success() && !c.invite.cancelled:
		_ = c.agent.write(c.upstream.replyFlow(), c.upstream.relayed(res).data) // counted as DropUnsent
	case sent != nil:
		_ = c.agent.write(sent.flow, sent.data) // counted as DropUnsent
	case !seen && !c.request.InDialog() && len(c.invite.acks) < maxForks:
		c.hangUp(res)
	}
}

func (c *ClientTx) hangUp(res *Response) {
	dialog := c.Dialog(res)
	c.Ack(&dialog, nil)
	bye := dialog.Request(Bye)
	bye.Headers = append(bye.Headers, c.invite.reason...)
	c.agent.Send(bye, nil)
}

// Ack confirms the 2xx of this INVITE in its dialog, and again whenever the 2xx
// is repeated. answer is nil unless the 2xx held the offer.
func (c *ClientTx) Ack(dialog *Dialog, answer *Description) {
	a := c.agent
	ack := dialog.request(Ack, c.request.CSeq)
	ack.Headers = append(ack.Headers, c.request.Headers.Only("Authorization", "Proxy-Authorization")...)
	if answer != nil {
		ack.SetBody(answer.Part())
	}
	if a.route(ack) != nil {
		a.drop(DropUnsent)
		return
	}
	sent := &sentAck{ack.Flow, a.encodeRequest(ack)}
	if c.invite.acks == nil {
		c.invite.acks = map[string]*sentAck{}
	}
	tag := dialog.Remote.Tag()
	c.invite.acks[tag] = nil
	a.commit(func(bool) {
		if c.invite.acks[tag] = sent; sent.flow.Transport != UDP {
			a.connect(sent.flow, dialTimeout)
		}
		_ = a.write(sent.flow, sent.data) // counted as DropUnsent, and repeated with the 2xx
	})
}

// takeStray handles a response to nothing that this agent has asked.
func (a *Agent) takeStray(res *Response) {
	if res.Method == Invite && res.Status.Success() && a.config.Resumed != nil {
		if dialog := a.config.Resumed(DialogID{res.CallID, res.From.Tag(), res.To.Tag()}); dialog != nil {
			earlier := ClientTx{agent: a, request: Request{Message: Message{CSeq: res.CSeq}}}
			earlier.Ack(dialog, nil)
			return
		}
	}
	a.drop(DropStray)
}
