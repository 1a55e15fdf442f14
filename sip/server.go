package sip

import (
	"hash/maphash"
	"net/netip"

	sipgo "github.com/emiago/sipgo/sip"
)

// serverKey matches a request to its transaction. With the source in it, nobody
// cancels another's INVITE; with Call-ID and CSeq, a peer that repeats its
// branches is still understood.
// It is a keyed hash, so that the table holds no text and no pointer to any.
type serverKey [2]uint64

var keySeeds = [2]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()}

// ackKey matches an ACK to the 2xx that it confirms.
type ackKey struct {
	dialog DialogID
	cseq   uint32
}

func keyOf(r *Request, method Method) serverKey {
	fields := struct {
		source         netip.Addr
		branch, callID string
		cseq           uint32
		method         Method
	}{r.Flow.Remote.Addr(), r.vias[0].branch(), r.CallID, r.CSeq, method}
	return serverKey{maphash.Comparable(keySeeds[0], fields), maphash.Comparable(keySeeds[1], fields)}
}

// ServerTx is a received request and the means to answer it.
type ServerTx struct {
	Request *Request

	agent         *Agent
	tx            *sipgo.ServerTx
	responseCache *responseCache
	txConn        *txConn
	tag           string // see localTag
	echo          Headers
	initial       bool   // the request came without a To tag
	status        Status // of the latest response
	onCancel      func()
	onAck         func(*Request)
	repeat        *Timer

	cancelReason Headers
}

func (a *Agent) newServerTx(p *parsed) *ServerTx {
	return &ServerTx{Request: p.request, agent: a, echo: p.echo, initial: !p.request.InDialog()}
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
			s.absorb(r.Method)
		} else {
			a.newServerTx(p).begin()
		}
	}
}

func (s *ServerTx) begin() {
	a, r := s.agent, s.Request
	key := keyOf(r, r.Method)
	s.txConn = &txConn{agent: a, flow: s.replyFlow()}
	s.tx = sipgo.NewServerTx("", stub(r.Method, r.Flow.Transport), s.txConn, a.loop.log)
	cache := &responseCache{key: key, tx: s.tx, open: s}
	s.tx.OnTerminate(func(string, error) {
		a.loop.Post(func() {
			if cache.tx != nil {
				a.forgetServer(cache)
			}
		})
	})
	_ = s.tx.Init() // has no failing path
	a.servers[key], s.responseCache = cache, cache
	cache.absorb(r.Method) // stops sipgo's timer for a 100, which is sent below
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

// responseCache is what answers a repeated request. It lasts 32 s, so it lets go of
// the request as soon as that is answered.
type responseCache struct {
	key     serverKey
	tx      *sipgo.ServerTx // nil once it only lingers
	answer  *txConn         // that a lingering one repeats, or nil
	open    *ServerTx       // nil once answered
	refused bool
}

// absorb takes a repeated request or an ACK.
func (c *responseCache) absorb(method Method) {
	switch {
	case c.tx != nil:
		_ = c.tx.Receive(stub(method, UDP)) // fails only for other methods
	case c.answer != nil:
		_ = c.answer.WriteMsg(nil) // counted as DropUnsent
	}
}

// linger takes the transaction from sipgo once no timer has anything to send (RFC 3261 17.2.2, RFC 6026 7.1).
func (s *ServerTx) linger() {
	a, c := s.agent, s.responseCache
	c.tx = nil
	s.tx.Terminate()
	switch {
	case s.Request.Method == Invite: // Accept repeats the 2xx, and only until the ACK
	case s.txConn.flow.Transport == UDP:
		c.answer = s.txConn
	default:
		a.forgetServer(c)
		return
	}
	a.long.add(func() { a.forgetServer(c) })
}

func (a *Agent) forgetServer(c *responseCache) {
	if a.servers[c.key] == c {
		forget(&a.servers, c.key)
	}
}

func (a *Agent) takeAck(ack *Request) {
	if s, ok := a.awaiting[ackKey{ack.DialogID(), ack.CSeq}]; ok {
		s.confirm(ack)
	} else if s, ok := a.servers[keyOf(ack, Invite)]; ok && s.refused {
		s.absorb(Ack)
	}
}

func (a *Agent) takeCancel(cancel *ServerTx) {
	invite, ok := a.servers[keyOf(cancel.Request, Invite)]
	if !ok {
		cancel.respondStatelessly(Refuse(StatusNoSuchCall, "no INVITE matches this CANCEL").response())
		return
	}
	s := invite.open
	if s != nil {
		cancel.tag, s.cancelReason = s.localTag(), cancel.Request.Headers.Only("Reason")
	}
	if cancel.respondStatelessly(NewResponse(StatusOK)); s != nil {
		s.Respond(NewResponse(StatusTerminated))
		s.cancelled()
	}
}

func (s *ServerTx) cancelled() {
	if s.onCancel != nil {
		s.onCancel()
	}
}

// Adopt treats a request without a To tag as one in dialog. After a restart, it
// makes a repeat of the INVITE that began the dialog a re-INVITE.
func (s *ServerTx) Adopt(dialog *Dialog) { s.Request.To = dialog.Local }
