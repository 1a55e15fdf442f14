package sip

import (
	"crypto/sha256"
	"encoding/hex"
	"net/netip"
	"slices"
	"strconv"
	"time"

	sipgo "github.com/emiago/sipgo/sip"
)

// serverKey matches a request to its transaction. With the source in it, nobody
// cancels another's INVITE; with Call-ID and CSeq, a peer that repeats its
// branches is still understood.
type serverKey struct {
	source         netip.Addr
	branch, callID string
	cseq           uint32
	method         Method
}

// ackKey matches an ACK to the 2xx that it confirms.
type ackKey struct {
	dialog DialogID
	cseq   uint32
}

func keyOf(r *Request, method Method) serverKey {
	return serverKey{r.Flow.Remote.Addr(), r.vias[0].branch(), r.CallID, r.CSeq, method}
}

// ServerTx is a received request and the means to answer it.
type ServerTx struct {
	Request *Request

	agent    *Agent
	tx       *sipgo.ServerTx
	echo     Headers
	status   Status // of the latest response
	onCancel func()
	onAck    func(*Request)
	repeat   *Timer
}

func (a *Agent) newServerTx(p *parsed) *ServerTx {
	return &ServerTx{Request: p.request, agent: a, echo: p.echo}
}

func (a *Agent) takeRequest(p *parsed) {
	r := p.request
	switch r.Method {
	case Ack:
		a.takeAck(r)
	case Cancel:
		a.takeCancel(a.newServerTx(p))
	default:
		if s, repeated := a.servers[keyOf(r, r.Method)]; repeated {
			s.feed(r.Method)
		} else {
			a.newServerTx(p).begin()
		}
	}
}

func (s *ServerTx) begin() {
	a, r := s.agent, s.Request
	key := keyOf(r, r.Method)
	// sipgo needs only the method and transport. It never sends a 100 of its own,
	// since one goes out below.
	origin := &sipgo.Request{Method: sipgo.RequestMethod(r.Method)}
	origin.SetTransport(r.Flow.Transport.viaName())
	s.tx = sipgo.NewServerTx(key.branch, origin, &link{agent: a, flow: s.replyFlow()}, a.loop.log)
	s.tx.OnTerminate(func(string, error) {
		a.loop.Post(func() {
			if a.servers[key] == s {
				delete(a.servers, key)
			}
		})
	})
	_ = s.tx.Init() // has no failing path
	a.servers[key] = s
	handled := false
	defer func() {
		if !handled { // the handler panicked
			s.Refuse(nil)
		} else if r.Method == Invite && s.status == 0 {
			s.Respond(NewResponse(StatusTrying))
		}
	}()
	a.config.Handle(s)
	handled = true
}

// feed tells sipgo's transaction of a repeated request or an ACK.
func (s *ServerTx) feed(method Method) {
	_ = s.tx.Receive(&sipgo.Request{Method: sipgo.RequestMethod(method)}) // fails only for other methods
}

func (a *Agent) takeAck(ack *Request) {
	if s, ok := a.awaiting[ackKey{ack.DialogID(), ack.CSeq}]; ok {
		s.confirm(ack)
	} else if s, ok := a.servers[keyOf(ack, Invite)]; ok && s.Answered() && !s.status.Success() {
		s.feed(Ack)
	}
}

func (a *Agent) takeCancel(cancel *ServerTx) {
	invite, ok := a.servers[keyOf(cancel.Request, Invite)]
	if !ok {
		cancel.respondStatelessly(Refuse(StatusNoSuchCall, "no INVITE matches this CANCEL").response())
		return
	}
	cancel.respondStatelessly(NewResponse(StatusOK))
	if !invite.Answered() {
		invite.Respond(NewResponse(StatusTerminated))
		if invite.onCancel != nil {
			invite.onCancel()
		}
	}
}

// OnCancel sets what to do when the peer cancels this INVITE before it is
// answered. The 200 and the 487 have been sent by then.
func (s *ServerTx) OnCancel(f func()) { s.onCancel = f }

// Answered reports whether the final response has been sent.
func (s *ServerTx) Answered() bool { return s.status.Final() }

// Respond sends a response, unless the final one has been sent. For a 2xx to an
// INVITE use Accept.
func (s *ServerTx) Respond(res *Response) {
	if !s.Answered() {
		s.status = res.Status
		_ = s.tx.Respond(s.wire(res)) // counted as DropUnsent
	}
}

// Refuse sends the response that err deserves; see AsRefusal.
func (s *ServerTx) Refuse(err error) { s.Respond(AsRefusal(err).response()) }

// Dismiss is Refuse for a sender that has proved nothing. The response is sent
// once and no state is kept, so a forged source gains no amplification.
func (s *ServerTx) Dismiss(err error) {
	s.respondStatelessly(AsRefusal(err).response())
	delete(s.agent.servers, keyOf(s.Request, s.Request.Method))
	s.tx.Terminate()
}

// Accept sends a 2xx to an INVITE and repeats it until the ACK comes. Then it
// calls onAck, with nil if no ACK came in time; the dialog should be ended then.
func (s *ServerTx) Accept(res *Response, onAck func(ack *Request)) {
	if s.Answered() {
		return
	}
	s.status, s.onAck = res.Status, onAck
	s.agent.awaiting[s.ackKey()] = s
	wire := s.wire(res)
	_ = s.tx.Respond(wire) // counted as DropUnsent, and repeated
	s.repeatAfter(sipgo.T1, s.agent.loop.Now().Add(64*sipgo.T1), encode(wire))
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
	s.repeat.Stop()
	s.repeat, s.onAck, s.onCancel = nil, nil, nil
	delete(s.agent.awaiting, s.ackKey())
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
	sum := sha256.Sum256([]byte(s.agent.secret + r.vias[0].branch() + " " + r.CallID + " " + r.From.Tag() + " " + strconv.Itoa(int(r.CSeq))))
	return hex.EncodeToString(sum[:8])
}

func (s *ServerTx) replyFlow() Flow { return s.Request.vias[0].replyFlow(s.Request.Flow) }

func (s *ServerTx) respondStatelessly(res *Response) {
	s.status = res.Status
	_ = s.agent.write(s.replyFlow(), encode(s.wire(res))) // counted as DropUnsent
}

func (s *ServerTx) wire(res *Response) *sipgo.Response {
	r := s.Request
	echo := Headers{{"Via", r.vias[0].stamped(r.Flow.Remote).String()}}
	for _, hop := range r.vias[1:] {
		echo.Add("Via", hop.String())
	}
	if res.Status > StatusTrying && res.Status < 300 {
		echo = slices.Concat(echo, r.Headers.Only("Record-Route"))
	}
	for _, header := range s.echo {
		if header.Name == "To" && !r.InDialog() && res.Status != StatusTrying {
			header.Value += ";tag=" + s.localTag()
		}
		echo = append(echo, header)
	}
	return s.agent.wireResponse(res, echo, r.Flow)
}
