package edge

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/presession"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// chaos plays a handset and a server that do anything at any time, over a
// network that loses, repeats and reorders what they send.
type chaos struct {
	*rig
	random     *rand.Rand
	a, server  *party
	inFlight   []func()
	unanswered []*siptest.Message // requests from the edge
	invites    []*siptest.Sent
	acks       []*siptest.Sent   // the handset's and the server's
	dialogs    []*siptest.Dialog // of calls on demand, and the server's
}

// seeds returns how many histories to play: a fifth of them in a quick run.
func seeds(all uint64) uint64 {
	if testing.Short() {
		return all / 5
	}
	return all
}

func pick[T any](random *rand.Rand, from ...T) T { return from[random.IntN(len(from))] }

func (c *chaos) transmit(deliver func()) {
	switch c.random.IntN(10) {
	case 0:
	case 1, 2:
		c.inFlight = append(c.inFlight, deliver)
	case 3:
		c.inFlight = append(c.inFlight, deliver)
		deliver()
	default:
		deliver()
	}
}

func (c *chaos) endOf(p *siptest.Peer) *party {
	if p == c.a.Peer {
		return c.a
	}
	return c.server
}

// collect reads what the edge has sent, and reports whether there was anything.
func (c *chaos) collect() (some bool) {
	for _, p := range []*party{c.a, c.server, c.a} {
		p.Sync()
		c.settle()
		for _, m := range p.Drain() {
			some = true
			if m.Status == 0 && m.Method != sip.Ack {
				c.unanswered = append(c.unanswered, m)
			} else if m.Kind() == "200 INVITE" {
				d := &siptest.Dialog{Peer: p.Peer, CallID: m.CallID, Local: m.From, Remote: m.To, Target: factory, CSeq: m.CSeq - 1}
				c.acks = append(c.acks, d.Send(sip.Ack, ""))
				if m.CallID != c.a.dialog.CallID {
					c.dialogs = append(c.dialogs, d)
				}
			}
		}
	}
	return some
}

func (c *chaos) reply(m *siptest.Message, status sip.Status) {
	body := ""
	if status < 300 && (m.Method == sip.Invite || m.Method == sip.Update) {
		body = c.endOf(m.Peer()).sdp(pick(c.random, pcma, pcma, pcma, pcma, pcma, "8 0"))
	}
	if d := m.Reply(status, body, focus); m.Method == sip.Invite && m.To.Tag() == "" && status.Success() {
		c.dialogs = append(c.dialogs, d)
	}
}

func (c *chaos) step() {
	random, a := c.random, c.a
	switch n := random.IntN(20); {
	case n < 2:
		a.refer(pick(random, "<"+bob+">", "<"+bob+">", "<"+identity+";method=BYE>"))
	case n < 4:
		c.invites = append(c.invites, c.server.invite(ann, focus, "Answer-Mode: "+pick(random, "Auto", "Manual")))
	case n < 5:
		c.invites = append(c.invites, a.NewDialog(ann, bob).Send(sip.Invite, pick(random, a.description, "")))
	case n < 6 && len(c.invites) > 0:
		pick(random, c.invites...).Cancel()
	case n < 9:
		d := pick(random, append(c.dialogs[max(0, len(c.dialogs)-2):len(c.dialogs):len(c.dialogs)], a.dialog)...)
		switch method := pick(random, sip.Bye, sip.Bye, sip.Invite, sip.Update, sip.Info); {
		case method == sip.Invite || method == sip.Update:
			c.invites = append(c.invites, d.Send(method, c.endOf(d.Peer).sdp(pcma, pick(random, "a=sendrecv", "a=inactive"))))
		case method == sip.Info || d != a.dialog:
			d.Send(method, "")
		}
	case n < 11:
		ack := tbcp.Ack{Of: pick(random, tbcp.TypeConnect, tbcp.TypeDisconnect), Reason: pick[tbcp.AckReason](random, 0, 0, 0, 1)}
		c.transmit(func() { a.send(ack) })
	case n < 12:
		c.advance(time.Duration(random.IntN(2500)) * time.Millisecond)
	case n < 14 && len(c.inFlight) > 0:
		i := random.IntN(len(c.inFlight))
		c.inFlight[i]()
		c.inFlight = slices.Delete(c.inFlight, i, i+1)
	case len(c.unanswered) > 0: // the latest, again and again, as a peer that repeats itself
		c.reply(pick(random, c.unanswered[max(0, len(c.unanswered)-3):]...), pick[sip.Status](random, 180, 183, 200, 200, 200, 486, 491))
	}
	c.collect()
}

// heal makes the network reliable, and has both ends finish what they began.
func (c *chaos) heal() {
	c.a.Network, c.server.Network = nil, nil
	for _, ack := range c.acks {
		ack.Repeat()
	}
	for range 3 {
		for more := true; more; more = c.collect() {
			for _, m := range c.unanswered {
				c.reply(m, sip.StatusOK)
			}
			for _, d := range c.dialogs {
				d.CSeq += 1000
				d.Send(sip.Bye, "")
			}
			c.unanswered, c.dialogs = nil, nil
		}
		c.advance(2 * time.Minute)
	}
}

func TestAnyHistoryEndsIdleWithNoTimerPortOrCallLeft(t *testing.T) {
	for seed := range seeds(60) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			r := newRig(t, withCharging(t), func(c *config.Config) {
				c.Limits.FloorPerSecond = 1000
				if seed%2 == 1 {
					withStore(c)
				}
			})
			c := &chaos{rig: r, random: rand.New(rand.NewPCG(seed, 0)), a: r.handset(ann, 2).open(), server: r.party(r.server, bob)}
			for _, p := range []*siptest.Peer{c.a.Peer, r.server} {
				p.Network = func(text string) { c.transmit(func() { p.Write(text) }) }
			}
			for range 80 {
				c.step()
				r.audit()
			}
			c.heal()
			r.holds(1)
			r.edge.loop.Do(func() {
				if l, u := c.a.leg(), r.edge.find(ann); l.Session.Machine.State != presession.NotInUse || l.Call != nil || l.Busy() || len(u.calls)+len(u.selection.Calls) > 0 {
					t.Errorf("the session is not idle: %+v", l)
				}
			})
			equal(t, "sockets", r.edge.relay.Stats().Sockets, 3)
			r.advance(writeDelay)
			equal(t, "timers, with the session's own", r.edge.loop.Timers(), 1)
			ended, ids := r.calls(api.Query{State: api.Ended}), map[string]bool{}
			for _, record := range r.charged(len(ended)) {
				ids[record.ID] = record.Cause != ""
			}
			for _, call := range ended {
				equal(t, "a record with a cause", ids[call.ID], true)
			}
		})
	}
}
