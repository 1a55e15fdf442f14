package leg_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/internal/edge/negotiate"
	"github.com/pocedge/pocedge/internal/testkit/legtest"
	"github.com/pocedge/pocedge/internal/testkit/script"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// TestScripts plays one leg. Package legtest has the lines of its peer, and owner_test.go those of its owner.
func TestScripts(t *testing.T) {
	script.Run(t, "testdata/*.txt", func(t *testing.T) script.Machine {
		o := &owner{side: leg.Side{Name: proxy.Access, Step: &leg.Step{}, SessionInterval: 1800 * time.Second, AnswerTimeout: 30 * time.Second}}
		o.stage = legtest.NewStage(t, o, o.side.Step)
		return o.stage.Play
	})
}

var contact = sip.Contact{User: "edge"}

// owner is the legtest.Subject. It decides nothing by itself.
type owner struct {
	stage *legtest.Stage
	side  leg.Side
	leg   leg.Machine

	state       leg.State // as last reported
	negotiation leg.Negotiation

	offer   *sip.Description // the peer's latest
	offered *leg.Inbound     // the request of the latest Offered
	early   leg.OfferedEarly // the latest
	won     *leg.EarlyDialog
}

// Stray makes the leg, which the word "session" makes a pre-established one.
func (o *owner) Stray(in *leg.Inbound, line script.Event) (err error) {
	if in.Request.InDialog() {
		return leg.ErrNoDialog
	}
	if in.Request.Method != sip.Invite {
		return leg.RefuseMethod(in.Request)
	}
	role := leg.UAS
	if line.Has("session") {
		role = leg.PreEstablished
	}
	l, err := o.side.NewUAS(in, role, contact, o.stage.NewPorts())
	if err != nil {
		return err
	}
	o.leg = l
	o.leg.Listen()
	o.offer, err = negotiate.OfferIn(&o.leg.Invitation().Message)
	return err
}

func (o *owner) Request(l *leg.Machine, in *leg.Inbound) error {
	notices, err := l.Request(in)
	o.take(notices)
	return err
}

func (o *owner) Prack(early *leg.EarlyDialog, in *leg.Inbound) error {
	notices, err := early.Prack(in)
	if o.take(notices); early.Proceed(in.Request) {
		o.say("the 2xx may go")
	}
	return err
}

func (o *owner) Response(l *leg.Machine, out *leg.Outbound, res *sip.Response) {
	o.take(l.Response(out, res))
}

func (o *owner) Cancel(l *leg.Machine, in *leg.Inbound, reason sip.Headers) {
	o.take(l.Cancel(in, reason))
}

func (o *owner) Ack(l *leg.Machine, ack *sip.Request) { o.take(l.Ack(ack)) }
func (o *owner) Deadline() time.Time                  { return o.leg.Deadline() }
func (o *owner) CarryOut(effect leg.Effect)           { panic(effect) }

func (o *owner) Expire() {
	if o.leg.Side != nil {
		o.take(o.leg.Expire())
	}
}

func (o *owner) Report() {
	if o.state != o.leg.State {
		o.say("enter %s", o.leg.State)
	}
	if o.negotiation != o.leg.Negotiation {
		o.say("enter %s", o.leg.Negotiation)
	}
	o.state, o.negotiation = o.leg.State, o.leg.Negotiation
}

func (o *owner) say(format string, args ...any) {
	o.stage.Flush()
	o.stage.Say(format, args...)
}

func (o *owner) take(notices []leg.Notice) {
	for _, notice := range notices {
		o.say("notice %s%s", strings.TrimPrefix(fmt.Sprintf("%T", notice), "leg."), o.note(notice))
	}
}

// note keeps what a later line needs of a notice, and returns what is printed after its name.
func (o *owner) note(notice leg.Notice) string {
	switch n := notice.(type) {
	case leg.Lost:
		if n.Refusal == nil {
			return fmt.Sprintf(" %q", n.Cause)
		}
		return fmt.Sprintf(" %q %d%s", n.Cause, sip.AsRefusal(n.Refusal).Status, reasons(leg.ReasonOf(n.Refusal)))
	case leg.Application:
		if n.Early != nil {
			return fmt.Sprint(" ", n.In.Request.Method, " early from ", o.stage.Label(n.Early.Dialog))
		}
		return fmt.Sprint(" ", n.In.Request.Method)
	case leg.Offered:
		o.offer, o.offered = n.Offer, n.In
		return " " + legtest.Words(n.Offer.Media)
	case leg.OfferedEarly:
		o.early = n
		return " " + legtest.Words(n.Offer.Media)
	case leg.AnsweredEarly:
		if n.Early.Leg.TakeAnswer(n.Early.Offer, n.Prack) == nil {
			n.Early.Keep()
			return " " + legtest.Words(o.leg.Theirs.Media)
		}
	case leg.Withdrawn:
		return reasons(n.Reason)
	case leg.Renegotiated:
		if n.Held {
			return " " + legtest.Words(o.leg.Theirs.Media) + " (held or resumed)"
		}
		return " " + legtest.Words(o.leg.Theirs.Media)
	case leg.Responded:
		return fmt.Sprint(" ", int(n.Response.Status))
	}
	return ""
}

func reasons(headers sip.Headers) (text string) {
	for _, h := range headers {
		text += " Reason=" + h.Value
	}
	return text
}
