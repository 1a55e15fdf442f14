package call

import (
	"cmp"
	"time"

	"github.com/pocedge/pocedge/internal/edge/dialect"
	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// This file is the calls that a controlling server makes to a session.

// offered is such a call until its server is answered.
type offered struct {
	dialect.Incoming
	// ourOffer is for the 200, if the server's INVITE had none.
	ourOffer   *sip.Description
	ringsUntil time.Time
}

func (e *Env) newIncomingCall(d dialect.Dialect, in *leg.Inbound, incoming dialect.Incoming, access *Leg) (*Call, error) {
	core, err := e.newUAS(access.User, proxy.Core, in, leg.UAS, d)
	if err != nil {
		return nil, err
	}
	c := e.newCall(d, access, core)
	c.Incoming, c.Conference, c.Peer = true, incoming.Conference, cmp.Or(incoming.Inviter.URI, incoming.Group.URI)
	return c, nil
}

// Invite takes a server's INVITE on a session that is not in use. On an error, which is a Refusal, it has no effect.
func (s *Session) Invite(in *leg.Inbound, incoming dialect.Incoming) error {
	if incoming.Mode == dialect.Manual && s.Leg.Busy() {
		return sip.Refuse(sip.StatusBusy, "the user's session is being renegotiated")
	}
	c, err := s.env.newIncomingCall(s.Dialect, in, incoming, s.Leg)
	if err != nil {
		return err
	}
	connect, err := s.Dialect.Connect(c.Conference, incoming.ShownInviter(), incoming.Group.Name)
	if err != nil {
		return err
	}
	connect.Override = incoming.Mode == dialect.Overridden
	if c.offered = (&offered{Incoming: incoming}); incoming.Offer == nil {
		c.offered.ourOffer, err = c.Core.OfferFrom(s.Leg.Terms())
	} else {
		err = c.answerOffer(c.Core, incoming.Offer)
	}
	if err != nil {
		return err
	}
	c.begin(in.Request)
	c.Core.Listen()
	if incoming.Mode == dialect.Manual {
		effects, _ := s.Machine.InviteManual() // the session is not in use
		s.run(effects)
	} else {
		effects, _ := s.Machine.Invite(s.env.Step.Now, connect)
		s.run(effects)
	}
	return nil
}

// ring offers the call to the user by re-INVITE, with the session's SDP unchanged.
func (c *Call) ring() {
	c.State, c.offered.ringsUntil = Ringing, c.env.after(c.env.timers.Answer)
	c.Access.sendOffer(reoffer{purpose: toRing, call: c}, sip.Invite, new(c.Access.Ours), c.Dialect.RingHandset(c.offered.Incoming))
}

// userResponded takes a response to that re-INVITE.
func (c *Call) userResponded(res *sip.Response) {
	s := c.Session
	switch {
	case c.State != Ringing || res.Status == sip.StatusTrying:
		return
	case !res.Status.Final():
		c.Core.Progress(res.Status, nil)
		return
	case !res.Status.Success():
		s.endCall("declined with "+res.Status.String(), c.Core.passedRefusal(res), s.Machine.Leave())
		return
	}
	if offer := c.offered.Offer; offer != nil { // the handset may have narrowed its codecs
		if err := c.answerOffer(c.Core, offer); err != nil {
			c.refuse(err)
			return
		}
	}
	s.run(s.Machine.Accepted())
}

// answerServer sends the 200 to the server's INVITE.
func (c *Call) answerServer() {
	o := c.offered
	headers := c.Dialect.AnswerHeaders(c.Access.User, o.Mode == dialect.Manual)
	if c.offered = nil; o.Offer == nil {
		c.Core.AcceptWithOffer(o.ourOffer, headers)
	} else {
		c.Core.Accept(&c.Core.Ours, headers)
	}
}
