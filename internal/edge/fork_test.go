package edge

import (
	"fmt"
	"strings"
	"testing"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// ringing is a call on demand whose callee has the INVITE.
type ringing struct {
	*rig
	caller, callee *party
	invite         *siptest.Sent
	passed         *siptest.Message
}

// eachWay runs a test on a call from a handset and on one to a registered phone. The caller offers PCMA and PCMU.
func eachWay(t *testing.T, test func(*ringing), headers ...string) {
	eachWayOffering(t, func(p *party) string { return p.sdp("8 0") }, test, headers...)
}

func eachWayOffering(t *testing.T, offer func(*party) string, test func(*ringing), headers ...string) {
	for _, incoming := range []bool{false, true} {
		t.Run(fmt.Sprint("incoming=", incoming), func(t *testing.T) {
			r := newRig(t)
			c := &ringing{rig: r, caller: r.handset(ann, 2), callee: r.party(r.server, bob)}
			if incoming {
				c.caller.register().Gets(sip.StatusOK)
				c.caller, c.callee = c.callee, c.caller
			}
			c.caller.description = offer(c.caller)
			c.invite = c.caller.invite(c.callee.uri, append([]string{"Answer-Mode: Manual"}, headers...)...)
			if c.passed = c.callee.Expect("INVITE"); len(c.passed.Body) > 0 {
				c.callee.learn(c.passed)
			}
			test(c)
		})
	}
}

// early waits for a provisional response, and returns it with the caller's end of its dialog.
func (c *ringing) early(status sip.Status) (*siptest.Message, *siptest.Dialog) {
	c.Helper()
	m := c.invite.Progress(status)
	if len(m.Body) > 0 {
		c.caller.learn(m)
	}
	return m, c.invite.Early(m)
}

func TestEachForkHasItsOwnTagAndItsOwnAnswer(t *testing.T) {
	eachWay(t, func(c *ringing) {
		other := c.party(c.callee.Peer, bob)
		other.learn(c.passed)
		c.passed.ReplyAs("a", sip.StatusProgress, other.sdp(pcma))
		first, left := c.early(sip.StatusProgress)
		first.Has("RTP/AVP 8\r\n")
		other.speak(8, "announcement")
		c.caller.hears(8, "announcement")
		c.passed.ReplyAs("a", sip.StatusRinging, "")
		equal(c, "the tag of the same fork", c.invite.Progress(sip.StatusRinging).To.Tag(), first.To.Tag())

		c.passed.ReplyAs("b", sip.StatusOK, c.callee.sdp("0"))
		equal(c, "the tag of another fork is the first's", c.invite.Confirm().Has("RTP/AVP 0\r\n").To.Tag() == first.To.Tag(), false)
		c.caller.speak(0, "heard")
		c.callee.hears(0, "heard")
		left.Send(sip.Update, "").Gets(sip.StatusNoSuchCall)
		c.holds(2)
		c.caller.bye()
		c.callee.Expect("BYE").Has("tag=b")
	})
}

func TestAnEarlierForkWinsWithTheAnswerThatItGave(t *testing.T) {
	eachWay(t, func(c *ringing) {
		c.passed.ReplyAs("a", sip.StatusProgress, c.callee.sdp(pcma))
		first, _ := c.early(sip.StatusProgress)
		c.passed.ReplyAs("b", sip.StatusProgress, c.party(c.callee.Peer, bob).sdp("0"))
		c.early(sip.StatusProgress)
		c.passed.ReplyAs("a", sip.StatusOK, "")
		final := c.invite.Confirm()
		equal(c, "tag and answer", final.To.Tag()+string(final.Body), first.To.Tag()+string(first.Body))
		c.caller.talks(c.callee)
		c.holds(2)
	})
}

func TestAnAnswerThatChangesWithinAForkGetsANewTag(t *testing.T) {
	eachWay(t, func(c *ringing) {
		c.passed.Reply(sip.StatusProgress, c.callee.sdp("0"))
		first, _ := c.early(sip.StatusProgress)
		c.passed.Reply(sip.StatusOK, c.callee.sdp(pcma))
		equal(c, "two answers under one tag", c.invite.Confirm().Has("RTP/AVP 8\r\n").To.Tag() == first.To.Tag(), false)
		c.caller.talks(c.callee)
	})
}

func TestAFloodOfForksIsBoundedAndAnyMayAnswer(t *testing.T) {
	eachWay(t, func(c *ringing) {
		for i := range 40 {
			c.passed.ReplyAs(fmt.Sprint("f", i), sip.StatusRinging, "")
		}
		c.callee.Sync()
		equal(c, "dialogs with the caller", len(c.caller.Drain()), maxEarlyDialogs)
		c.passed.ReplyAs("f39", sip.StatusOK, c.callee.sdp(pcma))
		c.caller.learn(c.invite.Confirm())
		c.caller.talks(c.callee)
		c.holds(2)
	})
}

func TestRequestsAreTakenInEarlyDialogs(t *testing.T) {
	eachWay(t, func(c *ringing) {
		callee := c.passed.Reply(sip.StatusRinging, "")
		_, caller := c.early(sip.StatusRinging)
		for from, to := range map[*siptest.Dialog]*siptest.Dialog{callee: caller, caller: callee} {
			from.Send(sip.Update, "", "Supported: timer", "Session-Expires: 90").Gets(sip.StatusOK).Lacks("Session-Expires")
			from.Send(sip.Options, "").Gets(sip.StatusOK)
			info := from.Send(sip.Info, "Signal=5", "Content-Type: application/dtmf-relay")
			to.Peer.Expect("INFO").Has("Signal=5", "tag="+to.Local.Tag(), "tag="+to.Remote.Tag()).OK()
			info.Gets(sip.StatusOK)
			from.Send(sip.Subscribe, "", "Event: conference").Gets(sip.StatusUnavailable)
			from.Send(sip.Update, "v=0\r\n").Gets(sip.StatusBadRequest).Has("bad SDP")
		}
		callee.Send(sip.Update, c.callee.description).Gets(sip.StatusPending)
		callee.Send(sip.Invite, c.callee.description).Gets(sip.StatusPending)
		caller.Send(sip.Update, c.caller.description).Gets(sip.StatusServerError).Has("Retry-After")

		c.passed.Reply(sip.StatusOK, c.callee.description)
		c.caller.learn(c.invite.Confirm())
		c.caller.talks(c.callee)
		for _, d := range []*siptest.Dialog{callee, caller} { // the confirmed dialogs go on from the early ones' numbers
			d.CSeq = 2
			d.Send(sip.Options, "").Gets(sip.StatusServerError)
		}
		caller.CSeq = 20
		caller.Send(sip.Bye, "").Gets(sip.StatusOK)
		c.callee.Expect("BYE").Has("CSeq: 3 BYE")
	})
}

func TestAnEarlyUpdateMovesItsDialog(t *testing.T) {
	eachWay(t, func(c *ringing) {
		callee := c.passed.Reply(sip.StatusRinging, "")
		_, caller := c.early(sip.StatusRinging)
		callee.Send(sip.Update, "", "Session-Expires: soon").Gets(sip.StatusBadRequest).Has("Session-Expires")
		callee.Send(sip.Update, "", fmt.Sprintf("Contact: <sip:moved@%s>", c.callee.Addr())).Gets(sip.StatusOK)
		caller.Send(sip.Info, "")
		c.callee.Expect("INFO").Has("INFO sip:moved@")
	})
}

func TestOnlyItsPeerMayUseAnEarlyDialog(t *testing.T) {
	r := newRig(t)
	r.handset(ann, 2).invite(bob)
	early := r.server.Expect("INVITE").Reply(sip.StatusRinging, "")
	r.server.Sync()
	early.Peer = siptest.NewPeer(t, coreNet+"201", r.server.Target)
	early.Send(sip.Update, "").Gets(sip.StatusForbidden)
}

func TestTheCalleeChangesItsEarlyMedia(t *testing.T) {
	eachWay(t, func(c *ringing) {
		callee := c.passed.Reply(sip.StatusProgress, c.party(c.callee.Peer, bob).sdp("0"))
		first, _ := c.early(sip.StatusProgress)
		callee.Send(sip.Update, c.callee.sdp("0")).Gets(sip.StatusOK).Has("RTP/AVP 0\r\n")
		c.callee.speak(0, "from another port")
		c.caller.hears(0, "from another port")
		c.caller.Quiet()

		callee.Send(sip.Update, c.callee.sdp("18")).Gets(sip.StatusNotAcceptableHere)
		callee.Send(sip.Update, c.callee.sdp(pcma)).Gets(sip.StatusOK).Has("RTP/AVP 8\r\n")
		second, _ := c.early(sip.StatusProgress)
		equal(c, "two answers under one tag", second.Has("RTP/AVP 8\r\n").To.Tag() == first.To.Tag(), false)
		c.passed.Reply(sip.StatusOK, c.callee.sdp("0")) // the INVITE's answer again, which the UPDATE has outdated
		equal(c, "the dialog that is confirmed", c.invite.Confirm().Has("RTP/AVP 8\r\n").To.Tag(), second.To.Tag())
		c.caller.talks(c.callee)
		c.holds(2)
	})
}

func TestACalleeThatOffersMoreCodecsEarlyCostsTheCallerNoNewDialog(t *testing.T) {
	eachWay(t, func(c *ringing) {
		callee := c.passed.Reply(sip.StatusProgress, c.callee.sdp(pcma))
		first, _ := c.early(sip.StatusProgress)
		callee.Send(sip.Update, c.callee.sdp("0 8 18")).Gets(sip.StatusOK).Has("RTP/AVP 8\r\n")
		c.caller.Quiet()
		c.passed.Reply(sip.StatusOK, "")
		final := c.invite.Confirm()
		equal(c, "tag and answer", final.To.Tag()+string(final.Body), first.To.Tag()+string(first.Body))
		c.caller.talks(c.callee)
	})
}

func TestTheCallersEarlyOfferReachesTheCalleeOnceItHasAnswered(t *testing.T) {
	eachWayOffering(t, func(p *party) string { return p.sdp(pcma, "a=inactive") }, func(c *ringing) {
		c.passed.Reply(sip.StatusProgress, c.callee.sdp(pcma, "a=inactive"))
		_, caller := c.early(sip.StatusProgress)
		c.caller.description = c.caller.sdp(pcma)
		caller.Send(sip.Update, c.caller.description).Gets(sip.StatusOK).Has("a=inactive")
		c.passed.Reply(sip.StatusOK, "")
		c.callee.Expect("ACK")
		c.invite.Confirm()
		c.callee.answer().Has("a=sendrecv")
		c.caller.answer().Has("a=sendrecv")
		c.caller.talks(c.callee)
	})
}

func TestAnEarlyByeEndsOneForkAndTheLastEndsTheCall(t *testing.T) {
	eachWay(t, func(c *ringing) {
		c.passed.ReplyAs("a", sip.StatusRinging, "")
		_, first := c.early(sip.StatusRinging)
		c.passed.ReplyAs("b", sip.StatusRinging, "")
		_, second := c.early(sip.StatusRinging)
		first.Send(sip.Bye, "").Gets(sip.StatusOK)
		c.callee.Expect("BYE").Has("tag=a").OK()
		first.Send(sip.Update, "").Gets(sip.StatusNoSuchCall)
		c.callee.Quiet()
		second.Send(sip.Bye, "").Gets(sip.StatusOK)
		c.invite.Gets(sip.StatusTerminated)
		c.callee.Expect("CANCEL")
		c.until("no dialog", func() bool { return len(c.edge.access.legs)+len(c.edge.core.legs) == 0 })
	})
}

func TestA199EndsItsForkQuietly(t *testing.T) {
	eachWay(t, func(c *ringing) {
		fork := c.passed.Reply(sip.StatusRinging, "")
		c.early(sip.StatusRinging)
		c.passed.Reply(199, "")
		fork.Send(sip.Update, "").Gets(sip.StatusNoSuchCall)
		c.caller.Quiet()
	})
}

func TestAServerChangesItsMediaBeforeItAnswersARefer(t *testing.T) {
	r := newRig(t)
	a, server := r.handset(ann, 2).open(), r.party(r.server, bob)
	a.refer("<"+bob+">", noNotify).Gets(sip.StatusAccepted)
	invite := r.server.Expect("INVITE")
	early := invite.Reply(sip.StatusProgress, r.party(r.server, bob).description, focus)
	server.learn(early.Send(sip.Update, server.description).Gets(sip.StatusOK))
	info := early.Send(sip.Info, "")
	a.Expect("INFO").OK()
	info.Gets(sip.StatusOK)
	info = a.dialog.Send(sip.Info, "")
	r.server.Expect("INFO").OK()
	info.Gets(sip.StatusOK)
	invite.Reply(sip.StatusOK, "", focus)
	a.acks(tbcp.TypeConnect)
	a.talks(server)
	r.holds(2)
}

func TestConnectNamesTheGroupThatTheServerAsserts(t *testing.T) {
	const session = "sip:c7@poc.example"
	for _, c := range []struct{ referred, contact, asserted, want string }{
		{session + ";session=chat", session + ";session=chat", `"Crew" <` + crew + ">", crew},
		{session, session + ";session=chat", "<tel:+15550100>, <" + crew + ">", crew},
		{session, session, "<" + crew + ";session=chat>", crew},
		{crew + ";session=chat", session + ";session=chat", "<" + session + ">", crew},
		{crew + ";session=chat", session + ";session=chat", "<" + ann + ">", crew},
		{bob, session + ";session=1-1", "<" + crew + ">", ""},
	} {
		r := newRig(t)
		a := r.handset(ann, 2).open()
		a.refer("<"+c.referred+">", noNotify).Gets(sip.StatusAccepted)
		r.party(r.server, bob).answer("Contact: <"+c.contact+">", "P-Asserted-Identity: "+c.asserted)
		equal(t, "the group in Connect", a.acks(tbcp.TypeConnect).(tbcp.Connect).Group, c.want)

		invite := r.handset(bob, 3).invite(sip.URI(c.referred))
		r.party(r.server, bob).answer("Contact: <"+c.contact+">", "P-Asserted-Identity: "+strings.Replace(c.asserted, ann, bob, 1))
		invite.Confirm()
		equal(t, "the group of a call on demand", r.calls(api.Query{User: bob})[0].Group, c.want)
	}
}

func TestAHostNameInSDPMeansItsAuthor(t *testing.T) {
	named := func(p *party) string {
		rtcp := fmt.Sprintf("a=rtcp:%d IN IP4 Some-Host.example.", port(p.rtp)+1)
		return strings.Replace(p.sdp(pcma, rtcp), "c=IN IP4 "+p.Addr().Addr().String(), "c=IN IP4 somehost", 1)
	}
	eachWayOffering(t, named, func(c *ringing) {
		c.passed.Lacks("omehost", "ome-Host").Reply(sip.StatusOK, named(c.callee))
		c.caller.learn(c.invite.Confirm().Has("a=sendrecv"))
		c.caller.talks(c.callee)
		c.caller.dialog.Send(sip.Update, strings.Replace(c.caller.description, "IP4 somehost", "IP6 held.invalid", 1))
		c.callee.Expect("UPDATE").Has("a=sendonly")
	})
}

func TestAnOptionalBodyIsNoReasonToRefuse(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2).open()
	a.dialog.Send(sip.Update, "x", "Content-Type: application/isup", "Content-Disposition: signal; handling=optional").Gets(sip.StatusOK)
	a.dialog.Send(sip.Update, "x", "Content-Type: application/isup", "Content-Disposition: signal").Gets(sip.StatusUnsupportedMediaType)
}
