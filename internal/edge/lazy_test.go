package edge

import (
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/internal/node/store"
	"github.com/pocedge/pocedge/sip"
)

// crashAndStall starts the edge again, and keeps it from reading any idle user in the background until finish is called.
func (r *rig) crashAndStall() (finish func()) {
	r.Helper()
	r.settle()
	r.goDown(time.Second)
	unread := make(chan error)
	r.store.unread = unread
	r.start()
	finish = sync.OnceFunc(func() {
		close(unread)
		<-r.edge.journal.Loaded()
	})
	r.Cleanup(finish)
	return finish
}

func TestAStoredUserIsReadWhenFirstNeeded(t *testing.T) {
	for name, need := range map[string]func(*rig, *party){
		"called":  func(_ *rig, a *party) { a.talks(a.callIn()) },
		"calling": func(_ *rig, a *party) { a.talks(a.callOut()) },
		"refreshing": func(_ *rig, a *party) {
			a.dialog.Send(sip.Update, "").Gets(sip.StatusOK)
		},
		"registering": func(_ *rig, a *party) { a.register().Gets(sip.StatusOK) },
		"listed": func(r *rig, _ *party) {
			list, err := r.edge.Sessions(api.Query{User: ann})
			equal(r, "ann's sessions", fmt.Sprint(len(list.Sessions), err), "1 <nil>")
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, withStore)
			a, other := r.handset(ann, 2).open(), r.handset(crew, 3).open()
			finish := r.crashAndStall()
			equal(t, "before", fmt.Sprint(r.status().Loading, r.status().Sessions.Total), "true 0")
			need(r, a)
			equal(t, "sessions on demand", r.status().Sessions.Total, 1)
			finish()
			equal(t, "after", fmt.Sprint(r.status().Loading, r.status().Sessions.Total), "false 2")
			other.talks(other.callIn())
			r.audit()
		})
	}
}

func TestCallsAreBackBeforeTheEdgeServes(t *testing.T) {
	r := newRig(t, withStore)
	a := r.handset(ann, 2).open()
	server := a.callIn()
	r.crashAndStall()
	equal(t, "calls", r.status().Calls.Total, 1)
	a.talks(server)
}

func TestASessionThatEndsBeforeTheReaderComesStaysEnded(t *testing.T) {
	r := newRig(t, withStore)
	a := r.handset(ann, 2).open()
	finish := r.crashAndStall()
	a.bye()
	r.party(r.server, bob).invite(ann, focus).Gets(sip.StatusUnavailable)
	finish()
	r.holds(0)
	equal(t, "records", len(r.store.copy().records), 0)
}

func TestAnAnonymousSessionIsFoundByItsAlias(t *testing.T) {
	r := newRig(t, withStore)
	a := r.handset(sip.Anonymous.URI, 2).open("P-Asserted-Identity: <" + ann + ">")
	finish := r.crashAndStall()
	a.bye()
	finish()
	r.holds(0)
	equal(t, "records", len(r.store.copy().records), 0)
}

func TestASessionOfFormat1GetsItsAlias(t *testing.T) {
	r := newRig(t, withStore)
	a := r.handset(sip.Anonymous.URI, 2).open("P-Asserted-Identity: <" + ann + ">")
	r.settle()
	r.goDown(0)
	r.store.records = store.Changes{store.UserPrefix + ann: asJSON(t, r.store.records[store.UserPrefix+ann])}
	r.start()
	r.crashAndStall()
	equal(t, "sessions read", r.status().Sessions.Total, 0)
	a.bye()
}

func TestARequestInAnUnknownDialogWaitsForTheLastUser(t *testing.T) {
	r := newRig(t, withStore)
	a, stranger := r.handset(ann, 2).open(), r.handset(bob, 3).open()
	stranger.bye()
	finish := r.crashAndStall()
	a.dialog.Local.URI = "sip:renamed@poc.example"
	known, unknown := a.dialog.Send(sip.Update, "", "P-Asserted-Identity: <"+ann+">"), stranger.dialog.Send(sip.Update, "")
	a.Quiet()
	stranger.Quiet()
	finish()
	known.Gets(sip.StatusOK)
	unknown.Gets(sip.StatusNoSuchCall)
}

func TestNewSessionsLeaveThePortsOfUnreadOnesAlone(t *testing.T) {
	r := newRig(t, withStore, func(c *config.Config) { c.Access.Media.Ports.Last = c.Access.Media.Ports.First + 39 })
	var old []*party
	for i := range 6 { // from one address, so that none can share a port
		old = append(old, r.handset(sip.NewURI(fmt.Sprint("old", i), "poc.example"), 2).open())
	}
	finish := r.crashAndStall()
	for i := range 6 {
		fresh := r.handset(sip.NewURI(fmt.Sprint("new", i), "poc.example"), 2).open()
		for _, p := range old {
			for _, taken := range []uint16{fresh.edgeRTP.Port(), fresh.edgeFloor.Port()} {
				if taken&^1 == p.edgeRTP.Port() || taken == p.edgeFloor.Port() {
					t.Fatalf("port %d of %s was given away", taken, p.uri)
				}
			}
		}
	}
	finish()
	equal(t, "sessions", r.status().Sessions.Total, 12)
	old[0].talks(old[0].callIn())
}

func TestAnEdgeThatStopsWhileItReadsKeepsTheUnreadUsersAndTheirPorts(t *testing.T) {
	r := newRig(t, withStore)
	a, b := r.handset(ann, 2).open(), r.handset(bob, 3).open()
	r.settle()
	ports := string(r.store.copy().records["ports"])
	finish := r.crashAndStall()
	b.bye()
	equal(t, "the ports while reading", string(r.store.copy().records["ports"]), ports)
	r.edge.loop.Close()
	finish()
	r.crash(0)
	a.talks(a.callIn())
	r.audit()
	if string(r.store.copy().records["ports"]) == ports {
		t.Error("the ports of an ended session stay reserved")
	}
}

func TestARestartWritesNoIdleUserAgainButStillPassesItsUsedCSeqs(t *testing.T) {
	r := newRig(t, withStore)
	a := r.handset(ann, 2).open()
	a.register().Gets(sip.StatusOK)
	r.settle()
	r.crash(time.Second)
	before := r.store.copy().writes
	r.settle()
	equal(t, "writes", r.store.copy().writes, before)
	r.edge.Drain()
	equal(t, "the CSeq of the BYE", a.Expect("BYE").CSeq, leg.CSeqJump+1)
}

func TestADrainIsNotOverWhileUsersAreUnread(t *testing.T) {
	r := newRig(t, withStore)
	a := r.handset(ann, 2).open()
	finish := r.crashAndStall()
	r.edge.Drain()
	equal(t, "state", r.status().State, api.Draining)
	finish()
	r.advance(drainInterval)
	a.Expect("BYE").OK()
}

func TestDamageAmongTheIdleUsersCostsOnlyThose(t *testing.T) {
	r := newRig(t, withStore)
	a := r.handset(ann, 2).open()
	r.settle()
	r.store.records[store.UserPrefix+"the test's damage"] = []byte{store.IdleMark, 9}
	r.crash(0)
	a.talks(a.callIn())
	equal(t, "logged", r.log.count("a stored user is damaged"), 1)
}

func TestUsersAreStillFetchedAfterTheReaderHasFailed(t *testing.T) {
	r := newRig(t, withStore)
	a := r.handset(ann, 2).open()
	r.crashAndStall()
	r.store.unread <- errors.New("the test's disk is bad")
	<-r.edge.journal.Loaded()
	equal(t, "logged", r.log.count("the test's disk is bad"), 1)
	a.dialog.Send(sip.Update, "").Gets(sip.StatusOK)
	a.talks(a.callIn())
}

func TestAUserBehindNATIsKeptAliveAsSoonAsItIsRead(t *testing.T) {
	r := newRig(t, withStore)
	a := r.handset(ann, 2).open(privateContact)
	r.settle()
	r.crash(time.Second)
	equal(t, "at once", a.count("\r\n\r\n"), 1)
	r.advance(r.config.Timers.Keepalive)
	equal(t, "an interval later", a.count("\r\n\r\n"), 1)
}
