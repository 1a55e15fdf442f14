package legtest

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/internal/testkit/script"
	"github.com/pocedge/pocedge/sip"
)

// This file brings what a peer sends to the subject.

var madeUp = map[string]sip.Status{"timeout": sip.StatusTimeout, "unreachable": sip.StatusServiceUnavailable, "cancelled": sip.StatusTerminated}

func (s *Stage) hear(p *peer, line script.Event) {
	_, number, _ := strings.Cut(line.Verb, "/")
	n, _ := strconv.Atoi(cmp.Or(number, "1"))
	m, word := message{stage: s, peer: p, dialog: n, line: line}, line.Word(0)
	switch status, _ := strconv.Atoi(word); {
	case status > 0 || madeUp[word] > 0:
		s.hearResponse(m, cmp.Or(madeUp[word], sip.Status(status)))
	case word == "ACK" || word == "no-ACK":
		s.hearAck(m)
	case word == "CANCEL":
		s.hearCancel(m)
	default:
		s.hearRequest(m, sip.Method(strings.TrimPrefix(word, "re-")), word == "INVITE" || line.Has("outside"))
	}
}

func (s *Stage) hearResponse(m message, status sip.Status) {
	p := m.peer
	c := last(p.clients, func(c *client) bool { return len(m.line.Words) == 1 || m.line.Has(string(c.Request.Method)) })
	if c == nil {
		m.line.Fail()
	}
	if status.Final() {
		p.clients = slices.DeleteFunc(p.clients, func(o *client) bool { return o == c })
	}
	res := m.response(c.Request, status)
	if madeUp[m.line.Word(0)] > 0 {
		res.Flow, res.Headers = sip.Flow{}, nil
	}
	var made *sip.Dialog
	if !c.Request.InDialog() && status > sip.StatusTrying && status < 300 {
		for n := range m.dialog {
			p.join(sip.DialogID{CallID: res.CallID, LocalTag: res.From.Tag(), RemoteTag: forkTag(n + 1)})
		}
		made = c.dialogOf(res)
	}
	if c.Out.Requester != nil {
		c.Out.Requester.Response(res, made)
	} else {
		s.subject.Response(c.Leg, c.Out, res)
	}
}

func (s *Stage) hearAck(m message) {
	tx := last(m.peer.servers, func(tx *server) bool { return tx.onAck != nil })
	if tx == nil {
		s.Say("no 2xx waits for it")
		return
	}
	var ack *sip.Request
	if m.line.Has("ACK") {
		ack = m.request(sip.Ack, tx.in.Request.DialogID(), tx.in.Request.CSeq)
	}
	l := tx.onAck
	tx.onAck = nil
	s.subject.Ack(l, ack)
}

// hearCancel leaves out the 200 and the 487, which are the transaction's. With "unstored"
// it is the 503 that takes the place of a 2xx which could not be stored.
func (s *Stage) hearCancel(m message) {
	tx := last(m.peer.servers, func(tx *server) bool {
		return tx.in.Request.Method == sip.Invite && tx.answered == m.line.Has("unstored")
	})
	if tx == nil || tx.onCancel == nil {
		s.Say("no INVITE waits for it")
		return
	}
	tx.answered, tx.onAck = true, nil
	s.subject.Cancel(tx.onCancel, tx.in, Headers(m.line))
}

func (s *Stage) hearRequest(m message, method sip.Method, outside bool) {
	p := m.peer
	p.cseq++
	id := sip.DialogID{CallID: fmt.Sprint(p.name, m.line.Int("call", int(p.cseq))), RemoteTag: p.name}
	if !outside {
		if m.dialog > len(p.dialogs) {
			m.line.Fail()
		}
		id = p.dialogs[m.dialog-1].id
	}
	r := m.request(method, id, uint32(m.line.Int("cseq", int(p.cseq))))
	tx := &server{in: &leg.Inbound{Request: r}, tag: id.LocalTag}
	if p.servers = append(p.servers, tx); outside {
		m.open(tx)
	}
	if err := s.dispatch(tx.in, m.line); err != nil {
		s.Refuse(tx.in, err)
	}
}

// open gives a request outside any dialog the one that it would make.
func (m message) open(tx *server) {
	in, r, p := tx.in, tx.in.Request, m.peer
	tx.tag, in.Origin = sip.NewToken(), p.flow.Remote.Addr()
	in.Dialog = sip.Dialog{CallID: r.CallID, Local: r.To, Remote: r.From, Flow: r.Flow, Pinned: r.BehindNAT()}
	in.Dialog.Local.Params = r.To.Params.With("tag", tx.tag)
	if !in.Dialog.Retarget(&r.Message) {
		in.Dialog, in.NoDialog = sip.Dialog{}, sip.Refuse(sip.StatusBadRequest, "a Contact with a SIP URI is needed")
	}
	if r.Method == sip.Invite {
		p.dialogs = nil
	}
	p.join(tx.dialog())
}

func (tx *server) dialog() sip.DialogID {
	id := tx.in.Request.DialogID()
	id.LocalTag = tx.tag
	return id
}

func (s *Stage) dispatch(in *leg.Inbound, line script.Event) error {
	r := in.Request
	if err := leg.Inspect(r); err != nil {
		return err
	}
	if id := leg.PrackIDOf(r); s.pracks[id] != nil {
		err := s.subject.Prack(s.pracks[id], in)
		if err == nil {
			delete(s.pracks, id)
		}
		return err
	}
	l := s.legs[r.DialogID()]
	if l == nil {
		return s.subject.Stray(in, line)
	}
	if l.DialogOf(r.DialogID()).ID() != r.DialogID() {
		s.t.Errorf("the leg listens to a dialog that it does not have: %v", r.DialogID())
	}
	return s.subject.Request(l, in)
}
