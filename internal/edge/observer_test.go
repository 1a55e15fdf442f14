package edge

import (
	"encoding/hex"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/simultaneous"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// sendHex sends a datagram to the edge's floor port.
func (p *party) sendHex(datagram string) {
	p.rig.Helper()
	data, err := hex.DecodeString(datagram)
	if err == nil {
		_, err = p.floor.WriteToUDPAddrPort(data, p.edgeFloor)
	}
	if err != nil {
		p.rig.Fatal(err)
	}
}

func TestAServersDisconnectEndsTheCall(t *testing.T) {
	eachCall(t, func(r *rig, a, server *party) {
		acknowledged := func() {
			server.send(tbcp.Disconnect{})
			server.gets(tbcp.Ack{Of: tbcp.TypeDisconnect})
		}
		acknowledged()
		r.server.Expect("BYE").OK()
		sessions := 0
		if a.dialog.Remote.URI == factory {
			sessions = 1
			a.acks(tbcp.TypeDisconnect)
		} else {
			a.Expect("BYE").OK()
		}
		acknowledged() // as if the first Ack had been lost
		r.advance(time.Duration(r.config.Timers.Attempts) * r.config.Timers.T16)
		r.holds(sessions)
		if sessions > 0 {
			a.talks(a.callIn())
		}
	})
}

func TestADisconnectThatOvertakesTheAnswerEndsTheCall(t *testing.T) {
	r := newRig(t)
	a, server := r.handset(ann, 2).open(), r.party(r.server, bob)
	a.refer("<"+bob+">", noNotify).Gets(sip.StatusAccepted)
	invite := server.learn(server.Expect("INVITE"))
	server.send(tbcp.Disconnect{})
	invite.Reply(sip.StatusOK, server.description, focus)
	server.Expect("ACK")
	server.gets(tbcp.Ack{Of: tbcp.TypeDisconnect})
	server.Expect("BYE").OK()
}

func TestADisconnectEndsACallThatStillRings(t *testing.T) {
	r := newRig(t)
	a, server := r.handset(ann, 2), r.party(r.server, bob)
	invite := a.invite(bob)
	server.learn(server.Expect("INVITE")).Reply(sip.StatusProgress, server.description, focus)
	invite.Progress(sip.StatusProgress)
	server.send(tbcp.Disconnect{})
	server.gets(tbcp.Ack{Of: tbcp.TypeDisconnect})
	server.Expect("CANCEL")
	invite.Gets(sip.StatusUnavailable)
}

func TestADisconnectEndsAReferredCallThatStillRings(t *testing.T) {
	r := newRig(t)
	a, server := r.handset(ann, 2).open(), r.party(r.server, bob)
	a.refer("<"+bob+">", noNotify).Gets(sip.StatusAccepted)
	server.learn(server.Expect("INVITE")).Reply(sip.StatusProgress, server.description, focus)
	server.Sync()
	server.send(tbcp.Disconnect{})
	server.gets(tbcp.Ack{Of: tbcp.TypeDisconnect})
	server.Expect("CANCEL")
	a.acks(tbcp.TypeDisconnect)
}

func TestAServersConnectIsAcknowledgedAndAHandsetsDisconnectEndsNothing(t *testing.T) {
	eachCall(t, func(r *rig, a, server *party) {
		server.send(tbcp.Connect{SessionIdentity: identity})
		server.gets(tbcp.Ack{Of: tbcp.TypeConnect})
		a.send(tbcp.Disconnect{})
		a.send(tbcp.Request{})
		server.gets(tbcp.Request{})
		server.send(tbcp.Granted{})
		a.gets(tbcp.Granted{})
		r.server.Quiet()
		a.talks(server)
	})
}

func TestTheTypeOfAnUnreadableFloorMessageStillCounts(t *testing.T) {
	r := newRig(t)
	first, second := r.handset(ann, 2), r.handset(ann, 2)
	first.callOnDemand().speak(8, "heard")
	first.hears(8, "heard")
	server := second.callOnDemand()
	server.sendHex("81cc000300000001506f433168090000") // Granted, with an item that overruns it
	second.becomes(simultaneous.Heard)
	second.sendHex("84cc000200000002506f4331") // Release, with no body
	r.until("one burst, and its end", func() bool {
		c := second.call()
		return c.floor.Burst == nil && c.floor.Tallies[0].Bursts == 1
	})
}

func TestAnAckOfConnectWithAWrongLengthStopsT15(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2).open()
	r.party(r.server, bob).invite(ann, focus).Confirm()
	a.read(a.floor)
	a.sendHex("87cc000300000002506f43317800")
	r.until("the Ack", func() bool { return a.leg().Session.Machine.Deadline.IsZero() })
}

func TestTheLadderShowsWhichFloorMessagesEndAtTheEdge(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2)
	server := a.callOnDemand()
	id := r.calls(api.Query{})[0].ID
	shows := func(p *party, m tbcp.Message, want string) {
		t.Helper()
		p.send(m)
		testenv.Eventually(t, want, func() bool {
			ladder, _ := r.edge.Ladder(id)
			return strings.Contains(rungs(ladder.Events), want)
		})
	}
	shows(a, tbcp.Ack{Of: tbcp.TypeTakenAckWanted}, "access>core Ack")
	shows(a, tbcp.Ack{Of: tbcp.TypeConnect}, "access>edge Ack")
	shows(server, tbcp.Connect{}, "core>edge Connect\nedge>core Ack")
	shows(server, tbcp.Disconnect{}, "core>edge Disconnect\nedge>core Ack")
}

func TestOnlyTheMainFloorSaysWhoTalks(t *testing.T) {
	r := newRig(t)
	a, server := r.handset(ann, 2), r.party(r.server, bob)
	aVideo, serverVideo := *a, *server
	_, aVideo.floor = a.withVideo("12")
	_, serverVideo.floor = server.withVideo("ab")
	invite := a.invite(bob)
	serverVideo.edgeFloor = server.answer(focus).SDP().Media[2].Addr
	invite.Confirm()
	a.Sync()
	serverVideo.tells(&aVideo, tbcp.Granted{})
	equal(t, "calls with a talker", r.status().Calls.Talking, 0)
}

func TestWhatTheRelaySawJustBeforeACallEndedChangesNothing(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2).open()
	server := a.callOut()
	core := look(r, func() *ports { return portsOf(&a.call().Core.Machine) })
	late := func() {
		core.Speech()
		core.Floor(proxy.FloorEvent{From: proxy.Core, Line: 1, Message: tbcp.Granted{}})
		r.audit()
	}
	server.bye()
	late()
	a.acks(tbcp.TypeDisconnect)
	late()
	ladder, err := r.edge.Ladder(r.calls(api.Query{State: api.Ended})[0].ID)
	check(t, err)
	equal(t, "shown as not relayed", strings.Count(rungs(ladder.Events), "core>edge Granted"), 1)
}
