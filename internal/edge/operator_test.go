package edge

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// audit checks the running counts against a walk of every user, and the store against the state.
func (r *rig) audit() {
	r.Helper()
	type totals struct {
		counts
		sessions, calls int
	}
	var kept, walked totals
	r.edge.loop.Do(func() {
		l := r.edge.lists
		kept = totals{l.counts, l.sessions.Len(), l.calls.Len()}
		for _, u := range r.edge.users {
			u.rouse()
			walked.sessions, walked.calls, walked.bindings = walked.sessions+len(u.sessions), walked.calls+len(u.calls), walked.bindings+int32(len(u.Bindings))
			for _, s := range u.sessions {
				walked.inState[s.Machine.State]++
			}
			for _, c := range u.calls {
				if c.shownState() == api.Connected {
					walked.connected++
				}
				if c.floor.Burst != nil {
					walked.talking++
				}
			}
		}
	})
	equal(r, "the counts", kept, walked)
	r.auditStore()
}

func (r *rig) calls(q api.Query) []api.Call {
	r.Helper()
	list, err := r.edge.Calls(q)
	check(r.T, err)
	return list.Calls
}

func (r *rig) status() api.Status {
	r.Helper()
	status, err := r.edge.Status()
	check(r.T, err)
	return status
}

// tells sends a floor message across, and waits until the edge has taken note of it.
func (p *party) tells(other *party, m tbcp.Message) {
	p.rig.Helper()
	id := p.rig.calls(api.Query{User: ann})[0].ID
	events := func() int {
		ladder, _ := p.rig.edge.Ladder(id)
		return ladder.Omitted + len(slices.DeleteFunc(ladder.Events, func(e api.Event) bool { return e.Kind != api.Floor }))
	}
	before := events()
	p.send(m)
	other.gets(m)
	testenv.Eventually(p.rig, "the edge to see a floor message", func() bool { return events() > before })
	p.rig.settle()
}

func rungs(events []api.Event) string {
	var text strings.Builder
	for _, e := range events {
		fmt.Fprintf(&text, "\n%s>%s %s", e.From, e.To, e.Label)
	}
	return text.String()
}

func TestACallsLadderHoldsItsOwnEventsAndNoOthers(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2).open()
	server := a.callOut()
	a.tells(server, tbcp.Request{})
	server.tells(a, tbcp.Taken{Name: "Bob"})
	id := r.calls(api.Query{})[0].ID
	server.bye()
	a.acks(tbcp.TypeDisconnect)
	a.refer("<sip:nobody@elsewhere.example>", noNotify).Gets(sip.StatusNotFound)
	a.callOut()

	ladder, err := r.edge.Ladder(id)
	check(t, err)
	want := `
access>edge REFER
edge>access 202 Accepted (REFER)
edge>core INVITE
core>edge 200 OK (INVITE)
edge>core ACK
edge>access Connect
access>edge Ack
access>core Request
core>access Taken by Bob
core>edge BYE
edge>core 200 OK (BYE)
edge>edge ended: released by core
edge>access Disconnect
access>edge Ack`
	if diff := cmp.Diff(want, rungs(ladder.Events)); diff != "" {
		t.Error(diff)
	}
}

func TestALongCallKeepsTheStartAndTheEndOfItsLadder(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2).open()
	server := a.callOut()
	for i := range 45 {
		server.tells(a, tbcp.Taken{Name: fmt.Sprint(i)})
		r.advance(time.Second / 10)
	}
	ladder, err := r.edge.Ladder(r.calls(api.Query{})[0].ID)
	check(t, err)
	equal(t, "kept and omitted", [2]int{len(ladder.Events), ladder.Omitted}, [2]int{48, 4})
	equal(t, "the ends", ladder.Events[0].Label+", "+ladder.Events[47].Label, "REFER, Taken by 44")
}

func TestWhoIsTalking(t *testing.T) {
	eachCall(t, func(r *rig, a, server *party) {
		talker := func() string {
			r.audit()
			if talking := r.calls(api.Query{State: api.Talking}); len(talking) == 1 {
				return fmt.Sprint(talking[0].Talker.URI, " ", talking[0].Talker.Self)
			}
			return "nobody"
		}
		a.tells(server, tbcp.Granted{})
		equal(r, "after a handset grants itself the floor", talker(), "nobody")
		for range 2 { // a repeat is no new burst
			server.tells(a, tbcp.Granted{})
			r.advance(time.Second)
		}
		equal(r, "after Granted", talker(), ann+" true")
		a.tells(server, tbcp.Release{})
		equal(r, "after Release", talker(), "nobody")
		for _, uri := range []string{bob, bob, crew} {
			server.tells(a, tbcp.Taken{URI: uri})
			r.advance(time.Second / 2)
			equal(r, "after Taken", talker(), uri+" false")
		}
		server.tells(a, tbcp.Idle{})
		r.advance(time.Second)
		equal(r, "after Idle", talker(), "nobody")
		a.talks(server)
		testenv.Eventually(r, "the counters", func() bool { return r.calls(api.Query{})[0].ToAccess.Packets == 1 })
		call := r.calls(api.Query{})[0]
		equal(r, "to the core", call.ToCore, api.Traffic{Packets: 1, Bytes: 17, Bursts: 1, TalkTime: 2})
		equal(r, "to the handset", call.ToAccess, api.Traffic{Packets: 1, Bytes: 16, Bursts: 2, TalkTime: 1.5})
		equal(r, "duration", call.Duration, 4.5)
	})
}

func TestHangupEndsBothLegs(t *testing.T) {
	eachCall(t, func(r *rig, a, _ *party) {
		call := r.calls(api.Query{})[0]
		check(r.T, r.edge.Hangup(call.ID))
		r.server.Expect("BYE").OK()
		if call.Session != "" {
			a.acks(tbcp.TypeDisconnect)
			r.holds(1)
			check(r.T, r.edge.Release(call.Session))
		}
		a.Expect("BYE").OK()
		r.holds(0)
		equal(r, "cause", r.calls(api.Query{State: api.Ended})[0].Cause, "hung up by the operator")
		equal(r, "a second time", errors.Is(r.edge.Hangup(call.ID), errNoCall), true)
	}, withStore)
}

func TestPagesAndFilters(t *testing.T) {
	r := newRig(t, withStore)
	for i, user := range []sip.URI{ann, bob, "sip:zo%C3%AB@poc.example", "sip:Annette@other.example", crew} {
		r.handset(user, 2+i).open()
		r.advance(time.Second)
	}
	users := func(q api.Query) (names, next string) {
		list, err := r.edge.Sessions(q)
		check(t, err)
		for _, s := range list.Sessions {
			names += sip.URI(s.User).User() + " "
		}
		return names, list.Next
	}
	for q, want := range map[api.Query]string{
		{User: "ann"}: "ann ", {User: " ann@POC.example "}: "ann ", {User: "<sips:%61nn@poc.example:5061;transport=tls>"}: "ann ",
		{User: "zoë"}: "zoë ", {User: "Annette"}: "", {Search: "ANN"}: "Annette ann ", {Search: "Zoë"}: "zoë ",
		{State: api.InUse}: "", {State: api.NotInUse, Limit: 5}: "crew Annette zoë bob ann ",
	} {
		if got, next := users(q); got != want || next != "" {
			t.Errorf("%+v: got %q and next %q, want %q", q, got, next, want)
		}
	}
	for _, q := range []api.Query{{Cursor: "nonsense"}, {User: "@poc.example"}, {User: "a b@c d"}, {User: " "}} {
		if _, err := r.edge.Sessions(q); err == nil {
			t.Errorf("%+v was taken", q)
		}
	}

	// The cursor outlasts the session that it names, a newcomer and a restart.
	first, next := users(api.Query{Limit: 2})
	gone, _ := r.edge.Sessions(api.Query{Search: "annette"})
	check(t, r.edge.Release(gone.Sessions[0].ID))
	r.handset("sip:new@poc.example", 9).open()
	r.crash(time.Second)
	rest, _ := users(api.Query{Cursor: next})
	equal(t, "the pages", first+"| "+rest, "crew Annette | zoë bob ann ")
	r.audit()
}

func TestALoneControllersHealthFollowsItsCalls(t *testing.T) {
	r := newRig(t)
	health := func() api.Health { return r.status().Controllers[0].Health }
	equal(t, "at the start", health(), api.Unknown)
	a := r.handset(ann, 2)
	refused := a.invite(bob)
	r.server.Expect("INVITE").Reply(sip.StatusBusy, "")
	r.server.Expect("ACK")
	refused.Gets(sip.StatusBusy)
	equal(t, "after a refusal", health(), api.Up)
	unanswered := a.invite(bob)
	r.server.Expect("INVITE")
	r.advance(r.config.Timers.Answer)
	unanswered.Gets(sip.StatusTimeout)
	equal(t, "after silence", health(), api.Down)
}

// A request without Target-Dialog once matched the empty Call-ID of a leg that was still ringing.
func TestARingingCallTakesNoRequestOfAnother(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2)
	a.register().Gets(sip.StatusOK)
	r.party(r.server, bob).invite(ann, focus)
	a.Expect("INVITE").Reply(sip.StatusRinging, "")
	a.NewDialog(ann, crew).Send(sip.Text, "hello", "Content-Type: text/plain").Gets(sip.StatusForbidden)
}

func TestADrainCanBeCalledOff(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2).open()
	server := a.callOut()
	r.edge.Drain()
	equal(t, "with a call", r.status().State, api.Draining)
	r.edge.CancelDrain()
	server.bye()
	a.acks(tbcp.TypeDisconnect)
	r.advance(time.Second)
	equal(t, "sessions afterwards", r.status().Sessions.Total, 1)
	r.edge.Drain()
	a.Expect("BYE").OK()
	equal(t, "without one", r.status().State, api.Drained)
}
