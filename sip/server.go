package sip

import (
	"hash/maphash"
	"net/netip"
	"time"
)

// txKey matches a message to its transaction. It is a keyed hash, so that a table holds no text and no pointer to any.
type txKey [2]uint64

var keySeeds = [2]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()}

func hashKey[Fields comparable](fields Fields) txKey {
	return txKey{maphash.Comparable(keySeeds[0], fields), maphash.Comparable(keySeeds[1], fields)}
}

// serverKey has the source in it, so that nobody cancels another's INVITE. With
// Call-ID and CSeq, a peer that repeats its branches is still understood.
func serverKey(r *Request, method Method) txKey {
	return hashKey(struct {
		source         netip.Addr
		branch, callID string
		cseq           uint32
		method         Method
	}{r.Flow.Remote.Addr(), r.vias[0].branch(), r.CallID, r.CSeq, method})
}

// ackKey matches an ACK to the 2xx that it confirms.
type ackKey struct {
	dialog DialogID
	cseq   uint32
}

// ServerTx is a received request and the means to answer it. It may be answered
// at any time after Handle has returned, and absorbs repeats meanwhile.
type ServerTx struct {
	Request *Request

	agent    *Agent
	key      txKey
	size     int
	arrived  time.Duration // from the loop's epoch
	tag      string        // see localTag
	echo     Headers
	initial  bool   // the request came without a To tag
	status   Status // of the latest response, which may yet wait for the store
	progress []byte // the latest provisional response
	silent   bool   // see WithholdTrying
	onCancel func()
	onAck    func(*Request)
	trying   *Timer
	repeat   *Timer // of the 2xx

	cancelReason Headers
}

func (a *Agent) newServerTx(p *parsed) *ServerTx {
	return &ServerTx{Request: p.request, agent: a, size: p.request.size(), arrived: p.arrived, echo: p.echo, initial: !p.request.InDialog()}
}

// Size returns about how many bytes the transaction holds until it is answered.
func (s *ServerTx) Size() int { return s.size }

func (a *Agent) takeRequest(p *parsed) {
	switch r := p.request; r.Method {
	case Ack:
		a.takeAck(r)
	case Cancel:
		a.takeCancel(a.newServerTx(p))
	default:
		s := a.newServerTx(p)
		if s.key = serverKey(r, r.Method); !s.absorbed() {
			s.begin()
		}
	}
}

// absorbed reports whether the request is a repeat, and then gives it what the first got.
func (s *ServerTx) absorbed() bool {
	a := s.agent
	if first, ok := a.unanswered[s.key]; ok {
		first.showProgress()
	} else if refusal, ok := a.refusals[s.key]; ok {
		_ = refusal.Receive(stub(Invite, UDP)) // fails only for other methods
	} else if earlier, ok := a.answerTo(s.key); !ok {
		return false
	} else if earlier != "" {
		_ = a.write(s.replyFlow(), s.encodeAgain(earlier)) // counted as DropUnsent
	}
	return true
}

func (a *Agent) answerTo(key txKey) (answer, bool) {
	for _, table := range []*lingerTable[answer]{&a.answered, &a.dismissedTrusted, &a.dismissedOthers} {
		if earlier, ok := table.entries[key]; ok {
			return earlier, true
		}
	}
	return "", false
}

func (s *ServerTx) begin() {
	a := s.agent
	a.unanswered[s.key] = s
	a.held += s.size
	handled := false
	defer func() {
		if !handled { // the handler panicked
			s.Refuse(nil)
		}
		s.scheduleTrying()
	}()
	a.config.Handle(s)
	handled = true
}

// open reports whether the final response has yet to leave.
func (s *ServerTx) open() bool { return s.agent.unanswered[s.key] == s }

// end lets go of the request, whose final response has left.
func (s *ServerTx) end() {
	s.trying.Stop()
	s.trying, s.progress = nil, nil
	s.agent.held -= s.size
	forget(&s.agent.unanswered, s.key)
}

// WithholdTrying says whether an INVITE is to get no 100 for now. A sender that has proved nothing
// should get none, since after a 100 it stops repeating and even RespondOnce has to keep state.
func (s *ServerTx) WithholdTrying(withhold bool) {
	s.silent = withhold
	s.scheduleTrying()
}

func (s *ServerTx) scheduleTrying() {
	switch wait := s.agent.config.TryingAfter; {
	case s.Request.Method != Invite || s.progress != nil || s.silent || !s.open():
	case wait == 0 && !s.Answered():
		s.showProgress()
	case wait > 0 && s.trying == nil:
		s.trying = s.agent.loop.After(s.arrived+wait-s.agent.loop.elapsed(), func() {
			s.trying = nil
			s.showProgress()
		})
	}
}

// showProgress repeats the latest provisional response. An INVITE that has had none gets a 100.
func (s *ServerTx) showProgress() {
	switch {
	case s.progress != nil:
		s.sendProgress(s.progress)
	case s.Request.Method == Invite && !s.silent:
		s.sendProgress(s.encode(NewResponse(StatusTrying), "").data)
	}
}

func (s *ServerTx) sendProgress(data []byte) {
	s.trying.Stop()
	s.trying, s.progress = nil, data
	_ = s.agent.write(s.replyFlow(), data) // counted as DropUnsent
}

func (a *Agent) takeAck(ack *Request) {
	if s, ok := a.awaiting[ackKey{ack.DialogID(), ack.CSeq}]; ok {
		s.confirm(ack)
	} else if key := serverKey(ack, Invite); a.refusals[key] != nil {
		a.refusals[key].Terminate()
		forget(&a.refusals, key)
	}
}

func (a *Agent) takeCancel(cancel *ServerTx) {
	key := serverKey(cancel.Request, Invite)
	s := a.unanswered[key]
	if _, answered := a.answerTo(key); s == nil && !answered {
		cancel.respondStatelessly(Refuse(StatusNoSuchCall, "no INVITE matches this CANCEL").response())
		return
	}
	if s == nil || s.Answered() {
		cancel.respondStatelessly(NewResponse(StatusOK))
		return
	}
	cancel.tag, s.cancelReason = s.localTag(), cancel.Request.Headers.Only("Reason")
	if cancel.respondStatelessly(NewResponse(StatusOK)); s.silent {
		s.RespondOnce(NewResponse(StatusTerminated))
	} else {
		s.Respond(NewResponse(StatusTerminated))
	}
	s.cancelled()
}

func (s *ServerTx) cancelled() {
	if s.onCancel != nil {
		s.onCancel()
	}
}

// Adopt treats a request without a To tag as one in dialog. After a restart, it
// makes a repeat of the INVITE that began the dialog a re-INVITE.
func (s *ServerTx) Adopt(dialog *Dialog) { s.Request.To = dialog.Local }
