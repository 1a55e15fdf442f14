package call

import (
	"slices"
	"strconv"

	"github.com/pocedge/pocedge/internal/edge/admission"
	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

const maxSubscriptions = 32 // that one call passes on

// SubscriptionRecord is a subscription as it is stored.
type SubscriptionRecord struct {
	Side   proxy.Side  // the subscriber's
	Dialog *sip.Dialog `json:",omitempty"` // nil for the leg's own
	Event  string
	// ID is the event's id at the subscriber, and Passed on the other leg.
	ID, Passed string
}

// Subscription is one whose NOTIFYs need more than passing on: it has a dialog
// of its own, or it is a REFER's, whose id is a CSeq and differs by leg.
type Subscription struct {
	SubscriptionRecord
	Call *Call
}

func (s *Subscription) dialog() *sip.Dialog {
	if s.Dialog != nil {
		return s.Dialog
	}
	return &s.Call.leg(s.Side).Dialog
}

func (c *Call) findSubscription(subscriber proxy.Side, event string, fits func(*Subscription) bool) *Subscription {
	for _, s := range c.Subscriptions {
		if s.Side == subscriber && s.Event == event && fits(s) {
			return s
		}
	}
	return nil
}

// subscribe takes a SUBSCRIBE or a REFER. It returns nil for one that needs only passing on.
func (c *Call) subscribe(in *leg.Inbound, from *Leg) (*Subscription, error) {
	r := in.Request
	event, params := r.Headers.Token("Event")
	record := SubscriptionRecord{Side: from.Side.Name, Event: event, ID: params.Get("id"), Passed: params.Get("id")}
	switch {
	case r.Method == sip.Refer:
		record.Event, record.ID, record.Passed = "refer", strconv.Itoa(int(r.CSeq)), strconv.Itoa(int(c.other(from).Dialog.LocalCSeq+1))
	case r.InDialog():
		return nil, nil
	default: // a new subscription takes the place of the last, as it does on the other leg
		c.findSubscription(record.Side, event, func(old *Subscription) bool { return old.ID == record.ID }).drop()
	}
	if len(c.Subscriptions) >= maxSubscriptions {
		return nil, sip.Refuse(sip.StatusForbidden, "the call has %d subscriptions, which is the limit", maxSubscriptions).Past(admission.LimitSubscriptions)
	}
	if !r.InDialog() {
		own, err := in.NewDialog(from.Dialog.Contact)
		if err != nil {
			return nil, err
		}
		record.Dialog = &own
	}
	return c.addSubscription(record), nil
}

func (c *Call) addSubscription(record SubscriptionRecord) *Subscription {
	s := &Subscription{record, c}
	if c.Subscriptions = append(c.Subscriptions, s); s.Dialog != nil {
		c.emit(ListenSubscription{Subscription: s})
	}
	return s
}

// Request takes a request in the subscription's own dialog. The caller refuses it if there is an error.
func (s *Subscription) Request(in *leg.Inbound) error {
	if in.Request.Method != sip.Subscribe {
		return leg.RefuseMethod(in.Request)
	}
	return s.Call.pass(in, s.Call.leg(s.Side))
}

// drop forgets a subscription, which may be nil.
func (s *Subscription) drop() {
	if s == nil {
		return
	}
	c := s.Call
	if c.Subscriptions = slices.DeleteFunc(c.Subscriptions, func(o *Subscription) bool { return o == s }); s.Dialog != nil {
		c.emit(ForgetSubscription{Subscription: s})
	}
}

// endSubscriptions tells subscribers with a dialog of their own that the call is over.
func (c *Call) endSubscriptions() {
	for _, s := range slices.Clone(c.Subscriptions) {
		if s.drop(); s.Dialog == nil {
			continue
		}
		event := s.Event
		if s.ID != "" {
			event += ";id=" + s.ID
		}
		notify := leg.NextRequest(s.Dialog, sip.Notify)
		notify.Headers.Add("Event", event)
		notify.Headers.Add("Subscription-State", "terminated;reason=noresource")
		c.leg(s.Side).Send(notify, nil)
	}
}
