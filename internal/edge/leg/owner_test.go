package leg_test

import (
	"strconv"
	"strings"

	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/internal/edge/negotiate"
	"github.com/pocedge/pocedge/internal/testkit/legtest"
	"github.com/pocedge/pocedge/internal/testkit/script"
	"github.com/pocedge/pocedge/sip"
)

// This file is the lines of a script that are the owner's decisions. One that is
// about an early dialog names it as "early/2 VERB", counted among those that are left.

func (o *owner) Do(line script.Event) {
	var err error
	if verb, n, _ := strings.Cut(line.Verb, "/"); verb == "early" {
		i, _ := strconv.Atoi(n)
		err = o.doEarly(o.leg.EarlyDialogs()[max(i, 1)-1], line)
	} else {
		err = o.doLeg(line)
	}
	if err != nil {
		o.say("error %d %q", sip.AsRefusal(err).Status, sip.AsRefusal(err).Cause)
	}
}

func (o *owner) doLeg(line script.Event) (err error) {
	l, headers := &o.leg, legtest.Headers(line)
	var offer *sip.Description
	if line.Verb == "invite" {
		*l = o.side.NewUAC(contact, o.stage.NewPorts())
		l.Dialog.Flow = legtest.FlowTo("peer")
	}
	if words := line.Options["offer"]; words != "" {
		if offer, err = l.OfferFrom(o.stage.Lines(words)); err != nil {
			return err
		}
	}
	if err := o.answer(o.offer, line); err != nil {
		return err
	}
	switch line.Verb {
	case "invite":
		o.invite(offer, line)
	case "cancel-invite":
		l.CancelInvite(headers)
	case "engage":
		return o.won.Engage()
	case "read-offer":
		o.readOffer(o.won)
	case "ack":
		if line.Options["answer"] != "" {
			offer = &l.Ours
		}
		l.SendAck(offer)
	case "progress":
		l.Progress(status(line), headers)
	case "open-early":
		l.OpenEarly()
	case "accept":
		if offer != nil {
			l.AcceptWithOffer(offer, headers)
		} else {
			l.Accept(&l.Ours, headers)
		}
	case "accept-offer":
		l.AcceptOffer()
	case "refuse-offer":
		l.RefuseOffer(sip.Refuse(status(line), "refused"))
	case "expect-cancel":
		l.ExpectCancel()
	case "reoffer":
		l.Reoffer(sip.Method(line.Word(0)), offer, headers)
	case "cancel-offer":
		l.CancelOffer(headers)
	case "send":
		l.Send(leg.NextRequest(&l.Dialog, sip.Method(line.Word(0))), requester{o})
	case "release":
		l.Release(leg.Because(leg.Unanswered(), headers))
	case "fail":
		o.take(l.Fail("a fault"))
	case "close-ports":
		l.ClosePorts(line.Duration())
	case "doubt":
		l.Unresponsive = true
	case "restart":
		o.restart(line)
	case "ask":
		return o.ask(line)
	default:
		line.Fail()
	}
	return nil
}

func (o *owner) doEarly(e *leg.EarlyDialog, line script.Event) error {
	l, headers := &o.leg, legtest.Headers(line)
	offer := o.offer
	if line.Has("accept-offer") {
		offer = o.early.Offer
	}
	if err := o.answer(offer, line); err != nil {
		return err
	}
	var answer *sip.Description
	if line.Options["answer"] != "" {
		answer = &l.Ours
		e.Keep()
	}
	switch line.Word(0) {
	case "engage":
		return e.Engage()
	case "read-offer":
		o.readOffer(e)
	case "prack":
		e.SendPrack()
	case "accept-offer":
		e.AcceptOffer(o.early.In)
	case "close":
		if e.Close() {
			o.say("the 2xx may go")
		}
	case "accept":
		l.EndEarly(e)
		e.Accept(headers)
	case "pair": // with a fork on another leg, which is toward the server
		other := o.side.NewUAC(contact, nil)
		other.Dialog.Flow = legtest.FlowTo("server")
		dialog := sip.Dialog{Local: sip.Address{Params: ";tag=edge"}, Remote: sip.Address{Params: ";tag=fork"}, Flow: other.Dialog.Flow}
		e.Partner = &leg.EarlyDialog{Leg: &other, Dialog: &dialog, Partner: e}
	case "unpair":
		e.Partner.Unpair()
	default:
		if words := line.Options["offer"]; words != "" {
			offer, err := l.OfferFrom(o.stage.Lines(words))
			e.ProgressWithOffer(status(line), headers, offer)
			return err
		}
		e.Progress(status(line), headers, answer, line.Has("reliably"))
	}
	return nil
}

func status(line script.Event) sip.Status {
	code, err := strconv.Atoi(line.Word(0))
	if err != nil {
		line.Fail()
	}
	return sip.Status(code)
}

// answer settles the leg's media if the line says answer=WORDS, or answer=session.
func (o *owner) answer(offer *sip.Description, line script.Event) (err error) {
	var lines []sip.Media
	switch words := line.Options["answer"]; words {
	case "":
		return nil
	case "session":
		lines, err = negotiate.SessionAnswer(offer.Media)
	default:
		lines, err = negotiate.Answer(offer.Media, o.stage.Lines(words))
	}
	if err != nil {
		return err
	}
	return o.leg.Answer(offer, lines)
}

func (o *owner) readOffer(e *leg.EarlyDialog) {
	if o.offer = e.PeerOffer(); o.offer == nil {
		o.say("no offer")
	} else {
		o.say("offer %s", legtest.Words(o.offer.Media))
	}
}

func (o *owner) invite(offer *sip.Description, line script.Event) {
	bob := sip.Address{URI: "sip:bob@example.com"}
	invite := &leg.Invite{
		Request: sip.NewRequest(sip.Invite, bob.URI, sip.Address{URI: "sip:alice@example.com"}, bob, o.leg.Dialog.Flow),
		Offer:   offer, EarlyOffer: line.Has("early-offer"), Requester: requester{o},
	}
	invite.Request.Headers, invite.Request.Pinned = legtest.Headers(line), line.Has("pinned")
	if line.Has("list") {
		invite.Parts = []sip.Part{sip.RecipientList([]sip.URI{bob.URI})}
	}
	if o.leg.Invite(invite); o.leg.Dialog.CallID != invite.Request.CallID {
		o.say("the leg lacks its Call-ID")
	}
}

// requester brings the responses to a first INVITE to the leg, as a call does, and says what became of each.
type requester struct{ *owner }

func (o requester) Response(res *sip.Response, dialog *sip.Dialog) {
	switch l := &o.leg; {
	case res.Method != sip.Invite:
		o.say("requester gets %d", res.Status)
	case res.Status == sip.StatusTrying:
	case !res.Status.Final():
		switch e := l.Provisional(res, dialog); {
		case e == nil:
			o.say("nothing to pass on")
		case e.Negotiation == leg.HoldingPrack:
			o.say("fork %s in HoldingPrack", o.stage.Label(e.Dialog))
		case leg.IsReliable(res):
			o.say("fork %s reliably", o.stage.Label(e.Dialog))
		default:
			o.say("fork %s", o.stage.Label(e.Dialog))
		}
	case l.Retry(res):
	case res.Status.Success():
		o.won = l.Confirm(res, dialog)
		o.say("fork %s wins", o.stage.Label(o.won.Dialog))
	default:
		o.say("requester gets %d", res.Status)
	}
}

// restart is "restart DOWNTIME", with the word "portless" if the ports do not come back.
func (o *owner) restart(line script.Event) {
	o.stage.Restart()
	o.side.Step.Now = o.side.Step.Now.Add(line.Duration())
	stored := o.leg
	o.leg = leg.Machine{Record: stored.Record, Side: stored.Side, Ports: stored.Ports, Role: stored.Role, State: stored.State}
	o.leg.Restore(!line.Has("portless"))
	o.leg.JumpCSeq()
}

func (o *owner) ask(line script.Event) error {
	l := &o.leg
	if line.Has("offer-terms") {
		var answer []sip.Media
		if l.Role == leg.PreEstablished {
			var err error
			if answer, err = negotiate.SessionAnswer(o.offer.Media); err != nil {
				return err
			}
		}
		terms, err := l.OfferTerms(o.offer, answer)
		if err == nil {
			o.say("%s", legtest.Words(terms))
		}
		return err
	}
	answers := map[string]any{
		"busy": l.Busy(), "described": l.Described(), "doubted": l.Unresponsive, "nat": l.BehindNAT, "ports": l.HasPorts(),
		"terms": legtest.Words(l.Terms()), "early": len(l.EarlyDialogs()), "methods": leg.Methods(),
		"answered": o.offered != nil && o.offered.Answered(),
	}
	for _, word := range line.Words {
		o.say("%s: %v", word, answers[word])
	}
	return nil
}
