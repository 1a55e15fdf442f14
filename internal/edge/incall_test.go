package edge

import (
	"fmt"
	"testing"

	"github.com/pocedge/pocedge/sip"
)

func TestRequestsInACallCrossBothWays(t *testing.T) {
	eachCall(t, func(r *rig, a, server *party) {
		text := a.dialog.Send(sip.Text, "hello", "c: text/plain", "P-Preferred-Identity: <"+crew+">", "X-Inside: "+accessNet)
		r.server.Expect("MESSAGE").Has("hello", "text/plain", "P-Asserted-Identity: <"+ann+">", server.dialog.CallID).Lacks(crew).Reply(sip.StatusAccepted, "")
		text.Gets(sip.StatusAccepted)
		info := server.dialog.Send(sip.Info, "Signal=1", "Content-Type: application/dtmf-relay")
		a.Expect("INFO").Has("Signal=1").Reply(sip.StatusUnsupportedMediaType, "", "Accept: text/plain")
		info.Gets(sip.StatusUnsupportedMediaType).Has("Accept: text/plain")

		subscribe := a.dialog.Send(sip.Subscribe, "", "o: conference;id=7", "Expires: 600")
		r.server.Expect("SUBSCRIBE").Has("Event: conference;id=7").Reply(sip.StatusOK, "", "Expires: 300")
		subscribe.Gets(sip.StatusOK).Has("Expires: 300")
		notify := server.dialog.Send(sip.Notify, "<conference-info/>", "Event: conference;id=7", "Subscription-State: active", "Content-Type: application/conference-info+xml")
		a.Expect("NOTIFY").Has("<conference-info/>", "conference;id=7").OK()
		notify.Gets(sip.StatusOK)
	})
}

func TestAReferThatAddsSomeoneKeepsItsEventID(t *testing.T) {
	eachCall(t, func(r *rig, a, server *party) {
		a.dialog.CSeq = 40
		refer := a.refer("<"+crew+">", "Referred-By: <"+bob+">")
		passed := r.server.Expect("REFER").Has("Refer-To: <"+crew+">", "Referred-By: <"+ann+">")
		passed.Reply(sip.StatusAccepted, "")
		refer.Gets(sip.StatusAccepted)
		notify := server.dialog.Send(sip.Notify, "SIP/2.0 200 OK\r\n", fmt.Sprint("Event: refer;id=", passed.CSeq), "Subscription-State: terminated", "Content-Type: message/sipfrag")
		a.Expect("NOTIFY").Has("Event: refer;id=41\r\n", "SIP/2.0 200 OK").OK()
		notify.Gets(sip.StatusOK)
	})
}

func TestASubscriptionToTheSessionIdentityHasItsOwnDialog(t *testing.T) {
	eachCall(t, func(r *rig, a, server *party) {
		own := a.NewDialog(ann, identity)
		for range 2 { // the second is a refresh
			subscribe := own.Send(sip.Subscribe, "", "Event: conference")
			r.server.Expect("SUBSCRIBE").Has(server.dialog.CallID).OK()
			subscribe.Gets(sip.StatusOK)
			notify := server.dialog.Send(sip.Notify, "", "Event: conference", "Subscription-State: active")
			a.Expect("NOTIFY").Has(own.CallID).OK()
			notify.Gets(sip.StatusOK)
		}
		a.bye()
		a.Expect("NOTIFY").Has(own.CallID, "State: terminated").OK()
		r.server.Expect("BYE").OK()
		r.holds(0)
	})
}

func TestARelayedReferNamesNoFalseCallerAndNoHost(t *testing.T) {
	eachCall(t, func(r *rig, a, server *party) {
		refer := a.refer("<sip:crew@" + a.Target.String() + "?Referred-By=sip:chief%40poc.example&answer-mode=Manual%3Brequire>")
		r.server.Expect("REFER").Has("Refer-To: <"+crew+"?Answer-Mode=Manual%3Brequire>\r\n").Reply(sip.StatusAccepted, "")
		refer.Gets(sip.StatusAccepted)
		server.dialog.Send(sip.Notify, "SIP/2.0 180 Ringing\r\nContact: <sip:"+coreNet+"7>\r\n", "Event: refer", "Subscription-State: active", "Content-Type: message/sipfrag;version=2.0")
		equal(r, "fragment", string(a.Expect("NOTIFY").Body), "SIP/2.0 180 Ringing\r\n")
		a.dialog.Send(sip.Refer, "").Gets(sip.StatusBadRequest)
	})
}

func TestAPrivateCallerStaysPrivateInTheCall(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2).open("Privacy: id")
	a.callOut()
	a.refer("<" + crew + ">")
	r.server.Expect("REFER").Has("Privacy: id").Lacks("Referred-By").OK()
	a.refer("<"+crew+">", "Privacy: none")
	r.server.Expect("REFER").Has("Referred-By: <" + ann + ">").Lacks("Privacy: id")
}
