package call

import (
	"slices"
	"strings"

	"github.com/pocedge/pocedge/internal/edge/dialect"
	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// This file is the requests that cross a call and ask nothing of its state.

// crossing are the headers that such a request or its response keeps. Routing,
// contacts and credentials belong to one leg.
var crossing = []sip.HeaderName{
	"Content-Type", "Content-Disposition", "Content-Encoding", "Content-Language", "Content-ID", "Accept",
	"Expires", "Min-Expires", "Subscription-State", "Allow-Events", "Refer-Sub",
	"Info-Package", "Subject", "Privacy", "Retry-After",
}

var errNotConnected = sip.Refuse(sip.StatusUnavailable, "the call is not connected")

func passes(method sip.Method) bool {
	return slices.Contains([]sip.Method{sip.Subscribe, sip.Notify, sip.Refer, sip.Text, sip.Info}, method)
}

// Request takes a handset's request outside any dialog that names the call. The caller refuses it if there is an error.
func (c *Call) Request(in *leg.Inbound) error {
	if in.Request.Method == sip.Refer && c.Session != nil {
		return c.Session.Refer(in)
	}
	return c.pass(in, c.Access)
}

// pass sends a request on to the other leg, and its response back.
func (c *Call) pass(in *leg.Inbound, from *Leg) error {
	r, to := in.Request, c.other(from)
	switch early := to.EarlyDialogs(); {
	case len(early) > 0 && c.Session != nil:
		return c.passEarly(in, from, early[len(early)-1].Dialog)
	case c.Over() || to.State != leg.Confirmed:
		return errNotConnected
	}
	content, err := c.crossingContent(r, from)
	if err != nil {
		return err
	}
	event, params := r.Headers.Token("Event")
	id, onward, side := params.Get("id"), &to.Dialog, from.Side.Name
	var s *Subscription
	switch r.Method {
	case sip.Notify:
		if s = c.findSubscription(to.Side.Name, event, func(s *Subscription) bool { return s.Passed == id || id == "" && event == "refer" }); s != nil {
			onward, id = s.dialog(), s.ID
		}
		if state, _ := r.Headers.Token("Subscription-State"); state == "terminated" {
			s.drop()
		}
	case sip.Subscribe, sip.Refer:
		if s, err = c.subscribe(in, from); err != nil {
			return err
		}
		if known := c.findSubscription(side, event, func(s *Subscription) bool { return s.ID == id }); known != nil {
			id = known.Passed
		}
	}
	if params = params.Without("id"); id != "" {
		params = params.With("id", id)
	}
	if event != "" {
		content.Headers.Add("Event", event+string(params))
	}
	c.send(&passedRequest{in, from, s}, onward, content)
	return nil
}

// passFromEarly is pass for a request in an early dialog.
func (c *Call) passFromEarly(in *leg.Inbound, from *Leg, early *leg.EarlyDialog) error {
	switch {
	case c.Session != nil:
		return c.passEarly(in, from, &c.Access.Dialog)
	case early.Partner != nil:
		return c.passEarly(in, from, early.Partner.Dialog)
	}
	return errNotConnected
}

// passEarly is pass while a leg is early. A subscription has to wait for the dialog that will last.
func (c *Call) passEarly(in *leg.Inbound, from *Leg, onward *sip.Dialog) error {
	r := in.Request
	if r.Method == sip.Subscribe || r.Method == sip.Refer {
		return errNotConnected
	}
	content, err := c.crossingContent(r, from)
	if err == nil {
		content.Headers = append(content.Headers, r.Headers.Only("Event")...)
		c.send(&passedRequest{in: in, from: from}, onward, content)
	}
	return err
}

func (c *Call) send(p *passedRequest, onward *sip.Dialog, content sip.Message) {
	r := p.in.Request
	passed := leg.NextRequest(onward, r.Method)
	passed.Body, passed.Headers = content.Body, slices.Concat(passed.Headers, content.Headers, sip.Headers{maxForwards(r)}, c.senderHeaders(r, p.from))
	c.other(p.from).Send(passed, p)
}

// crossingContent returns the headers and the body that a request keeps.
func (c *Call) crossingContent(r *sip.Request, from *Leg) (sip.Message, error) {
	content := sip.Message{Headers: r.Headers.Only(crossing...), Body: r.Body}
	if kind, _ := r.Headers.Token("Content-Type"); r.Method == sip.Notify && sip.ContentType(kind) == sip.TypeFragment {
		status, _, _ := strings.Cut(strings.TrimSpace(string(r.Body)), "\n") // the headers after it name hosts
		content.Body = []byte(strings.TrimSpace(status) + "\r\n")
	}
	if r.Method != sip.Refer {
		return content, nil
	}
	target, err := dialect.ReferTo(r)
	if err != nil {
		return content, err
	}
	if from.Side.Name == proxy.Access {
		target.URI = c.Dialect.PassedTarget(r, target.URI)
	}
	content.Headers = append(content.Headers, r.Headers.Only("Require")...)
	content.Headers.Add("Refer-To", target.String())
	return content, nil
}

// senderHeaders name the sender: a handset as the edge knows it, whatever it claims.
func (c *Call) senderHeaders(r *sip.Request, from *Leg) (headers sip.Headers) {
	if from.Side.Name == proxy.Core {
		if r.Private() {
			return nil
		}
		return r.Headers.Only("P-Asserted-Identity", "Referred-By")
	}
	user := sip.Address{URI: from.User}.String()
	headers.Add("P-Asserted-Identity", user)
	switch {
	case r.Headers.Get("Privacy") == "" && c.Core.Dialog.Local.URI == sip.Anonymous.URI: // as the call began
		headers.Add("Privacy", "id")
	case r.Method == sip.Refer && !r.Private():
		headers.Add("Referred-By", user)
	}
	return headers
}

// passedRequest is one that waits for the other leg's response.
type passedRequest struct {
	in           *leg.Inbound
	from         *Leg
	subscription *Subscription // or nil
}

// Response passes the final response back.
func (p *passedRequest) Response(res *sip.Response, _ *sip.Dialog) {
	if !res.Status.Final() {
		return
	}
	l, method := p.from, p.in.Request.Method
	if subscribe, _ := res.Headers.Token("Refer-Sub"); !res.Status.Success() || subscribe == "false" {
		p.subscription.drop()
	}
	// To these methods 481 ends a subscription and not the dialog (RFC 5057).
	endsSubscription := res.Status == sip.StatusNoSuchCall && (method == sip.Subscribe || method == sip.Notify)
	if !res.Status.Success() && !endsSubscription && res.Status != sip.StatusIntervalTooBrief {
		refusal := l.passedRefusal(res)
		refusal.Headers = append(refusal.Headers, res.Headers.Only("Accept", "Allow-Events")...)
		l.Side.Step.Emit(leg.Refuse{Leg: &l.Machine, In: p.in, Err: refusal, Relayed: true})
		return
	}
	passed := sip.NewResponse(res.Status, res.Headers.Only(crossing...)...)
	if passed.Body = res.Body; method == sip.Subscribe || method == sip.Notify || method == sip.Refer {
		passed.Contact = l.Dialog.Contact
	}
	l.Respond(p.in, passed)
}
