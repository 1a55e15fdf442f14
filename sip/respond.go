package sip

import (
	"crypto/sha256"
	"encoding/hex"
	"strconv"
	"time"

	sipgo "github.com/emiago/sipgo/sip"
)

// OnCancel sets what to do when the peer cancels this INVITE before it is
// answered. The 200 and the 487 have been sent by then.
func (s *ServerTx) OnCancel(f func()) { s.onCancel = f }

// CancelReason returns the Reason headers (RFC 3326) of the CANCEL that ended this INVITE.
func (s *ServerTx) CancelReason() Headers { return s.cancelReason }

// UseTag gives the responses that follow to an initial INVITE this To tag. Each tag is a dialog of its own.
func (s *ServerTx) UseTag(tag string) { s.tag = tag }

// Answered reports whether the final response has been sent.
func (s *ServerTx) Answered() bool { return s.status.Final() }

// Respond sends a response, unless the final one has been sent. For a 2xx to an
// INVITE use Accept.
func (s *ServerTx) Respond(res *Response) {
	if !s.Answered() {
		s.respond(res, nil)
	}
}

func (s *ServerTx) respond(res *Response, sent func([]byte)) {
	s.status = res.Status
	encoded := s.encode(res, "")
	send := func(stored bool) {
		if !stored && s.initial {
			s.respond(Refuse(StatusServiceUnavailable, "the state cannot be stored").With("Retry-After", "30").response(), nil)
			s.cancelled()
			return
		}
		if s.send(encoded); sent != nil {
			sent(encoded.data)
		}
	}
	if res.Status.Success() {
		s.agent.commit(send)
	} else {
		send(true)
	}
}

func (s *ServerTx) send(res encodedResponse) {
	if !res.status.Final() {
		s.sendProgress(res.data)
		return
	}
	a, flow, invite := s.agent, s.replyFlow(), s.Request.Method == Invite
	if invite && !res.status.Success() && flow.Transport == UDP {
		s.repeatRefusal(flow, res)
	} else {
		_ = a.write(flow, res.data) // counted as DropUnsent
	}
	switch s.end(); {
	case invite: // its response is repeated by a timer, and only until the ACK (RFC 6026 7.1)
		a.answered.add(s.key, "", 0)
	case flow.Transport == UDP:
		kept := res.answer()
		a.answered.add(s.key, kept, len(kept))
	}
}

// repeatRefusal has sipgo send the refusal of an INVITE until its ACK comes. Nothing else that a server sends needs its timers.
func (s *ServerTx) repeatRefusal(flow Flow, res encodedResponse) {
	a, key, conn, size := s.agent, s.key, &txConn{agent: s.agent, flow: flow}, sipgoOverhead+len(res.data)
	tx := sipgo.NewServerTx("", stub(Invite, UDP), conn, a.loop.log)
	a.refusals[key], a.held = tx, a.held+size
	tx.OnTerminate(func(string, error) {
		a.loop.Post(func() {
			if a.held -= size; a.refusals[key] == tx {
				forget(&a.refusals, key)
			}
		})
	})
	_ = tx.Init() // has no failing path
	conn.hold(res.data)
	_ = tx.Respond(res.status.stub()) // counted as DropUnsent
}

// Refuse sends the response that err deserves; see AsRefusal.
func (s *ServerTx) Refuse(err error) { s.Respond(AsRefusal(err).response()) }

// Dismiss is Refuse for a sender that has proved nothing; see RespondOnce.
func (s *ServerTx) Dismiss(err error) { s.RespondOnce(AsRefusal(err).response()) }

// RespondOnce sends a final response at once and keeps no transaction, so a forged
// source gains no amplification and costs no memory but that of Config.Trusts.
// After a provisional response it is Respond, since the sender has stopped repeating.
func (s *ServerTx) RespondOnce(res *Response) {
	if s.Answered() || s.progress != nil {
		s.Respond(res)
		return
	}
	a, sent := s.agent, s.respondStatelessly(res)
	if s.end(); a.config.Trusts == nil {
		return
	}
	table, kept := &a.dismissedOthers, sent.answer()
	if a.config.Trusts(s.Request.Flow.Remote.Addr()) {
		table = &a.dismissedTrusted
	}
	table.add(s.key, kept, len(kept))
}

// Accept sends a 2xx to an INVITE and repeats it until the ACK comes. Then it
// calls onAck, with nil if no ACK came in time; the dialog should be ended then.
func (s *ServerTx) Accept(res *Response, onAck func(ack *Request)) {
	if s.Answered() {
		return
	}
	s.onAck = onAck
	s.respond(res, func(data []byte) {
		if s.onAck != nil { // not abandoned meanwhile
			s.agent.awaiting[s.ackKey()] = s
			s.agent.held += s.size
			s.repeatAfter(sipgo.T1, s.agent.loop.Now().Add(64*sipgo.T1), data)
		}
	})
}

func (s *ServerTx) repeatAfter(wait time.Duration, giveUp time.Time, data []byte) {
	loop := s.agent.loop
	s.repeat = loop.After(min(wait, giveUp.Sub(loop.Now())), func() {
		if !loop.Now().Before(giveUp) {
			s.confirm(nil)
			return
		}
		_ = s.agent.write(s.replyFlow(), data) // counted as DropUnsent, and repeated
		s.repeatAfter(min(2*wait, sipgo.T2), giveUp, data)
	})
}

func (s *ServerTx) confirm(ack *Request) {
	onAck := s.onAck
	if s.repeat.Stop(); s.repeat != nil {
		s.agent.held -= s.size
	}
	s.repeat, s.onAck, s.onCancel = nil, nil, nil
	forget(&s.agent.awaiting, s.ackKey())
	onAck(ack)
}

// Abandon stops repeating the 2xx because its dialog has ended. onAck is not called.
func (s *ServerTx) Abandon() {
	if s.onAck != nil {
		s.onAck = func(*Request) {}
		s.confirm(nil)
	}
}

func (s *ServerTx) ackKey() ackKey {
	return ackKey{DialogID{s.Request.CallID, s.localTag(), s.Request.From.Tag()}, s.Request.CSeq}
}

// localTag is derived from the request, so that every response to an INVITE and
// to its CANCEL has the same one, with or without a transaction.
func (s *ServerTx) localTag() string {
	r := s.Request
	if r.InDialog() {
		return r.To.Tag()
	}
	if s.tag != "" {
		return s.tag
	}
	sum := sha256.Sum256([]byte(s.agent.secret + r.vias[0].branch() + " " + r.CallID + " " + r.From.Tag() + " " + strconv.Itoa(int(r.CSeq))))
	s.tag = hex.EncodeToString(sum[:8])
	return s.tag
}

func (s *ServerTx) replyFlow() Flow { return s.Request.vias[0].replyFlow(s.Request.Flow) }

func (s *ServerTx) respondStatelessly(res *Response) encodedResponse {
	s.status = res.Status
	encoded := s.encode(res, "")
	_ = s.agent.write(s.replyFlow(), encoded.data) // counted as DropUnsent
	return encoded
}
