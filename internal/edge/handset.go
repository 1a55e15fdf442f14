package edge

import (
	"slices"
	"strings"

	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/internal/edge/registrar"
	"github.com/pocedge/pocedge/presession"
	"github.com/pocedge/pocedge/sip"
)

// This file is a handset's requests outside any dialog.

func (e *Edge) takeFromHandset(tx *sip.ServerTx) error {
	r := tx.Request
	from, err := e.realm.Identify(e.loop.Now(), r, e.access.trusts(r))
	if err != nil {
		return err
	}
	if err := e.checkUser(from.URI.AOR()); err != nil {
		return err
	}
	return e.request(from.URI.AOR(), func(u *user) error {
		switch r.Method {
		case sip.Invite:
			return u.takeInvite(e.access.inbound(tx), from)
		case sip.Register:
			return u.register(tx)
		case sip.Publish:
			return u.publish(tx)
		case sip.Refer, sip.Subscribe, sip.Text, sip.Info:
			return u.takeNaming(e.access.inbound(tx))
		}
		return leg.RefuseMethod(r)
	})
}

// takeInvite takes an INVITE for a session, or for a call on demand.
func (u *user) takeInvite(in *leg.Inbound, from sip.Address) error {
	e := u.edge
	switch to, offer, err := e.dialect.ReadInvite(in.Request); {
	case err != nil:
		return err
	case to != nil:
		return e.machines.CallServer(e.dialect, in, from, *to, offer)
	case offer == nil:
		return sip.Refuse(sip.StatusNotAcceptableHere, "a pre-established session needs an SDP offer")
	default:
		if err := e.limits.CheckSessions(len(u.sessions)); err != nil {
			return err
		}
		return e.machines.OpenSession(e.dialect, in, from, offer)
	}
}

// takeNaming finds the session or call that a request names. It looks only among the sender's own.
func (u *user) takeNaming(in *leg.Inbound) error {
	r := in.Request
	callID, _, _ := strings.Cut(r.Headers.Get("Target-Dialog"), ";")
	callID = strings.TrimSpace(callID)
	for _, s := range u.sessions {
		if r.Method == sip.Refer && (r.URI.User() == s.ID() || callID == s.Leg.Dialog.CallID) {
			return s.Refer(in)
		}
	}
	for _, c := range u.calls {
		if c.IsNamed(r.URI) || callID == c.Access.Dialog.CallID {
			return c.Request(in)
		}
	}
	if r.Method == sip.Refer && callID == "" && u.edge.realm.IsFactory(r) && len(u.sessions) > 0 {
		return slices.Concat(u.sessionsIn(presession.NotInUse), u.sessions)[0].Refer(in)
	}
	return sip.Refuse(sip.StatusForbidden, "the request names no session or call of %s", u.id)
}

func (u *user) register(tx *sip.ServerTx) error {
	e, r := u.edge, tx.Request
	trusted := e.access.trusts(r)
	res, moves, err := u.Register(e.loop.Now(), r, registrar.RegisterOptions{
		Owner: e.realm.IsNameOf(u.id, r.To.URI, r, trusted), Trusted: trusted, Restarted: e.access.resumed != nil,
	})
	if err != nil {
		return err
	}
	for _, move := range moves {
		u.moveDialogs(move)
	}
	tx.Respond(res)
	return nil
}

// moveDialogs follows a device that registered over a new flow, since it has lost the old one and the address in its Contact.
func (u *user) moveDialogs(move registrar.Move) {
	follow := func(d *sip.Dialog) {
		if d != nil && d.Flow == move.From {
			d.Flow, d.Pinned = move.To, true
		}
	}
	for _, l := range u.accessLegs() {
		follow(&l.Dialog)
	}
	for _, c := range u.calls {
		for _, s := range c.Subscriptions {
			follow(s.Dialog)
		}
	}
}

func (u *user) publish(tx *sip.ServerTx) error {
	e, r := u.edge, tx.Request
	owner := e.realm.IsNameOf(u.id, r.URI, r, e.access.trusts(r)) || e.realm.IsFactory(r)
	res, err := u.Publish(e.loop.Now(), r, owner, e.realm.DefaultSettings())
	if err == nil {
		tx.Respond(res)
	}
	return err
}
