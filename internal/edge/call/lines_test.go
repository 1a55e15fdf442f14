package call_test

import (
	"github.com/pocedge/pocedge/internal/edge/call"
	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/internal/testkit/script"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// Do plays the lines that are no SIP:
//
//	servers server backup         where calls go, best first; "devices" likewise
//	domain edge.example           what they serve in place of example.com
//	draining, full                the edge, or the user, can take no further call
//	floor Ack Connect [busy]      the handset acknowledges Connect or Disconnect
//	floor Disconnect              the server sends one
//	abort, release                the operator ends the call, or the session
//	restart [doubtful] [lost=X]   the edge starts again, perhaps without the ports of side X
//	ask WORD, named URI           print something of the call or the session
func (u *user) Do(line script.Event) {
	switch h := u.host; line.Verb {
	case "servers":
		h.servers = nil
		for _, word := range line.Words {
			h.servers = append(h.servers, h.route(word))
		}
	case "devices":
		h.devices = nil
		for _, word := range line.Words {
			h.devices = append(h.devices, h.device(word))
		}
	case "domain":
		h.domain = line.Word(0)
	case "draining":
		h.draining = sip.Refuse(sip.StatusServiceUnavailable, "the edge is draining")
	case "full":
		h.full = sip.Refuse(sip.StatusBusy, "the user has too many calls")
	case "floor":
		u.takeFloor(line)
	case "abort":
		u.call.Abort("by the operator", nil)
	case "release":
		u.session.Release("by the operator")
	case "restart":
		u.restart(line)
	case "named":
		uri := sip.URI(line.Word(0))
		if uri == "contact" {
			uri = sip.NewURI(u.call.Access.Dialog.Contact.User, "edge.example")
		}
		u.stage.Say("%t", u.call.IsNamed(uri))
	case "ask":
		for _, word := range line.Words {
			u.stage.Say("%s: %v", word, u.ask(word))
		}
	default:
		line.Fail()
	}
}

func (u *user) takeFloor(line script.Event) {
	if !line.Has("Ack") {
		u.call.Disconnect()
		return
	}
	ack := tbcp.Ack{Of: map[string]tbcp.Type{"Connect": tbcp.TypeConnect, "Disconnect": tbcp.TypeDisconnect}[line.Word(1)]}
	if line.Has("busy") {
		ack.Reason = tbcp.AckBusy
	}
	if u.session.Awaits(ack) {
		u.session.Ack(ack)
	} else {
		u.stage.Say("not awaited")
	}
}

func (u *user) ask(word string) any {
	switch c := u.call; word {
	case "doubted":
		return u.session.Leg.Unresponsive
	case "session":
		return u.session.Machine.State
	case "peer":
		return c.Peer
	case "recipients":
		return c.Recipients
	case "nat":
		return c.Access.BehindNAT
	case "subscriptions":
		return len(c.Subscriptions)
	case "connected":
		if c.Connected.IsZero() {
			return "not yet"
		}
		return "after " + c.Connected.Sub(c.Started).String()
	}
	u.t.Fatalf("cannot ask for %s", word)
	return nil
}

// restart does what the edge does with what it has stored.
func (u *user) restart(line script.Event) {
	stored := *u
	*u = user{t: u.t, stage: u.stage, host: u.host, env: u.env, dialect: u.dialect}
	u.stage.Restart()
	restore := func(old *call.Leg) *call.Leg {
		l := u.env.StoredLeg(alice, old.Side.Name, old.Role, old.Record, old.State)
		l.Ports = ports{old.Ports.(ports).Ports, l}
		l.Restore(old.HasPorts() && line.Options["lost"] != old.Side.Name.String())
		l.JumpCSeq()
		return l
	}
	if s := stored.session; s != nil {
		u.session = u.env.NewSession(u.dialect, restore(s.Leg), s.SessionRecord)
	}
	if stored.listed {
		u.restoreCall(stored.call, restore)
	}
	if u.session != nil && !u.session.Leg.HasPorts() {
		u.session.Fail("ports lost in a restart")
	}
	switch {
	case !u.listed:
	case !u.joined:
		u.call.Abort("interrupted by a restart", nil)
	case line.Has("doubtful"):
		u.call.Recover(timers.Failover / 2)
	default:
		u.call.Resume()
	}
}

func (u *user) restoreCall(c *call.Call, restore func(*call.Leg) *call.Leg) {
	var access *call.Leg
	if c.Access.Role == leg.PreEstablished {
		access = u.session.Leg
	} else {
		access = restore(c.Access)
	}
	var subscriptions []call.SubscriptionRecord
	for _, s := range c.Subscriptions {
		subscriptions = append(subscriptions, s.SubscriptionRecord)
	}
	u.add(u.env.StoredCall(u.dialect, c.Record, access, restore(c.Core), subscriptions))
	u.joined = u.call.Resumable()
}
