package edge

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/sip"
)

// earlyChaos plays a caller and callees that fork, redirect, acknowledge and offer in any order.
type earlyChaos struct {
	*rig
	random  *rand.Rand
	parties []*party // the caller first
	invite  *siptest.Sent

	invites, requests []*siptest.Message // from the edge: first INVITEs, and all others
	provisional       []*siptest.Message
	dialogs           []*siptest.Dialog
	rseqs             map[string]int
	answers           map[string]string // that the caller got to its INVITE, by To tag
	offered           map[string]bool   // the tags under which the caller has made another offer
}

func (c *earlyChaos) sdp(of *siptest.Peer) string {
	p := c.parties[slices.IndexFunc(c.parties, func(p *party) bool { return p.Peer == of })]
	return pick(c.random, "", p.sdp(pcma), p.sdp(pcma), p.sdp("0"), p.sdp("0 8"), p.sdp("18"), p.sdp(pcma, "a=sendonly"), p.audioSDP(pcma))
}

func (c *earlyChaos) offer(in *siptest.Dialog) string {
	offer, tag := c.sdp(in.Peer), in.Remote.Tag()
	c.offered[tag] = c.offered[tag] || offer != ""
	return offer
}

func (c *earlyChaos) collect() (some bool) {
	for _, p := range slices.Concat(c.parties, c.parties[:1]) {
		p.Sync()
		c.settle()
		for _, m := range p.Drain() {
			switch some = true; {
			case m.Method == sip.Ack:
			case m.Status == 0 && m.To.Tag() == "" && m.Method == sip.Invite:
				c.invites = append(c.invites, m)
			case m.Status == 0:
				c.requests = append(c.requests, m)
			case m.Method == sip.Invite && m.Status < 300 && p == c.parties[0]:
				c.takeResponse(m)
			}
		}
	}
	return some
}

func (c *earlyChaos) takeResponse(m *siptest.Message) {
	tag, dialog := m.To.Tag(), c.invite.Early(m)
	if told, again := c.answers[tag]; again && len(m.Body) > 0 && told != string(m.Body) && !c.offered[tag] && c.parties[0].description != "" {
		c.Fatalf("two answers under one tag:\n%s\n%s", told, m.Body)
	} else if len(m.Body) > 0 {
		c.answers[tag] = string(m.Body)
	}
	if !slices.ContainsFunc(c.dialogs, func(d *siptest.Dialog) bool { return d.Remote.Tag() == tag }) {
		c.dialogs = append(c.dialogs, dialog)
	}
	if m.Status.Final() {
		dialog.CSeq = m.CSeq - 1
		dialog.Send(sip.Ack, c.sdp(dialog.Peer))
	} else if m.Headers.Get("RSeq") != "" {
		c.provisional = append(c.provisional, m)
	}
}

func (c *earlyChaos) step() {
	random := c.random
	switch n := random.IntN(20); {
	case n < 8 && len(c.invites) > 0:
		invite, tag := pick(random, c.invites[max(0, len(c.invites)-2):]...), pick(random, "a", "a", "b")
		status := pick[sip.Status](random, 180, 180, 183, 183, 183, 183, 183, 183, 199, 200, 200, 302, 422, 480)
		headers := []string{fmt.Sprint("Min-SE: ", 2000+len(c.invites)), fmt.Sprintf("Contact: <sip:%d@%s>", len(c.invites), invite.Peer().Addr())}
		if key := fmt.Sprint(invite.CallID, invite.CSeq, tag); random.IntN(2) == 0 {
			c.rseqs[key]++
			headers = append(headers, needsPrack, fmt.Sprint("RSeq: ", c.rseqs[key]))
		}
		c.dialogs = append(c.dialogs, invite.ReplyAs(tag, status, c.sdp(invite.Peer()), headers...))
	case n < 12 && len(c.provisional) > 0:
		m := c.provisional[0]
		d := c.dialogs[slices.IndexFunc(c.dialogs, func(d *siptest.Dialog) bool { return d.Remote.Tag() == m.To.Tag() })]
		c.provisional = c.provisional[1:]
		prack(d, m, c.offer(d))
	case n < 16 && len(c.dialogs) > 0:
		d := pick(random, c.dialogs...)
		if d.CSeq += uint32(len(c.dialogs)); n == 15 {
			d.Send(pick(random, sip.Info, sip.Prack, sip.Bye), "")
		} else {
			d.Send(sip.Update, c.offer(d))
		}
	case n < 18 && len(c.requests) > 0:
		m, answer := c.requests[0], ""
		if len(m.Body) > 0 {
			answer = c.sdp(m.Peer())
		}
		m.Reply(pick[sip.Status](random, 200, 200, 481, 488), answer)
		c.requests = c.requests[1:]
	default:
		c.advance(time.Duration(random.IntN(2500)) * time.Millisecond)
	}
	c.collect()
}

func (c *earlyChaos) heal() {
	c.invite.Cancel()
	for range 3 {
		for more := true; more; more = c.collect() {
			for _, m := range c.invites {
				m.Reply(sip.StatusTerminated, "")
			}
			for _, m := range c.requests {
				m.Reply(sip.StatusNoSuchCall, "")
			}
			for _, d := range c.dialogs {
				d.CSeq += 10000
				d.Send(sip.Bye, "")
			}
			c.invites, c.requests, c.dialogs = nil, nil, nil
		}
		c.advance(2 * time.Minute)
	}
}

func TestAnyEarlyHistoryGivesOneAnswerForEachTagAndLeavesNothing(t *testing.T) {
	for seed := range seeds(100) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			random, r := rand.New(rand.NewPCG(seed, 1)), newRig(t, func(c *config.Config) {
				if seed%10 < 2 {
					withStore(c)
				}
			})
			c := &earlyChaos{rig: r, random: random, rseqs: map[string]int{}, answers: map[string]string{}, offered: map[string]bool{}}
			c.parties = []*party{r.handset(ann, 2), r.party(r.server, bob)}
			if seed%2 == 1 {
				c.parties = []*party{c.parties[1], c.parties[0], r.handset(ann, 3)}
				for _, device := range c.parties[1:] {
					device.register("Expires: 300").Gets(sip.StatusOK)
				}
			}
			caller := c.parties[0]
			caller.description = pick(random, caller.sdp("8 0"), caller.sdp("8 0"), "")
			c.invite = caller.invite(c.parties[1].uri, pick(random, needsPrack, "Supported: 100rel", "Supported: timer"))
			for range 30 {
				c.step()
				r.audit()
			}
			c.heal()
			r.holds(0)
			equal(t, "timers", r.clock.Pending(), 0)
		})
	}
}
