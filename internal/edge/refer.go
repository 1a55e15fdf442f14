package edge

import (
	"cmp"
	"net/url"
	"slices"
	"strings"

	"github.com/pocedge/pocedge/internal/edge/negotiate"
	"github.com/pocedge/pocedge/presession"
	"github.com/pocedge/pocedge/sip"
)

// takeOutsideDialog finds the session or call that a request names. It looks only
// among the sender's own.
func (u *user) takeOutsideDialog(tx *sip.ServerTx) error {
	r := tx.Request
	callID, _, _ := strings.Cut(r.Headers.Get("Target-Dialog"), ";")
	callID = strings.TrimSpace(callID)
	for _, s := range u.sessions {
		named := r.URI.User() == s.leg.Dialog.Contact.User || callID == s.leg.Dialog.CallID
		if named && r.Method == sip.Refer {
			return s.takeRefer(tx)
		}
	}
	for _, c := range u.calls {
		switch {
		case !c.isNamed(r.URI) && callID != c.access.Dialog.CallID:
		case r.Method == sip.Refer && c.session != nil:
			return c.session.takeRefer(tx)
		default:
			return c.relay(tx, c.access, nil)
		}
	}
	if r.Method == sip.Refer && callID == "" && u.edge.isFactory(r) && len(u.sessions) > 0 {
		return slices.Concat(u.sessionsIn(presession.NotInUse), u.sessions)[0].takeRefer(tx)
	}
	return sip.Refuse(sip.StatusForbidden, "the request names no session or call of %s", u.id)
}

func referTarget(r *sip.Request) (sip.Address, error) {
	targets, err := r.Headers.Addresses("Refer-To")
	if err != nil {
		return sip.Address{}, err
	} else if len(targets) != 1 {
		return sip.Address{}, sip.Refuse(sip.StatusBadRequest, "a REFER needs one Refer-To")
	}
	return targets[0], nil
}

// takeRefer starts a call, leaves one, or asks the controlling server to add someone.
func (s *session) takeRefer(tx *sip.ServerTx) error {
	r := tx.Request
	target, err := referTarget(r)
	if err != nil {
		return err
	}
	// Without angle brackets, what was meant for the URI lands on the header.
	if kind := target.Params.Get("session"); kind != "" && target.URI.Param("session") == "" {
		target.URI = target.URI.Without() + sip.URI(";session="+url.PathEscape(kind))
	}
	switch method := sip.Method(strings.ToUpper(cmp.Or(target.URI.Param("method"), target.Params.Get("method"), "INVITE"))); {
	case method == sip.Bye:
		return s.takeLeave(tx, target.URI)
	case method != sip.Invite:
		return sip.Refuse(sip.StatusForbidden, "Refer-To may ask for INVITE or BYE, not %s", method)
	case s.leg.call != nil && s.leg.call.referral == nil && s.leg.call.Refer == idOf(r):
		return s.acceptAgain(tx)
	case s.Machine.Phase == presession.Connected && target.URI.Param("session") == "":
		// Only a handset that has acknowledged the call can mean to add to it.
		return s.relayRefer(tx)
	case s.Machine.State == presession.InUse:
		return sip.Refuse(sip.StatusBusy, "the session is in a call")
	}
	return s.startCall(tx, target)
}

func (s *session) relayRefer(tx *sip.ServerTx) error {
	if tx.Request.InDialog() {
		return s.leg.call.relay(tx, s.leg, &s.leg.Dialog)
	}
	return s.leg.call.relay(tx, s.leg, nil)
}

func (s *session) takeLeave(tx *sip.ServerTx, named sip.URI) error {
	c := s.leg.call
	// A handset that was never sent Connect cannot know the session identity.
	if c == nil || s.Machine.Connect.SessionIdentity != "" && !c.isNamed(named) {
		return sip.Refuse(sip.StatusNotFound, "the session is not in that call")
	}
	referral, err := s.newReferral(tx)
	if err != nil {
		return err
	}
	referral.accept(tx)
	reason := withReferToHeaders(tx.Request, named).Headers
	s.leave("left by the handset", because(sip.Refuse(sip.StatusTerminated, "the user left"), reason))
	referral.report(sip.StatusOK)
	return nil
}

func (s *session) referDestination(r *sip.Request, target sip.Address) (destination, error) {
	e := s.leg.side.edge
	if target.URI.IsSIP() || target.URI.Scheme() == "tel" {
		return destination{Address: sip.Address{Name: target.Name, URI: e.inDomain(target.URI, r).Without("method")}}, nil
	}
	if target.URI.Scheme() != "cid" {
		return destination{}, sip.Refuse(sip.StatusUnsupportedScheme, "Refer-To must be a sip, sips, tel or cid URI")
	}
	parts, err := r.Parts()
	if err != nil {
		return destination{}, err
	}
	lists := slices.DeleteFunc(parts, func(p sip.Part) bool { return p.Type != sip.TypeResourceList })
	id, _ := url.PathUnescape(string(target.URI[len("cid:"):]))
	for _, list := range lists {
		if list.ID == id || list.ID == "" && len(lists) == 1 {
			return e.listDestination(&list, r)
		}
	}
	return destination{}, sip.Refuse(sip.StatusBadRequest, "no resource list has the Content-ID that Refer-To names")
}

func (s *session) startCall(tx *sip.ServerTx, target sip.Address) error {
	r, u := tx.Request, s.leg.user
	if err := u.edge.takesNewWork(); err != nil {
		return err
	}
	to, err := s.referDestination(r, target)
	if err != nil {
		return err
	}
	c := u.newCall(s.leg, u.edge.core.newLeg(u))
	c.Refer = idOf(r)
	if c.referral, err = s.newReferral(tx); err != nil {
		return err
	}
	private := wantsPrivacy(r) || s.Private && r.Headers.Get("Privacy") == ""
	i, err := c.inviteServer(withReferToHeaders(r, target.URI), s.Owner, to, private)
	if err == nil {
		err = i.prepare(s.leg.terms())
	}
	if err != nil {
		return err
	}
	effects, err := s.Machine.Refer()
	if err != nil {
		c.core.closeMedia()
		return err
	}
	s.setup = func() {
		c.begin(s.leg, r)
		c.referral.accept(tx)
		i.start(func(fork *earlyDialog, res *sip.Response) { s.takeServerResponse(c, fork, res, private) })
		c.referral.report(sip.StatusTrying)
	}
	s.run(effects)
	return nil
}

// withReferToHeaders adds the answer modes and the Reason that a REFER embeds in Refer-To to those that it has itself.
func withReferToHeaders(r *sip.Request, target sip.URI) *sip.Request {
	merged := *r
	for _, name := range []sip.HeaderName{"Answer-Mode", "Priv-Answer-Mode", "Reason"} {
		if value := target.Param(string(name)); value != "" && r.Headers.Get(name) == "" {
			merged.Headers = slices.Concat(merged.Headers, sip.Headers{{Name: name, Value: value}})
		}
	}
	return &merged
}

func (s *session) takeServerResponse(c *call, fork *earlyDialog, res *sip.Response, private bool) {
	switch {
	case !res.Status.Final():
		if hasSDP(&res.Message) { // so that the server's Disconnect is known for its own
			_ = fork.engage() // another fork, or the 2xx, may do better
		}
		c.referral.report(res.Status)
	case !res.Status.Success():
		c.refuse(c.core.passedRefusal(res))
	default:
		fork.ack(nil)
		if err := s.connectReferred(c, fork, res, private); err != nil {
			c.refuse(err)
		}
	}
}

func (s *session) connectReferred(c *call, fork *earlyDialog, res *sip.Response, private bool) error {
	if err := fork.engage(); err != nil {
		return err
	}
	if err := negotiate.NeedSpeech(c.core.terms()); err != nil {
		return err
	}
	c.identifyBy(res, c.core.Dialog.Target)
	inviter := s.Owner
	if private {
		inviter = sip.Address{}
	}
	asserted, _ := res.Headers.Address("P-Asserted-Identity")
	connect, err := c.connect(inviter, cmp.Or(asserted.Name, fork.fork.branch.invitation.to.Name))
	if err != nil {
		return err
	}
	s.run(s.Machine.Answered(c.user.edge.loop.Now(), connect))
	c.referral.report(res.Status)
	return nil
}
