package edge

import (
	"fmt"
	"testing"

	"github.com/pocedge/pocedge/internal/edge/admission"
	"github.com/pocedge/pocedge/sip"
)

func TestADiskThatCannotKeepUpGives503UntilItHas(t *testing.T) {
	r := newRig(t, withStore)
	a, b := r.handset(ann, 2).open(), r.handset(bob, 3)
	server, spare := a.callOut(), r.handset(crew, 4).open()
	r.settle()
	r.store.stall.Lock()
	var writes uint64
	r.edge.loop.Do(func() { writes = r.edge.journal.Writes() })
	first := b.register()
	r.until("the write", func() bool { return r.edge.journal.Writes() > writes })
	r.edge.loop.Do(func() {
		for range maxWaiting + 1 {
			r.edge.journal.Commit(func(bool) {})
		}
	})
	b.invite(factory).Gets(sip.StatusServiceUnavailable).Has("Retry-After", "overloaded")
	refer := spare.refer("<"+bob+">", noNotify)
	refer.Gets(sip.StatusServiceUnavailable)
	r.hits(admission.LimitOverload, 2)
	a.talks(server)
	r.store.stall.Unlock()
	first.Gets(sip.StatusOK)
	r.settle()
	b.open()
	refer.Repeat() // as if the 503 had been lost
	refer.Gets(sip.StatusAccepted)
}

func TestACallsSubscriptionsAreLimited(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2).open()
	a.callOut()
	for i := range maxSubscriptions {
		subscribe := a.NewDialog(ann, identity).Send(sip.Subscribe, "", fmt.Sprint("Event: conference;id=", i))
		r.server.Expect("SUBSCRIBE").OK()
		subscribe.Gets(sip.StatusOK)
	}
	a.NewDialog(ann, identity).Send(sip.Subscribe, "", "Event: conference;id=last").Gets(sip.StatusForbidden)
	r.hits(admission.LimitSubscriptions, 1)
}
