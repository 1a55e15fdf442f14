package edge

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

func TestACallAndItsSessionAsOperatorsSeeThem(t *testing.T) {
	r := newRig(t)
	a, server := r.handset(ann, 2).open(`P-Asserted-Identity: "Annie" <`+ann+">"), r.party(r.server, bob)
	session := func() api.Session {
		list, err := r.edge.Sessions(api.Query{})
		check(t, err)
		return list.Sessions[0]
	}
	shown := func(states ...api.State) {
		t.Helper()
		for _, state := range []api.State{api.Setup, api.Connected, api.Talking, api.Ended} {
			equal(t, "listed as "+string(state), len(r.calls(api.Query{State: state})) == 1, slices.Contains(states, state))
		}
	}
	a.refer("<"+crew+";session=chat>", noNotify).Gets(sip.StatusAccepted)
	r.advance(time.Second / 4)
	shown(api.Setup)
	c := r.calls(api.Query{})[0]
	equal(t, "the call", fmt.Sprint(c.Group, " ", c.Duration, " ", c.Session), crew+" 0 "+session().ID)
	equal(t, "the session's call", session().Call, c.ID)
	equal(t, "the counts", r.status().Calls, api.CallCounts{Total: 1, Setup: 1})

	server.answer("Contact: <sip:c@cf.example;session=chat>")
	a.acks(tbcp.TypeConnect)
	shown(api.Connected)
	server.tells(a, tbcp.Granted{})
	shown(api.Connected, api.Talking)
	equal(t, "the talker", r.calls(api.Query{})[0].Talker.Name, "Annie")
	equal(t, "the counts", r.status().Calls, api.CallCounts{Total: 1, Connected: 1, Talking: 1})
	for q, want := range map[api.Query]int{{User: bob}: 0, {Search: "crew"}: 1, {Search: "nobody"}: 0} {
		equal(t, fmt.Sprint(q), len(r.calls(q)), want)
	}
	a.talks(server)
	testenv.Eventually(t, "the packets", func() bool { return r.status().Packets.User >= 2 })

	server.bye()
	shown(api.Ended)
	equal(t, "the call of a session that is releasing", session().Call, "")
	a.register().Gets(sip.StatusOK)
	status := r.status()
	equal(t, "the status", fmt.Sprint(status.State, status.Ready, status.Registrations, status.Sessions), fmt.Sprint(api.Serving, true, 1, api.SessionCounts{Total: 1, Releasing: 1}))
	equal(t, "running for", r.clock.Now().Sub(status.Started), time.Second/4)
}

func TestCallsOnDemandAsOperatorsSeeThem(t *testing.T) {
	r := newRig(t)
	a, server := r.handset(ann, 2), r.party(r.server, bob)
	a.dialog = a.NewDialog(ann, bob)
	a.dialog.Local.Name = "Annie"
	invite := a.dialog.Send(sip.Invite, a.description)
	server.answer(focus)
	a.learn(invite.Confirm())
	server.tells(a, tbcp.Granted{})
	r.advance(-time.Second) // the clock is set back
	c := r.calls(api.Query{})[0]
	equal(t, "the call", fmt.Sprintf("%s %q %v", c.Talker.Name, c.Group, c.Duration), `Annie "" 0`)

	r.handset(bob, 3).NewDialog(bob, factory).Send(sip.Invite, `<resource-lists><list><entry uri="`+crew+`;x"/></list></resource-lists>`, "Content-Type: application/resource-lists+xml")
	r.server.Expect("INVITE")
	equal(t, "recipients", fmt.Sprint(r.calls(api.Query{User: bob})[0].Recipients), "["+crew+"]")
	r.edge.Drain()
	equal(t, "the state with calls and no session", r.status().State, api.Draining)
}

func TestOperatorsAreToldOfWhatDoesNotExist(t *testing.T) {
	r := newRig(t)
	_, err := r.edge.Ladder("none")
	equal[error](t, "a ladder", err, errNoCall)
	equal[error](t, "a release", r.edge.Release("none"), errNoSession)
	_, err = r.edge.Calls(api.Query{User: " "})
	equal(t, "a bad name in a list", err != nil, true)
	equal(t, "a bad name in a trace", r.edge.Trace(t.Context(), " ", false, func(api.Event, bool) error { return errDiskFull }).Error(), err.Error())
	equal(t, "no controllers is an empty list", newRig(t, func(c *config.Config) { c.Core.Controllers = nil }).status().Controllers != nil, true)
}

func TestAnOperatorsReleaseIsStoredBeforeItIsConfirmed(t *testing.T) {
	r := newRig(t, withStore)
	a := r.handset(ann, 2).open()
	id := look(r, func() string { return a.leg().Session.ID() })
	r.store.stall.Lock()
	stored := make(chan int)
	go func() {
		_ = r.edge.Release(id)
		stored <- len(r.store.copy().records)
	}()
	r.until("the release", func() bool { return len(r.edge.users) == 0 })
	r.handset(bob, 3).Sync()
	r.store.stall.Unlock()
	equal(t, "records", <-stored, 0)
}

func TestAnEndedCallsHistoryGoesWithItsPlaceInTheList(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2).open()
	a.callOut().bye()
	a.acks(tbcp.TypeDisconnect)
	id := r.calls(api.Query{State: api.Ended})[0].ID
	r.advance(time.Second)
	r.edge.loop.Do(func() {
		for i := range maxEnded - 1 {
			r.edge.lists.ended.Add(api.Call{ID: fmt.Sprint(i), Ended: r.clock.Now()})
		}
	})
	a.callOut().bye()
	a.acks(tbcp.TypeDisconnect)
	events, _ := r.edge.observer.History(id)
	equal(t, "events", len(events), 0)
}
