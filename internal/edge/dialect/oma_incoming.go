package dialect

import (
	"cmp"

	"github.com/pocedge/pocedge/internal/edge/negotiate"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// This file is the calls that a controlling server makes.

func (d oma) ReadIncoming(r *sip.Request, settings sip.Settings) (in Incoming, err error) {
	in = readParties(r)
	if in.Offer, err = negotiate.OfferIn(&r.Message); err != nil {
		return in, err
	}
	if settings.Barred {
		return in, sip.Refuse(sip.StatusUnavailable, "the user has barred incoming calls")
	}
	in.Mode, err = d.answerMode(r, in.Inviter.URI, settings.ManualAnswer)
	return in, err
}

// readParties reads the inviter from Referred-By, else from the asserted identity.
// In a group call that identity is the group's, if anything else names the inviter.
func readParties(r *sip.Request) Incoming {
	in := Incoming{Request: r}
	in.Server, _ = r.Headers.Address("Contact")
	asserted, from, c := r.Asserted(), r.From.Bare(), &in.Conference
	namesGroup := func(a sip.Address) bool { return isGroup(sessionTypeOf(a.URI)) }
	c.Identity = in.Server.URI.Without()
	c.Type = cmp.Or(sessionTypeOf(in.Server.URI), sessionTypeOf(asserted.URI), sessionTypeOf(from.URI), sessionTypeOf(r.URI), tbcp.SessionOneToOne)
	referrer, referred := r.Headers.Address("Referred-By")
	differ := asserted.URI.AOR() != from.URI.AOR()
	switch {
	case !c.IsGroup():
		in.Inviter = asserted
	case differ && namesGroup(from):
		in.Group, in.Inviter = from, asserted
	case differ:
		in.Group, in.Inviter = asserted, from
	case referred || namesGroup(asserted):
		in.Group = asserted
	default:
		in.Inviter = asserted
	}
	if referred {
		in.Inviter = referrer.Bare()
	}
	in.Private = r.Private() || in.Inviter.URI.AOR() == sip.Anonymous.URI
	if in.Private && !namesGroup(in.Group) && (!referred || in.Group.URI.AOR() == in.Inviter.URI.AOR()) {
		in.Group = sip.Address{} // nothing shows that it is not the inviter
	}
	if c.IsGroup() { // Connect needs a group even if the server names none
		c.Group = cmp.Or(in.Group.URI, c.Identity).Without("session")
	}
	return in
}

func (m AnswerMode) header() sip.Header {
	return [...]sip.Header{
		Automatic:  {Name: "Answer-Mode", Value: "Auto"},
		Manual:     {Name: "Answer-Mode", Value: "Manual"},
		Overridden: {Name: "Priv-Answer-Mode", Value: "Auto"},
	}[m]
}

// override reports whether a request carries a manual answer override that its
// caller is permitted. Another's is ignored, unless it is required.
func (d oma) override(r *sip.Request, caller sip.URI) (bool, error) {
	mode, params := r.Headers.Token("Priv-Answer-Mode")
	legacy, _ := r.Headers.Token("P-Alerting-Mode")
	switch {
	case mode != "auto" && legacy != "mao":
	case d.realm.MayOverride(caller):
		return true, nil
	case params.Has("require"):
		return false, sip.Refuse(sip.StatusForbidden, "the caller may not override manual answer")
	}
	return false, nil
}

// answerMode weighs the caller's wish against the user's setting (RFC 5373).
// Either can ask for manual answer; only an override defeats that.
func (d oma) answerMode(r *sip.Request, caller sip.URI, byHand bool) (AnswerMode, error) {
	override, err := d.override(r, caller)
	wish, params := r.Headers.Token("Answer-Mode")
	legacy, _ := r.Headers.Token("P-Alerting-Mode")
	switch {
	case err != nil || override:
		return Overridden, err
	case byHand && wish == "auto" && params.Has("require"):
		return Manual, sip.Refuse(sip.StatusForbidden, "automatic answer forbidden")
	case byHand || wish == "manual" || legacy == "manual":
		return Manual, nil
	}
	return Automatic, nil
}

// shownCaller is the group, else the inviter, else empty.
func shownCaller(in Incoming) sip.Address { return cmp.Or(in.Group, in.ShownInviter()) }

func (oma) RingHandset(in Incoming) sip.Headers {
	headers := append(in.Request.Headers.Only("Subject", "Priority", "Resource-Priority"), in.Mode.header())
	if caller := shownCaller(in); caller.URI != "" {
		headers.Add("P-Asserted-Identity", caller.String())
	}
	if inviter := in.ShownInviter(); inviter.URI != "" {
		headers.Add("Referred-By", inviter.String())
	}
	if in.Private {
		headers.Add("Privacy", "id")
	}
	return headers
}

func (d oma) InviteHandset(in Incoming, user sip.URI) Invite {
	i := Invite{From: cmp.Or(shownCaller(in), sip.Anonymous), To: sip.Address{URI: user}, Headers: d.RingHandset(in)}
	if in.Offer != nil && negotiate.SpeechFloor(in.Offer.Media) >= 0 {
		i.Headers.Add("Accept-Contact", "*;"+talkburstTag) // not "require": the user's device may be a plain phone
	}
	return i
}

// AnswerHeaders has the answer state of RFC 4964.
func (oma) AnswerHeaders(user sip.URI, confirmed bool) sip.Headers {
	state := "Unconfirmed"
	if confirmed {
		state = "Confirmed"
	}
	return sip.Headers{{Name: "P-Answer-State", Value: state}, {Name: "P-Asserted-Identity", Value: sip.Address{URI: user}.String()}}
}
