package edge

import (
	"slices"

	"github.com/pocedge/pocedge/internal/edge/admission"
	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/internal/observe/event"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// This file brings a request to its user.

// needRoom are the methods that make a session, a call or a record, and the one that asks whether they could.
var needRoom = []sip.Method{sip.Invite, sip.Register, sip.Publish, sip.Options}

// serve handles a request whose turn has come, and answers for a handler that refuses it.
func (s *side) serve(tx *sip.ServerTx) {
	if err := s.dispatch(tx); err != nil {
		s.turnAway(tx, err)
	}
}

// turnAway is refuse, but keeps no transaction where that would let a flood cost one for each request.
func (s *side) turnAway(tx *sip.ServerTx, err error) {
	r, refusal := tx.Request, sip.AsRefusal(err)
	shed := slices.Contains([]sip.Limit{admission.LimitRequests, admission.LimitOverload, admission.LimitMemory}, refusal.Limit)
	if shed || refusal.Status == sip.StatusUnauthorized || !s.trusts(r) && s.leg(r.DialogID()) == nil {
		s.edge.tell(event.Refused{Side: s.name, Request: r, Err: err})
		tx.Dismiss(err)
	} else {
		s.refuse(tx, err)
	}
}

func (s *side) refuse(tx *sip.ServerTx, err error) {
	s.edge.tell(event.Refused{Side: s.name, Request: tx.Request, Err: err})
	tx.Refuse(err)
}

// isOutsideDialog is true of REGISTER and PUBLISH with a To tag too, since they make no dialog.
func isOutsideDialog(r *sip.Request) bool {
	return !r.InDialog() || r.Method == sip.Register || r.Method == sip.Publish
}

func (s *side) dispatch(tx *sip.ServerTx) error {
	e, r := s.edge, tx.Request
	if !isOutsideDialog(r) {
		return s.dispatchInDialog(tx)
	}
	if err := e.realm.Admit(s.name, s.trusts(r)); err != nil {
		return err
	}
	if err := leg.Inspect(r); err != nil {
		return err
	}
	if taken, err := s.placeInCluster(tx); taken {
		return err
	}
	if slices.Contains(needRoom, r.Method) {
		if err := e.takesNewWork(r); err != nil {
			return err
		}
	}
	switch {
	case r.Method == sip.Options:
		tx.RespondOnce(leg.Capabilities())
		return nil
	case slices.Contains([]sip.Method{sip.Bye, sip.Update, sip.Prack, sip.Notify}, r.Method):
		return leg.ErrNoDialog
	case s.name == proxy.Access:
		return e.takeFromHandset(tx)
	case r.Method == sip.Invite:
		return e.takeIncomingCall(tx, true)
	}
	return leg.RefuseMethod(r)
}

func (s *side) dispatchInDialog(tx *sip.ServerTx) error {
	r, id := tx.Request, tx.Request.DialogID()
	if r.Method == sip.Prack {
		if named := leg.PrackIDOf(r); s.provisionals[named] != nil {
			return s.dispatchPrack(tx, named)
		}
	}
	if l := s.leg(id); l != nil {
		return s.enter(tx, l.DialogOf(id), l.User, l.Request)
	}
	if subscription, ok := s.subscriptions[id]; ok {
		return s.enter(tx, subscription.Dialog, subscription.Call.Access.User, subscription.Request)
	}
	if err := s.edge.realm.Admit(s.name, s.trusts(r)); err != nil {
		return err
	}
	if s.name == proxy.Access && s.edge.journal.Loading() {
		return s.awaitLoad(tx)
	}
	return leg.ErrNoDialog
}

// dispatchPrack finds a PRACK's dialog by the response that it names.
func (s *side) dispatchPrack(tx *sip.ServerTx, named leg.PrackID) error {
	early := s.provisionals[named]
	l := portsOf(early.Leg).leg
	err := s.enter(tx, early.Dialog, l.User, func(in *leg.Inbound) error { return l.Prack(early, in) })
	if err == nil {
		delete(s.provisionals, named)
	}
	return err
}

// enter lets a request into a dialog of a user, and has a machine take it.
func (s *side) enter(tx *sip.ServerTx, dialog *sip.Dialog, owner sip.URI, take func(*leg.Inbound) error) error {
	e, r := s.edge, tx.Request
	if err := e.realm.Authorize(e.loop.Now(), r, s.name, s.trusts(r), dialog, owner); err != nil {
		return err
	}
	return e.request(owner, func(*user) error {
		if err := s.receive(dialog, r); err != nil {
			return err
		}
		reconnected := r.Flow.Transport != sip.UDP && !s.agent.Connected(dialog.Flow)
		if r.Direct() && (dialog.Pinned || reconnected) { // the peer's NAT binding or connection may be a new one
			dialog.Flow = r.Flow
		}
		if err := leg.Inspect(r); err != nil {
			return err
		}
		return take(s.inbound(tx))
	})
}
