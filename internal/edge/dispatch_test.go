package edge

import (
	"strings"
	"testing"

	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

func TestANewRequestNeedsAHigherCSeq(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2).open()
	for method, d := range map[sip.Method]*siptest.Dialog{sip.Update: a.dialog, sip.Register: a.NewDialog(ann, ann)} {
		d.Send(method, "").Gets(sip.StatusOK)
		d.CSeq--
		d.Send(method, "").Gets(sip.StatusServerError).Has("out of order")
		d.Send(method, "").Gets(sip.StatusOK)
	}
}

func TestRequestsThatHaveNoPlace(t *testing.T) {
	r := newRig(t)
	a, stranger := r.handset(ann, 2).open(), r.handset(ann, 200)
	tagged := func(p *party) *siptest.Dialog {
		d := p.NewDialog(ann, ann)
		d.Remote.Params = ";tag=unknown"
		return d
	}
	for _, method := range []sip.Method{sip.Bye, sip.Update, sip.Prack, sip.Notify} {
		a.NewDialog(ann, bob).Send(method, "").Gets(sip.StatusNoSuchCall)
		tagged(a).Send(method, "").Gets(sip.StatusNoSuchCall)
	}
	tagged(stranger).Send(sip.Bye, "").Gets(sip.StatusForbidden)
	tagged(a).Send(sip.Register, "").Gets(sip.StatusOK) // these two make no dialog, so a tag means nothing
	tagged(a).Send(sip.Publish, "").Gets(sip.StatusBadEvent)
	r.server.NewDialog(bob, ann).Send(sip.Register, "").Gets(sip.StatusMethodNotAllowed)
	a.NewDialog(ann, bob).Send("NOVEL", "").Gets(sip.StatusNotImplemented)
	a.NewDialog(ann, factory).Send(sip.Invite, "").Gets(sip.StatusNotAcceptableHere).Has("needs an SDP offer")
	a.NewDialog(ann, factory).Send(sip.Invite, "hello", "Content-Type: text/plain").Gets(sip.StatusUnsupportedMediaType)
	a.register("Require: novelty").Gets(sip.StatusBadExtension)
	a.dialog.Send(sip.Bye, "", "Require: novelty").Gets(sip.StatusBadExtension)
	r.holds(1)
}

func TestOnlyAKnownPeersRefusalCostsATransaction(t *testing.T) {
	r := newRig(t, withUsers(t))
	trusted, stranger := r.handset(bob, 2), r.handset(ann, 200)
	stranger.dialog = stranger.NewDialog(ann, factory)
	login(t, "ann", stranger.dialog, sip.Invite, stranger.description).Confirm()
	costs := func(want int, status sip.Status, d *siptest.Dialog, method sip.Method, headers ...string) {
		t.Helper()
		before := look(r, r.edge.access.agent.Transactions)
		d.Send(method, "", headers...).Gets(status)
		equal(t, "transactions", look(r, r.edge.access.agent.Transactions)-before, want)
	}
	stranger.Sync()
	costs(1, sip.StatusNoSuchCall, trusted.NewDialog(bob, ann), sip.Bye)
	costs(0, sip.StatusNoSuchCall, stranger.NewDialog(ann, bob), sip.Bye)
	costs(1, sip.StatusBadExtension, stranger.dialog, sip.Update, "Require: novelty")
	moved := *stranger.dialog
	moved.Peer = r.handset(ann, 201).Peer
	costs(0, sip.StatusUnauthorized, &moved, sip.Update)
}

func TestADialogFollowsItsPeerToANewPortOnlyBehindNAT(t *testing.T) {
	for _, c := range []struct{ nat, proxied, follows bool }{{true, false, true}, {true, true, false}, {false, false, false}} {
		r := newRig(t)
		a, moved := r.handset(ann, 2), r.handset(ann, 2)
		var headers []string
		if c.nat {
			a.open(privateContact)
		} else {
			a.open()
		}
		if c.proxied {
			headers = []string{"Via: SIP/2.0/UDP 127.9.9.9;branch=z9hG4bK1"}
		}
		a.dialog.Peer = moved.Peer
		a.dialog.Send(sip.Options, "", headers...).Gets(sip.StatusOK)
		equal(t, "follows", look(r, func() bool { return a.leg().Dialog.Flow.Remote == moved.Addr() }), c.follows)
	}
}

func TestARequestOutsideADialogFindsWhatItNames(t *testing.T) {
	r := newRig(t)
	const referTo = "Refer-To: <" + bob + ">"
	older, newer := r.handset(ann, 2), r.handset(ann, 3)
	refer := func(to sip.URI, headers ...string) *siptest.Sent {
		return older.NewDialog(ann, to).Send(sip.Refer, "", append(headers, referTo, noNotify)...)
	}
	refer(factory).Gets(sip.StatusForbidden)
	older.open()
	newer.open()
	refer(crew).Gets(sip.StatusForbidden)
	refer(factory, "Target-Dialog: unknown").Gets(sip.StatusForbidden)
	for _, to := range []sip.URI{factory, older.dialog.Target} {
		older.NewDialog(ann, to).Send(sip.Info, "", referTo).Gets(sip.StatusForbidden).Has("names no session")
	}
	for p, headers := range map[*party][]string{newer: nil, older: {"Target-Dialog: " + older.dialog.CallID + " ;local-tag=x"}} {
		refer(factory, headers...).Gets(sip.StatusAccepted)
		server := r.party(r.server, bob)
		server.answer(focus)
		p.acks(tbcp.TypeConnect)
		info := older.NewDialog(ann, factory).Send(sip.Info, "", "Target-Dialog: "+p.dialog.CallID)
		r.server.Expect("INFO").Has(server.dialog.CallID).OK()
		info.Gets(sip.StatusOK)
		server.bye()
		p.acks(tbcp.TypeDisconnect)
	}
}

func TestSettingsArePublishedToTheUserOrTheFactory(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2)
	for target, want := range map[sip.URI]sip.Status{ann: sip.StatusOK, factory: sip.StatusOK, bob: sip.StatusForbidden} {
		a.Network = func(text string) { a.Write(strings.Replace(text, "PUBLISH "+ann, "PUBLISH "+string(target), 1)) }
		a.publish(manualSetting).Gets(want)
	}
}
