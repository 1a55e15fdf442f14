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

// take handles a request, and answers for a handler that refuses it.
func (s *side) take(tx *sip.ServerTx) {
	e, r := s.edge, tx.Request
	e.tell(event.Request{Side: s.name, Method: r.Method})
	s.fetchSender(r)
	s.adoptRepeat(tx)
	l, trusted := s.leg(r.DialogID()), s.trusts(r)
	err := e.limits.Meter(e.loop.Now(), r.Flow.Remote.Addr(), trusted, l != nil)
	if err == nil {
		err = s.dispatch(tx)
	}
	if err == nil {
		return
	}
	refusal := sip.AsRefusal(err)
	if refusal.Limit == admission.LimitOverload && l != nil { // no transaction will know its repeat, so that must be in order
		l.Dialog.NextRemoteCSeq = uint64(r.CSeq)
	}
	switch {
	case refusal.Status == sip.StatusUnauthorized, refusal.Limit == admission.LimitRequests, refusal.Limit == admission.LimitOverload,
		!trusted && l == nil:
		e.tell(event.Refused{Side: s.name, Request: r, Err: err})
		tx.Dismiss(err) // a flood must not cost a transaction each
	default:
		s.refuse(tx, err)
	}
}

func (s *side) refuse(tx *sip.ServerTx, err error) {
	s.edge.tell(event.Refused{Side: s.name, Request: tx.Request, Err: err})
	tx.Refuse(err)
}

func (s *side) dispatch(tx *sip.ServerTx) error {
	e, r := s.edge, tx.Request
	if r.InDialog() && r.Method != sip.Register && r.Method != sip.Publish {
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
	if slices.Contains([]sip.Method{sip.Invite, sip.Register, sip.Publish, sip.Options}, r.Method) {
		if err := e.takesNewWork(); err != nil {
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
