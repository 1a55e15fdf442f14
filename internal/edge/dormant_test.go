package edge

import (
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/node/store"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// dormant reports whether ann is.
func (r *rig) dormant() bool {
	r.settle()
	return look(r, func() bool { return r.edge.users[ann].awake == nil && len(r.edge.access.legs) == 0 })
}

func TestAUserSleepsWheneverItIsIdle(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2).open()
	equal(t, "with a session", r.dormant(), true)
	a.send(tbcp.Request{})
	a.register().Gets(sip.StatusOK)
	equal(t, "registered", r.dormant(), true)
	server := a.callIn()
	equal(t, "in a call", r.dormant(), false)
	server.bye()
	equal(t, "releasing", r.dormant(), false)
	a.acks(tbcp.TypeDisconnect)
	equal(t, "after the call", r.dormant(), true)
	a.dialog.CSeq--
	a.dialog.Send(sip.Update, "").Gets(sip.StatusServerError)
	equal(t, "after a refusal", r.dormant(), true)
}

func TestAUserStaysAwakeUntilItsRequestsAreAnswered(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2).open()
	a.callOut()
	a.refer("<"+identity+";method=BYE>", noNotify).Gets(sip.StatusAccepted)
	bye := r.server.Expect("BYE")
	equal(t, "before the answer", r.dormant(), false)
	bye.OK()
	r.server.Sync()
	equal(t, "after it", r.dormant(), true)
}

func TestADormantUserAndTheStoreShareOneRecord(t *testing.T) {
	r := newRig(t, withStore)
	r.handset(ann, 2).open()
	for range 2 {
		equal(t, "dormant", r.dormant(), true)
		kept := look(r, func() []byte { return r.edge.users[ann].record })
		equal(t, "shared", &kept[0], &r.store.copy().records[store.UserPrefix+ann][0])
		r.crash(time.Second)
	}
}

func TestASearchWakesOnlyTheUsersThatItFinds(t *testing.T) {
	r := newRig(t)
	r.handset(ann, 2).open(`P-Asserted-Identity: "Dispatch" <` + ann + ">")
	r.handset(bob, 3).open()
	r.settle()
	r.edge.loop.Do(func() { r.edge.users[bob].record = nil }) // waking it would be a fault
	list, err := r.edge.Sessions(api.Query{Search: "dispatch", State: api.NotInUse})
	check(t, err)
	equal(t, "found", len(list.Sessions), 1)
	equal(t, "name", list.Sessions[0].Name, "Dispatch")
}
