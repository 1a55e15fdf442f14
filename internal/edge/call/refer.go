package call

import (
	"cmp"

	"github.com/pocedge/pocedge/internal/edge/dialect"
	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/internal/edge/negotiate"
	"github.com/pocedge/pocedge/presession"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// This file is the calls that a handset makes, and leaves, over its session.

// RequestID tells a request from the others of its sender.
type RequestID struct {
	CallID string
	CSeq   uint32
}

func idOf(r *sip.Request) RequestID { return RequestID{r.CallID, r.CSeq} }

// Refer takes a REFER that starts a call, leaves one, or asks the controlling
// server to add someone. The caller refuses it if there is an error.
func (s *Session) Refer(in *leg.Inbound) error {
	refer, err := s.Dialect.ReadRefer(in.Request)
	switch c := s.Leg.Call; {
	case err != nil:
		return err
	case refer.Action == dialect.Leave:
		return s.leave(in, refer)
	case c != nil && c.referral == nil && c.Refer == idOf(in.Request):
		return s.acceptAgain(in)
	case s.Machine.Phase == presession.Connected && refer.Action == dialect.CallOrAdd && !in.Precedes(c.Started):
		// Only a handset that had acknowledged the call can mean to add to it.
		return c.pass(in, s.Leg)
	case s.Machine.State == presession.InUse:
		return sip.Refuse(sip.StatusBusy, "the session is in a call")
	}
	return s.startCall(in, refer)
}

func (s *Session) leave(in *leg.Inbound, refer dialect.Refer) error {
	// A handset that was never sent Connect cannot know the session identity. A REFER that the call overtook means an earlier one.
	if c := s.Leg.Call; c == nil || in.Precedes(c.Started) || s.Machine.Connect.SessionIdentity != "" && !c.IsNamed(refer.Target.URI) {
		return sip.Refuse(sip.StatusNotFound, "the session is not in that call")
	}
	referral, err := s.newReferral(in)
	if err != nil {
		return err
	}
	referral.accept(in)
	s.endCall("left by the handset", leg.Because(sip.Refuse(sip.StatusTerminated, "the user left"), refer.Request.Headers), s.Machine.Leave())
	referral.report(sip.StatusOK)
	return nil
}

// acceptAgain answers the REFER that started the call once more, since its 202 died
// with the last process. Only a call that was connected outlives one.
func (s *Session) acceptAgain(in *leg.Inbound) error {
	referral, err := s.newReferral(in)
	if err == nil {
		referral.accept(in)
		referral.report(sip.StatusOK)
	}
	return err
}

func (s *Session) startCall(in *leg.Inbound, refer dialect.Refer) (err error) {
	e, r := s.env, in.Request
	if err := e.host.TakesNewWork(r); err != nil {
		return err
	}
	out := dialect.Outgoing{Request: refer.Request, From: s.Owner, Private: dialect.WantsPrivacy(r) || s.Private && r.Headers.Get("Privacy") == ""}
	if out.To, err = s.Dialect.ReferDestination(refer); err != nil {
		return err
	}
	c := e.newCall(s.Dialect, s.Leg, e.newUAC(s.Leg.User, proxy.Core, newContact(s.Dialect)))
	if c.referral, err = s.newReferral(in); err != nil {
		return err
	}
	if c.Refer, c.referral.called = idOf(r), out.To.Name; !out.Private {
		c.referral.inviter = s.Owner
	}
	i, err := c.inviteServer(out)
	if err == nil {
		err = i.prepare(s.Leg.Terms())
	}
	if err != nil {
		return err
	}
	effects, _ := s.Machine.Refer() // it refuses only while InUse
	s.run(effects)
	c.begin(r)
	c.referral.accept(in)
	i.start()
	c.referral.report(sip.StatusTrying)
	return nil
}

// serverResponded takes a response to the INVITE that a REFER asked for. fork is nil for a refusal.
func (c *Call) serverResponded(fork *leg.EarlyDialog, res *sip.Response) error {
	switch {
	case fork == nil:
		return c.Core.passedRefusal(res)
	case res.Status.Success():
		c.Core.SendAck(nil)
		if err := c.connectReferred(fork, res); err != nil {
			return err
		}
	case negotiate.HasSDP(&res.Message): // so that the server's Disconnect is known for its own
		_ = c.engage(fork) // another fork, or the 2xx, may do better
	}
	c.referral.report(res.Status)
	return nil
}

func (c *Call) connectReferred(fork *leg.EarlyDialog, res *sip.Response) error {
	if err := fork.Engage(); err != nil {
		return err
	}
	if err := negotiate.NeedSpeech(c.Core.Terms()); err != nil {
		return err
	}
	c.Conference = c.Dialect.ReadAnswer(c.Conference, c.Access.User, res, c.Core.Dialog.Target)
	asserted, _ := res.Headers.Address("P-Asserted-Identity")
	connect, err := c.Dialect.Connect(c.Conference, c.referral.inviter, cmp.Or(asserted.Name, c.referral.called))
	if err == nil {
		c.Session.run(c.Session.Machine.Answered(c.env.Step.Now, connect))
	}
	return err
}
