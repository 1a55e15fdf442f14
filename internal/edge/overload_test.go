package edge

import (
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/edge/admission"
	"github.com/pocedge/pocedge/sip"
)

// fallBehind stalls the disk until so much waits for it that new requests stay in the queue.
func (r *rig) fallBehind() (catchUp func()) {
	r.settle()
	r.store.stall.Lock()
	unlock := sync.OnceFunc(r.store.stall.Unlock)
	r.Cleanup(unlock)
	writes := look(r, r.edge.journal.Writes)
	r.handset("sip:slow@poc.example", 99).register()
	r.until("the write", func() bool { return r.edge.journal.Writes() > writes })
	r.edge.loop.Do(func() {
		for range maxWaiting + 1 {
			r.edge.journal.Commit(func(bool) {})
		}
	})
	return func() {
		unlock()
		r.advance(storePoll)
	}
}

// pass is advance for while the disk is stalled.
func (r *rig) pass(d time.Duration) {
	r.clock.Advance(d, func() {
		r.edge.loop.Do(func() {})
		r.edge.loop.Do(func() {}) // the turn that a timer posts
	})
}

func (r *rig) queues(count int) {
	r.Helper()
	r.until(fmt.Sprint(count, " requests to wait"), func() bool { return r.edge.intake.queue.Len() == count })
}

func TestADiskThatCannotKeepUpMakesNewWorkWaitAndThenGives503(t *testing.T) {
	r := newRig(t, withStore)
	a, b := r.handset(ann, 2).open(), r.handset(bob, 3)
	server, spare := a.callOut(), r.handset(crew, 4).open()
	catchUp := r.fallBehind()
	invite, refer := b.invite(factory), spare.refer("<"+bob+">", noNotify)
	r.queues(2)
	r.pass(tryingAfter)
	b.Next().Has("100 Trying")
	r.pass(6 * time.Second)
	register := b.register()
	register.Gets(sip.StatusServiceUnavailable).Has("Retry-After", "overloaded") // without waiting
	r.pass(14 * time.Second)
	first := b.Next().Has("503 ", "INVITE")
	b.Next().Has(first.Text) // after a 100 it has to be repeated
	invite.Repeat()
	invite.Gets(sip.StatusServiceUnavailable)
	refer.Gets(sip.StatusServiceUnavailable)
	r.hits(admission.LimitOverload, 3)
	a.talks(server)

	catchUp()
	refer.Repeat() // as if the 503 had been lost
	spare.Next().Has("503 ", "REFER")
	spare.refer("<"+bob+">", noNotify).Gets(sip.StatusAccepted)
	b.open()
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
