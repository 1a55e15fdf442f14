package edge

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/sip"
)

const (
	instanceX = `;+sip.instance="<urn:uuid:0000000a-0000-1000-8000-000000000001>"`
	instanceY = `;+sip.instance="<urn:uuid:0000000b-0000-1000-8000-000000000002>"`
	gone      = ";expires=0"
)

// at is a contact on a host that nothing is sent to, since requests follow the flow.
func at(host string) string { return "<sip:ann@" + host + ">" }

// registered lists the hosts, with their URI parameters, in a registrar's 200.
func registered(t *testing.T, ok *siptest.Message) string {
	contacts, err := ok.Headers.Addresses("Contact")
	check(t, err)
	var hosts []string
	for _, contact := range contacts {
		_, host, _ := strings.Cut(string(contact.URI), "@")
		hosts = append(hosts, host)
	}
	return strings.Join(hosts, " ")
}

func TestARegisterChangesOnlyTheBindingsThatItMeans(t *testing.T) {
	a, b := at("a.invalid"), at("b.invalid")
	for name, c := range map[string]struct {
		registers []string
		want      string
	}{
		"new, then old removed":           {[]string{a + instanceX, b + instanceX + "," + a + instanceX + gone}, "b.invalid"},
		"old removed, then new":           {[]string{a + instanceX, a + instanceX + gone + "," + b + instanceX}, "b.invalid"},
		"old removed in a later one":      {[]string{a + instanceX, b + instanceX, a + instanceX + gone}, "b.invalid"},
		"old removed, with a reg-id":      {[]string{a + instanceX + ";reg-id=1", b + instanceX + ";reg-id=1," + a + instanceX + ";reg-id=1" + gone}, "b.invalid"},
		"old flow removed in a later one": {[]string{a + instanceX + ";reg-id=1", b + instanceX + ";reg-id=1", a + instanceX + ";reg-id=1" + gone}, "b.invalid"},
		"old removed, new equals it":      {[]string{a, at("a.invalid;pn-prid=7") + "," + a + gone}, "a.invalid;pn-prid=7"},
		"an instance moves":               {[]string{a + instanceX, b + instanceX}, "b.invalid"},
		"an instance in capitals":         {[]string{a + instanceX, b + strings.ToUpper(instanceX)}, "b.invalid"},
		"two contacts of an instance":     {[]string{a + instanceX + "," + b + instanceX}, "a.invalid b.invalid"},
		"both give way to a third":        {[]string{a + instanceX + "," + b + instanceX, at("c.invalid") + instanceX}, "c.invalid"},
		"by URI and by instance":          {[]string{a + instanceX, b, b + instanceX}, "b.invalid"},
		"two flows of an instance":        {[]string{a + instanceX + ";reg-id=1", b + instanceX + ";reg-id=2"}, "b.invalid a.invalid"},
		"one of two flows removed":        {[]string{a + instanceX + ";reg-id=1", a + instanceX + ";reg-id=2", a + instanceX + ";reg-id=1" + gone}, "a.invalid"},
		"a reg-id without an instance":    {[]string{a + ";reg-id=1", a + ";reg-id=2"}, "a.invalid"},
		"two devices, one private host":   {[]string{a + instanceX, a + instanceY}, "a.invalid a.invalid"},
		"one of those removed":            {[]string{a + instanceX, a + instanceY, a + instanceY + gone}, "a.invalid"},
		"removed without its instance":    {[]string{a + instanceX, a + gone}, ""},
		"removed in another spelling":     {[]string{at("a.invalid;transport=udp;ob"), "<sip:%61nn@A.invalid;Transport=UDP>" + gone}, ""},
		"renewed in another spelling":     {[]string{at("a.invalid;x=1;y=2"), at("a.invalid;y=2;x=1")}, "a.invalid;y=2;x=1"},
		"another line of the phone":       {[]string{at("a.invalid;line=1"), at("a.invalid;line=2") + gone}, "a.invalid;line=1"},
		"one contact twice":               {[]string{a + "," + a}, "a.invalid"},
	} {
		t.Run(name, func(t *testing.T) {
			phone := newRig(t).handset(ann, 2)
			var ok *siptest.Message
			for _, contacts := range c.registers {
				ok = phone.register("Contact: " + contacts).Gets(sip.StatusOK)
			}
			equal(t, "contacts", registered(t, ok), c.want)
		})
	}
}

func TestAPhoneThatChangedItsNetworkIsCalledAtTheNewOne(t *testing.T) {
	r := newRig(t)
	before, after := r.handset(ann, 2), r.handset(ann, 3)
	before.register("Contact: " + at("a.invalid") + instanceX).Gets(sip.StatusOK)
	after.register("Contact: "+at("b.invalid")+instanceX, "Contact: "+at("a.invalid")+instanceX+gone).Gets(sip.StatusOK)
	r.party(r.server, bob).invite(ann, focus)
	after.Expect("INVITE").Has("INVITE sip:ann@b.invalid")
}

func TestAnOutboundPhoneSignsOffFromItsNewAddress(t *testing.T) {
	for params, left := range map[string]string{instanceX + ";reg-id=1": "", instanceX + ";reg-id=2": "a.invalid", instanceX: "a.invalid"} {
		r := newRig(t)
		r.handset(ann, 2).register("Contact: " + at("a.invalid") + instanceX + ";reg-id=1").Gets(sip.StatusOK)
		ok := r.handset(ann, 3).register("Contact: " + at("b.invalid") + params + gone).Gets(sip.StatusOK)
		equal(t, "contacts after a removal with "+params, registered(t, ok), left)
	}
}

func TestThe200ToARegisterEchoesParametersAndNoLiveContactAsExpired(t *testing.T) {
	r := newRig(t)
	contact := at("a.invalid") + instanceX + ";q=0.5;+g.poc.talkburst"
	r.handset(ann, 2).register("Contact: "+contact+";Expires=60").Gets(sip.StatusOK).
		Has("Contact: "+contact+";expires=60\r\n", "Date: "+r.clock.Now().UTC().Format("Mon, 02 Jan 2006 15:04:05")+" GMT")
	r.advance(time.Minute - time.Millisecond)
	r.handset(ann, 3).register().Gets(sip.StatusOK).Has(contact + ";expires=1\r\n")
}

func TestAStarRemovesEveryBindingUnlessItIsOutOfOrder(t *testing.T) {
	phone := newRig(t).handset(ann, 2)
	phone.register("Contact: " + at("a.invalid") + instanceY).Gets(sip.StatusOK)
	d := phone.NewDialog(ann, ann)
	d.CSeq = 5
	d.Send(sip.Register, "", "Contact: "+at("a.invalid")+instanceX).Gets(sip.StatusOK)
	d.CSeq = 1
	d.Send(sip.Register, "", "Contact: *", "Expires: 0").Gets(sip.StatusServerError)
	d.CSeq = 6
	d.Send(sip.Register, "", "Contact: *", "Expires: 00").Gets(sip.StatusOK).Lacks("Contact")
}

func TestDialogsFollowTheirDeviceToItsNewFlow(t *testing.T) {
	a, b := at("a.invalid"), at("b.invalid")
	for name, c := range map[string]struct {
		first, second      string
		sameCallID, follow bool
	}{
		"by instance":                  {a + instanceX, b + instanceX, false, true},
		"with the old removed first":   {a + instanceX, a + instanceX + gone + "," + b + instanceX, false, true},
		"by Call-ID":                   {a, b + "," + a + gone, true, true},
		"not to one that clears it":    {a, b + "," + a + gone, false, false},
		"not to another at its host":   {a + instanceX, a + instanceY, false, false},
		"not to one with its URI":      {a, a, false, false},
		"by URI and Call-ID":           {a, a, true, true},
		"not to its second flow":       {a + instanceX + ";reg-id=1", b + instanceX + ";reg-id=2", true, false},
		"not to where it signs off at": {a + instanceX, a + instanceX + gone, true, false},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			before, after := r.handset(ann, 2), r.handset(ann, 3)
			d := before.NewDialog(ann, ann)
			d.Send(sip.Register, "", "Contact: "+c.first).Gets(sip.StatusOK)
			server := before.callOnDemand()
			for event, in := range map[string]*siptest.Dialog{"conference": before.NewDialog(ann, identity), "presence": before.dialog} {
				subscribe := in.Send(sip.Subscribe, "", "Event: "+event)
				r.server.Expect("SUBSCRIBE").OK()
				subscribe.Gets(sip.StatusOK)
			}

			if d.Peer = after.Peer; !c.sameCallID {
				d = after.NewDialog(ann, ann)
			}
			d.Send(sip.Register, "", "Contact: "+c.second).Gets(sip.StatusOK)
			reached := map[bool]*party{false: before, true: after}[c.follow]
			server.dialog.Send(sip.Notify, "", "Event: conference", "Subscription-State: active")
			reached.Expect("NOTIFY").OK()
			server.bye()
			reached.Expect("BYE")
		})
	}
}

func TestADeviceThatLeavesAProxyTakesNoOtherDevicesDialog(t *testing.T) {
	r := newRig(t)
	proxy, direct := r.handset(ann, 2), r.handset(ann, 3)
	proxy.register("Via: SIP/2.0/UDP a.invalid;branch=z9hG4bK1", "Contact: "+at("a.invalid")+instanceX).Gets(sip.StatusOK)
	invite := proxy.invite(bob, "Contact: "+at("other.invalid"))
	server := r.party(r.server, bob)
	server.answer(focus)
	invite.Confirm()
	direct.register("Contact: " + at("b.invalid") + instanceX).Gets(sip.StatusOK)
	server.bye()
	proxy.Expect("BYE")
}

func TestBindingsAreRankedByQAndThenLatestFirst(t *testing.T) {
	r := newRig(t, withStore)
	phone := r.handset(ann, 2)
	for i, q := range []string{";q=0.5", "", ";q=0", ";q=1.000", ";q=0.50", ";q=NaN", ";q=7"} {
		phone.register("Contact: " + at(fmt.Sprint("h", i)) + q).Gets(sip.StatusOK)
	}
	r.crash(0)
	var hosts []string
	r.edge.loop.Do(func() {
		for _, b := range r.edge.find(ann).Ranked() {
			hosts = append(hosts, b.Contact.Host())
		}
	})
	equal(t, "order", strings.Join(hosts, " "), "h6 h5 h3 h1 h4 h0 h2")
}

func TestARegisterWithTooManyOrTooLongContactsChangesNothing(t *testing.T) {
	phone := newRig(t).handset(ann, 2)
	a := at("a.invalid")
	phone.register("Contact: " + a).Gets(sip.StatusOK)
	phone.register("Contact: " + strings.Repeat(a+gone+",", maxContacts) + a + gone).Gets(sip.StatusBadRequest).Has("16 contacts")
	phone.register("Contact: " + a + gone + "," + at("b.invalid") + strings.Repeat(";x", maxContactSize/2)).Gets(sip.StatusBadRequest).Has("2048 bytes")
	equal(t, "contacts", registered(t, phone.register("Contact: "+at("c.invalid")).Gets(sip.StatusOK)), "c.invalid a.invalid")
}
