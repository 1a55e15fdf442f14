package dialect

import (
	"cmp"
	"net/url"
	"slices"
	"strings"

	"github.com/pocedge/pocedge/internal/edge/negotiate"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// This file is the calls that a handset makes.

var requireTalkburst = sip.Header{Name: "Accept-Contact", Value: "*;" + talkburstTag + ";require;explicit"}

func newDestination(to sip.Address, recipients []sip.URI) Destination {
	implied := tbcp.SessionOneToOne
	if len(recipients) > 1 {
		implied = tbcp.SessionAdHoc
	}
	return Destination{to, recipients, Conference{Type: cmp.Or(sessionTypeOf(to.URI), implied), Group: to.URI.Without("session")}}
}

func (d oma) ReadInvite(r *sip.Request) (*Destination, *sip.Description, error) {
	list, err := r.Part(sip.TypeResourceList)
	if err != nil {
		return nil, nil, err
	}
	if list != nil { // which may be all of the body
		offer, err := r.Description()
		if err != nil {
			return nil, nil, err
		}
		to, err := d.listDestination(list, r)
		return &to, offer, err
	}
	offer, err := negotiate.OfferIn(&r.Message)
	if d.realm.IsFactory(r) {
		return nil, offer, err
	}
	return new(newDestination(sip.Address{Name: r.To.Name, URI: d.realm.InDomain(r.URI, r).Without("transport")}, nil)), offer, err
}

func (d oma) listDestination(list *sip.Part, r *sip.Request) (Destination, error) {
	recipients, err := sip.ParseRecipients(list.Data)
	for i, uri := range recipients {
		recipients[i] = d.realm.InDomain(uri, r).Without() // the server would put its headers into an INVITE
	}
	return newDestination(sip.Address{URI: d.realm.Factory()}, recipients), err
}

func (oma) ReadRefer(r *sip.Request) (Refer, error) {
	target, err := ReferTo(r)
	if err != nil {
		return Refer{}, err
	}
	// Without angle brackets, what was meant for the URI lands on the header.
	if kind := target.Params.Get("session"); kind != "" && target.URI.Param("session") == "" {
		target.URI = target.URI.Without() + sip.URI(";session="+url.PathEscape(kind))
	}
	refer := Refer{Request: withEmbeddedHeaders(r, target.URI), Target: target}
	switch method := sip.Method(strings.ToUpper(cmp.Or(target.URI.Param("method"), target.Params.Get("method"), "INVITE"))); {
	case method == sip.Bye:
		refer.Action = Leave
	case method != sip.Invite:
		return Refer{}, sip.Refuse(sip.StatusForbidden, "Refer-To may ask for INVITE or BYE, not %s", method)
	case target.URI.Param("session") != "":
		refer.Action = Call
	}
	return refer, nil
}

// withEmbeddedHeaders adds the answer modes and the Reason that a REFER embeds in Refer-To to those that it has itself.
func withEmbeddedHeaders(r *sip.Request, target sip.URI) *sip.Request {
	merged := *r
	for _, name := range []sip.HeaderName{"Answer-Mode", "Priv-Answer-Mode", "Reason"} {
		if value := target.Param(string(name)); value != "" && r.Headers.Get(name) == "" {
			merged.Headers = slices.Concat(merged.Headers, sip.Headers{{Name: name, Value: value}})
		}
	}
	return &merged
}

func isCallable(uri sip.URI) bool { return uri.IsSIP() || uri.Scheme() == "tel" }

func (d oma) ReferDestination(refer Refer) (Destination, error) {
	r, target := refer.Request, refer.Target
	if isCallable(target.URI) {
		return newDestination(sip.Address{Name: target.Name, URI: d.realm.InDomain(target.URI, r).Without("method")}, nil), nil
	}
	if target.URI.Scheme() != "cid" {
		return Destination{}, sip.Refuse(sip.StatusUnsupportedScheme, "Refer-To must be a sip, sips, tel or cid URI")
	}
	parts, err := r.Parts()
	if err != nil {
		return Destination{}, err
	}
	lists := slices.DeleteFunc(parts, func(p sip.Part) bool { return p.Type != sip.TypeResourceList })
	id, _ := url.PathUnescape(string(target.URI[len("cid:"):]))
	for _, list := range lists {
		if list.ID == id || list.ID == "" && len(lists) == 1 {
			return d.listDestination(&list, r)
		}
	}
	return Destination{}, sip.Refuse(sip.StatusBadRequest, "no resource list has the Content-ID that Refer-To names")
}

// PassedTarget keeps only those embedded headers that a handset may choose. A
// server copies them into its INVITE, where others could name a false caller.
func (d oma) PassedTarget(r *sip.Request, written sip.URI) sip.URI {
	if !isCallable(written) {
		return written
	}
	uri, separator := d.realm.InDomain(written, r).Without(), "?"
	for _, name := range []string{"method", "session", "Answer-Mode", "Priv-Answer-Mode"} {
		if value := written.Param(name); value != uri.Param(name) {
			uri, separator = uri+sip.URI(separator+name+"="+url.QueryEscape(value)), "&"
		}
	}
	return uri
}

func (d oma) InviteServer(out Outgoing) (Invite, error) {
	override, err := d.override(out.Request, out.From.URI)
	if err != nil {
		return Invite{}, err
	}
	i := Invite{From: out.From, To: out.To.Address, Headers: append(out.Request.Headers.Only("Answer-Mode", "Subject", "Priority", "Resource-Priority"), requireTalkburst)}
	i.Headers.Add("P-Asserted-Identity", out.From.String())
	if override {
		i.Headers = append(i.Headers, Overridden.header())
	}
	if out.Private {
		i.From = sip.Anonymous
		i.Headers.Add("Privacy", "id")
	}
	if out.To.Recipients != nil {
		i.Parts = []sip.Part{sip.RecipientList(out.To.Recipients)}
		i.Headers.Add("Require", "recipient-list-invite")
	}
	return i, nil
}

// ReadAnswer takes for the group the one that the server asserts, since the handset
// may have named a session identity or an alias (clause 6.3.5.2.1).
func (oma) ReadAnswer(c Conference, user sip.URI, res *sip.Response, contact sip.URI) Conference {
	var asserted sip.URI
	if _, found := res.Headers.Address("P-Asserted-Identity"); found {
		asserted = res.Asserted().URI
	}
	c.Identity, c.Type = contact.Without(), cmp.Or(sessionTypeOf(contact), sessionTypeOf(asserted), c.Type)
	if c.IsGroup() && asserted != "" && asserted.AOR() != c.Identity.AOR() && asserted.AOR() != user {
		c.Group = asserted.Without("session")
	}
	return c
}
