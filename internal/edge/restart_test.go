package edge

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/internal/node/store"
	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/internal/testkit/testclock"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

var errDiskFull = errors.New("the test's disk is full")

// memory is a store that a test can stall and fail.
type memory struct {
	stall sync.Mutex
	// unread, if set, keeps LoadIdle from any user until it gives that its error, or is closed.
	unread chan error

	mu      sync.Mutex
	records store.Changes
	writes  int
	failure error
}

func withStore(c *config.Config) { c.State.Dir, c.Fastpath.Pin = "memory", "" }

func (m *memory) Load(visit func(store.Key, []byte) error) (err error) {
	for key, value := range m.copy().records {
		if !store.IsIdle(value) {
			err = errors.Join(err, visit(key, value))
		}
	}
	return err
}

func (m *memory) Idle(key store.Key) ([]byte, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if value := m.records[key]; store.IsIdle(value) {
		return value, nil
	}
	return nil, nil
}

func (m *memory) LoadIdle(visit func(store.Key, []byte) error) error {
	records := m.copy().records
	if m.unread != nil {
		for range 2000 { // more than a start waits for
			_ = visit("other", nil)
		}
		if err := <-m.unread; err != nil {
			return err
		}
	}
	for key, value := range records {
		if store.IsIdle(value) {
			if err := visit(key, value); err != nil {
				return err
			}
		}
	}
	return nil
}

func (m *memory) Write(changes store.Changes) error {
	m.stall.Lock()
	defer m.stall.Unlock()
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.failure == nil {
		m.writes++
		maps.Copy(m.records, changes)
		maps.DeleteFunc(m.records, func(_ store.Key, value []byte) bool { return value == nil })
	}
	return m.failure
}

func (m *memory) Close() error { return nil }

func (m *memory) copy() *memory {
	m.mu.Lock()
	defer m.mu.Unlock()
	return &memory{records: maps.Clone(m.records), writes: m.writes}
}

func (m *memory) fail(err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.failure = err
}

// crash starts the edge again from what the store held at this moment, after some time away.
func (r *rig) crash(away time.Duration) {
	r.Helper()
	r.goDown(away)
	r.start()
}

func (r *rig) goDown(away time.Duration) {
	r.Helper()
	r.store, r.clock = r.store.copy(), testclock.At(r.clock.Now().Add(away))
	r.config.Access.SIP[0].Addr = r.edge.Endpoints(proxy.Access)[0].Addr
	r.config.Core.SIP[0].Addr = r.edge.Endpoints(proxy.Core)[0].Addr
	if err := r.edge.shut(); err != nil {
		r.Fatal(err)
	}
}

func TestACallGoesOnAfterACrash(t *testing.T) {
	eachCall(t, func(r *rig, a, server *party) {
		r.settle()
		r.crash(time.Second)
		a.talks(server)
		a.send(tbcp.Request{})
		server.gets(tbcp.Request{})
		hold := a.dialog.Send(sip.Invite, a.sdp(pcma, "a=sendonly"))
		server.answer()
		hold.Confirm()
		a.bye()
		r.server.Expect("BYE").OK()
		r.holds(0)
		r.settle()
		equal(r, "records", len(r.store.copy().records), 0)
	}, withStore)
}

func TestA200WaitsForTheStore(t *testing.T) {
	r := newRig(t, withStore)
	a, b := r.handset(ann, 2), r.handset(bob, 3)
	r.store.stall.Lock()
	first, second, third := a.invite(factory), b.invite(factory), b.register()
	a.Quiet()
	b.Quiet()
	r.store.stall.Unlock()
	a.learn(first.Gets(sip.StatusOK))
	second.Gets(sip.StatusOK)
	third.Gets(sip.StatusOK)
	if writes := r.store.copy().writes; writes > 2 {
		t.Errorf("%d writes; what came during the first belongs in one group", writes)
	}
	r.crash(0)
	a.talks(a.callIn())
}

func TestSettingsBindingsLatchesAndSubscriptionsSurvive(t *testing.T) {
	r := newRig(t, withStore)
	a, phone := r.handset(ann, 2).open(), r.handset(crew, 3)
	phone.register().Gets(sip.StatusOK)
	phone.publish(manualSetting).Gets(sip.StatusOK)
	server := a.callOut()
	subscription := a.NewDialog(ann, identity)
	subscribe := subscription.Send(sip.Subscribe, "", "Event: conference")
	r.server.Expect("SUBSCRIBE").OK()
	subscribe.Gets(sip.StatusOK)
	before := r.store.copy().writes
	a.rtp = r.party(a.Peer, ann).rtp // not the port in its SDP
	a.talks(server)
	testenv.Eventually(r, "the latch to be stored", func() bool { r.advance(writeDelay); return r.store.copy().writes > before })
	r.settle()

	r.crash(time.Minute)
	server.speak(8, "to the latched port")
	a.hears(8, "to the latched port")
	server.dialog.Send(sip.Notify, "", "Event: conference", "Subscription-State: active")
	a.Expect("NOTIFY").Has(subscription.CallID)
	r.party(r.server, bob).invite(crew, focus)
	phone.Expect("INVITE").Has("Answer-Mode: Manual")
}

func TestNothingIsWrittenPerPacketOrBurst(t *testing.T) {
	r := newRig(t, withStore)
	a, other := r.handset(ann, 2).open(), r.handset(ann, 2).open()
	server := a.callOut()
	r.advance(time.Millisecond) // tells follows the latest call
	otherServer := other.callOut()
	burst := func() {
		server.send(tbcp.Taken{AckWanted: true})
		a.gets(tbcp.Taken{AckWanted: true})
		a.send(tbcp.Ack{Of: tbcp.TypeTakenAckWanted})
		server.gets(tbcp.Ack{Of: tbcp.TypeTakenAckWanted})
		a.talks(server)
		a.send(tbcp.Request{})
		server.gets(tbcp.Request{})
		server.send(tbcp.Granted{})
		a.gets(tbcp.Granted{})
		a.send(tbcp.Release{})
		server.gets(tbcp.Release{})
		server.send(tbcp.Idle{})
		a.gets(tbcp.Idle{})
		a.send(tbcp.Ack{Of: tbcp.TypeConnect}) // a late repeat
		r.advance(5 * time.Second)
	}
	burst()
	burst()
	otherServer.tells(other, tbcp.Idle{}) // the edge hears of the latches before it hears of this
	latched := r.store.copy().writes
	for range 10 {
		burst()
	}
	equal(t, "writes", r.store.copy().writes, latched)

	// The request uses up two sequence numbers. Its response changes nothing, though packets have been counted since.
	a.talks(server) // which opens the gate
	info := a.dialog.Send(sip.Info, "")
	passed := r.server.Expect("INFO")
	a.talks(server)
	passed.OK()
	info.Gets(sip.StatusOK)
	equal(t, "writes for an INFO", r.store.copy().writes, latched+1)
}

func TestT15AndT16ResumeWithTheirCounts(t *testing.T) {
	r := newRig(t, withStore)
	a, b := r.handset(ann, 2).open(), r.handset(bob, 3).open()
	b.callIn().bye()
	r.party(r.server, bob).invite(ann, focus).Confirm()
	connect := tbcp.Connect{SessionType: tbcp.SessionOneToOne, SessionIdentity: identity, Inviter: bob}
	for i := range 4 {
		a.gets(connect)
		b.gets(tbcp.Disconnect{})
		if r.settle(); i == 1 {
			r.crash(0)
		}
		r.advance(time.Second)
	}
	r.server.Expect("BYE").OK()
	r.holds(2)
	b.callIn()
}

func TestACallThatWasBeingSetUpIsEndedAndItsSessionKept(t *testing.T) {
	r := newRig(t, withStore)
	a := r.handset(ann, 2).open()
	a.refer("<"+bob+">", noNotify).Gets(sip.StatusAccepted)
	r.server.Expect("INVITE").Reply(sip.StatusRinging, "")
	r.settle()
	equal(t, "a stored bridge", strings.Contains(string(r.store.copy().records[store.UserPrefix+ann]), `"Bridge"`), false)
	r.handset(crew, 3).invite(bob)
	r.server.Expect("INVITE").Reply(sip.StatusRinging, "")
	r.settle()
	r.crash(0)
	a.acks(tbcp.TypeDisconnect)
	r.holds(1)
	a.talks(a.callOut())
}

func TestAnInviteWhose200DiedWithTheProcessIsAnsweredAgain(t *testing.T) {
	r := newRig(t, withStore)
	a, server := r.handset(ann, 2).open(), r.party(r.server, bob)
	invite := server.invite(ann, focus)
	lost := r.server.Expect("200 INVITE")
	for range 3 {
		r.crash(0)
		r.settle()
	}
	invite.Repeat()
	server.learn(invite.Confirm().Has("tag="+lost.To.Tag(), string(lost.Body)))
	r.holds(2)
	a.talks(server)
}

func TestASessionTimerThatRanOutDuringTheAbsenceGetsAGrace(t *testing.T) {
	r := newRig(t, withStore)
	a := r.handset(ann, 2).open("Supported: timer", "Session-Expires: 90")
	r.crash(time.Hour)
	r.advance(refreshGrace - time.Second)
	a.Quiet()
	r.advance(refreshGrace + time.Second)
	a.Expect("BYE").OK()
	r.holds(0)
}

func TestAFailingStoreRefusesNewWorkAndStandingCallsGoOn(t *testing.T) {
	r := newRig(t, withStore)
	a, b := r.handset(ann, 2).open(), r.handset(bob, 3)
	server := a.callOut()
	r.settle()
	r.store.fail(errDiskFull)
	b.invite(factory).Gets(sip.StatusServiceUnavailable).Has("cannot be stored")
	b.invite(factory).Gets(sip.StatusServiceUnavailable).Has("Retry-After")
	if err := r.edge.Ready(); !errors.Is(err, errDiskFull) {
		t.Errorf("Ready gives %v", err)
	}
	a.talks(server)
	server.bye()
	a.acks(tbcp.TypeDisconnect)

	r.store.fail(nil)
	r.advance(writeRetry)
	r.until("the store to catch up", func() bool { return r.edge.ready() == nil })
	r.settle()
	r.crash(0)
	r.holds(1)
	a.callIn()
}

func TestWhatLostItsPortsInARestartIsEnded(t *testing.T) {
	r := newRig(t, withStore)
	a, b, idle := r.handset(ann, 2).open(), r.handset(bob, 3), r.handset(crew, 4).open()
	other := a.callOut()
	r.advance(time.Second)
	server := b.callOnDemand()
	b.talks(server)
	testenv.Eventually(t, "the counters", func() bool { return r.calls(api.Query{})[0].ToAccess.Packets == 1 })
	check(t, r.edge.Close())
	r.goDown(0)
	for _, taken := range []netip.AddrPort{a.edgeRTP, idle.edgeRTP, server.edgeRTP} {
		conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(taken))
		check(t, err)
		defer conn.Close()
	}
	r.start()
	for _, p := range []*party{a, b, idle, server, other} {
		p.Expect("BYE").OK()
	}
	r.holds(0)
	ended := r.calls(api.Query{State: api.Ended, User: bob})[0]
	equal(t, "the call", fmt.Sprint(ended.Cause, ended.ToCore, ended.ToAccess), "interrupted by a restart{1 17 0 0} {1 16 0 0}")
	equal(t, "warnings", r.log.count("cannot restore a leg's ports"), 3)
}

func TestARepeatIsLetInOnlyForAWhileAfterARestart(t *testing.T) {
	r := newRig(t, withStore)
	a, server := r.handset(ann, 2).open(), r.party(r.server, bob)
	a.refer("<"+bob+">", noNotify).Gets(sip.StatusAccepted)
	invite := server.answer(focus)
	a.acks(tbcp.TypeConnect)
	subscription := a.NewDialog(ann, identity)
	subscribe := func() {
		t.Helper()
		sent := subscription.Send(sip.Subscribe, "", "Event: conference")
		r.server.Expect("SUBSCRIBE").OK()
		sent.Gets(sip.StatusOK)
	}
	subscribe()
	r.audit()
	r.crash(0)
	subscription.CSeq--
	subscribe()
	for _, d := range []*siptest.Dialog{subscription, a.dialog} {
		for range 2 {
			older := *d
			older.CSeq -= 2
			older.Send(sip.Subscribe, "", "Event: conference").Gets(sip.StatusServerError)
		}
	}
	ladder, err := r.edge.Ladder(r.calls(api.Query{})[0].ID)
	check(t, err)
	equal(t, "the first rung", ladder.Events[0].Label, "the edge restarted")

	r.advance(resumeWindow)
	a.dialog.CSeq--
	a.dialog.Send(sip.Update, "").Gets(sip.StatusServerError)
	invite.Reply(sip.StatusOK, server.description, focus)
	equal(t, "ACKs of a 200 that is long past", server.count("ACK"), 0)
}

func TestOnlyTheInviteThatMadeALegIsTakenForItsRepeat(t *testing.T) {
	r := newRig(t, withStore)
	a := r.handset(ann, 2).open()
	a.dialog.Send(sip.Update, "").Gets(sip.StatusOK)
	r.audit()
	r.crash(0)
	untagged := *a.dialog
	untagged.Remote, untagged.Target = sip.Address{URI: factory}, factory
	bye, again := untagged, untagged
	bye.Send(sip.Bye, "").Gets(sip.StatusNoSuchCall)
	untagged.CSeq = 0
	untagged.Send(sip.Invite, a.description).Gets(sip.StatusOK).Lacks(a.dialog.Remote.Tag())
	a.bye()
	again.CSeq += 10
	again.Send(sip.Invite, a.description).Gets(sip.StatusOK).Lacks(a.dialog.Remote.Tag())
}

func TestARestartKeepsWhoInvitedWhomAndDropsWhatExpired(t *testing.T) {
	eachCall(t, func(r *rig, a, _ *party) {
		roles := func() [2]leg.Role { return [2]leg.Role{a.call().Access.Role, a.call().Core.Role} }
		a.register("Expires: 60").Gets(sip.StatusOK)
		before := look(r, roles)
		r.crash(2 * time.Minute)
		equal(r, "roles", look(r, roles), before)
		equal(r, "registrations", r.status().Registrations, 0)
	}, withStore)
}

func TestRestoredSessionsCountTowardTheLimits(t *testing.T) {
	r := newRig(t, withStore, func(c *config.Config) { c.Limits.Sessions = 1 })
	a, b := r.handset(ann, 2).open(), r.handset(bob, 3)
	r.crash(0)
	b.invite(factory).Gets(sip.StatusServiceUnavailable)
	a.bye()
	b.open()
}
