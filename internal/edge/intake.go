package edge

import (
	"slices"
	"time"

	"github.com/pocedge/pocedge/internal/edge/admission"
	"github.com/pocedge/pocedge/internal/edge/dialect"
	"github.com/pocedge/pocedge/internal/observe/event"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// This file decides when a request is served: at once, in its turn, or not at all.

const (
	// requestsPerTurn new requests are served before the work in progress gets the loop again.
	requestsPerTurn = 16
	// storePoll is how often a queue that waits for the store looks again.
	storePoll = 10 * time.Millisecond
	// tryingAfter is the most that RFC 3261 17.2.1 allows.
	tryingAfter = 200 * time.Millisecond
)

// intake is the new requests of both sides that wait for their turn.
type intake struct {
	queue  admission.Queue[*queued]
	served int  // in this turn
	posted bool // the next turn
	poll   *sip.Timer
	since  time.Time // when the request that is being served was queued, or zero

	transactionRoom int // which tests lower
}

type queued struct {
	side  *side
	tx    *sip.ServerTx
	since time.Time
	taken bool // out of turn
}

// take is where every request arrives.
func (s *side) take(tx *sip.ServerTx) {
	e, r := s.edge, tx.Request
	e.tell(event.Request{Side: s.name, Method: r.Method})
	s.fetchSender(r)
	s.adoptRepeat(tx)
	trusted := s.trusts(r)
	if !trusted {
		admission.DropPriority(r)
	}
	standing, beginsWork := false, isOutsideDialog(r) && (!trusted || s.edge.isNewWork(r))
	if r.InDialog() {
		id := r.DialogID()
		if earlier := s.referrals[id]; earlier != nil { // a dialog's requests keep their order
			earlier.take(nil)
		}
		if l := s.leg(id); l != nil {
			standing, beginsWork = true, beginsWork || r.Method == sip.Refer && l.Call == nil
		}
	}
	lane := s.laneOf(r, trusted, standing)
	switch err := s.meter(tx, lane, trusted, standing, beginsWork); {
	case err != nil:
		s.turnAway(tx, err)
	case !beginsWork:
		s.serve(tx)
	case lane == admission.Servers && r.Method == sip.Options && !e.intake.queue.Overloaded(e.loop.Now(), lane):
		s.serve(tx) // a server whose probe waited behind its own burst would think the edge dead
	default:
		s.enqueue(tx, lane)
	}
}

// isNewWork tells a request outside any dialog from those that name a standing call, such as a REFER that leaves it.
func (e *Edge) isNewWork(r *sip.Request) bool {
	if r.Method == sip.Refer {
		refer, err := e.dialect.ReadRefer(r)
		return err != nil || refer.Action != dialect.Leave
	}
	return slices.Contains(needRoom, r.Method)
}

func (s *side) laneOf(r *sip.Request, trusted, standing bool) admission.Lane {
	switch {
	case admission.IsEmergency(r):
		return admission.Emergencies
	case trusted && s.name == proxy.Core:
		return admission.Servers
	case trusted || standing:
		return admission.Handsets
	}
	return admission.Strangers
}

// meter refuses what is not worth a place in the queue.
func (s *side) meter(tx *sip.ServerTx, lane admission.Lane, trusted, standing, beginsWork bool) (err error) {
	e, r, source := s.edge, tx.Request, tx.Request.Flow.Remote.Addr()
	switch {
	case e.transactionBytes() > 2*e.intake.transactionRoom && (!standing || r.Method != sip.Bye):
		return overloaded()
	case (lane != admission.Emergencies || standing) && !e.affords(tx.Size()):
		return shortOfMemory()
	case lane == admission.Emergencies:
	case lane == admission.Servers:
		err = e.limits.MeterServer(e.loop.Now(), source, standing)
	default:
		err = e.limits.Meter(e.loop.Now(), source, trusted, standing)
	}
	if err == nil && beginsWork && !standing {
		err = e.realm.Admit(s.name, trusted)
	}
	return err
}

func (s *side) enqueue(tx *sip.ServerTx, lane admission.Lane) {
	e, in, r := s.edge, &s.edge.intake, tx.Request
	e.postTurn()
	if in.queue.Len() == 0 && in.served < requestsPerTurn && !e.journal.Behind() {
		in.served++
		s.serve(tx)
		return
	}
	waiting, err := &queued{side: s, tx: tx, since: e.loop.Now()}, e.hasRoom(r)
	if err == nil && !in.queue.Push(e.loop.Now(), lane, waiting, tx.Size()) {
		err = overloaded()
	}
	switch {
	case err != nil:
		s.turnAway(tx, err)
	case !isOutsideDialog(r):
		s.referrals[r.DialogID()] = waiting
	case lane == admission.Strangers:
		tx.WithholdTrying(true)
	}
}

func (e *Edge) postTurn() {
	if !e.intake.posted {
		e.intake.posted = true
		e.loop.Post(e.takeTurn)
	}
}

// takeTurn serves a few of the waiting requests. While the store is behind, only emergencies add to its load.
func (e *Edge) takeTurn() {
	in, now := &e.intake, e.loop.Now()
	in.poll.Stop()
	if in.posted, in.served, in.poll = false, 0, nil; in.queue.Len() == 0 {
		return
	}
	again := true
	defer func() { // also after a fault
		if again {
			e.postTurn()
		} else if in.queue.Len() > 0 {
			in.poll = e.loop.After(storePoll, e.postTurn)
		}
	}()
	for ; again && in.served < requestsPerTurn; in.served++ {
		if overdue, ok := in.queue.PopOverdue(now); ok {
			overdue.take(overloaded())
		} else if next, ok := in.queue.Pop(e.journal.Behind()); ok {
			next.take(nil)
		} else {
			again = false
		}
	}
}

// take serves a request that has waited, or refuses it if there is a reason.
func (q *queued) take(refusal error) {
	s, tx := q.side, q.tx
	if q.taken || tx.Answered() { // or cancelled
		return
	}
	if q.taken = true; !isOutsideDialog(tx.Request) {
		delete(s.referrals, tx.Request.DialogID())
	}
	handled := false
	s.edge.intake.since = q.since
	defer func() {
		if s.edge.intake.since = (time.Time{}); !handled { // a fault, which the loop logs
			tx.Refuse(nil)
		}
		tx.WithholdTrying(false)
	}()
	if refusal != nil {
		s.turnAway(tx, refusal)
	} else {
		s.serve(tx)
	}
	handled = true
}
