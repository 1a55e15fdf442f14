package edge

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pocedge/pocedge/internal/edge/admission"
	"github.com/pocedge/pocedge/sip"
)

// This file is whether the edge takes new work.

// Released handsets come back at once, at another edge, so they are let go at a pace.
const (
	drainInterval = 100 * time.Millisecond
	drainBatch    = 100
)

// transactionRoom is how many bytes the transactions of both sides may take before new work is refused. Emergencies
// are refused at half as much again, and requests in standing calls at twice as much.
const transactionRoom = 256 << 20

var errDraining = errors.New("draining")

// Ready returns why the edge takes no new work, or nil.
func (e *Edge) Ready() (reason error) {
	if err := e.do(func() { reason = e.ready() }); err != nil {
		return err
	}
	return reason
}

func (e *Edge) ready() error {
	switch {
	case e.draining:
		return errDraining
	case e.journal.Failure() != nil:
		return fmt.Errorf("the state cannot be stored: %w", e.journal.Failure())
	}
	return e.observer.Ready()
}

// takesNewWork refuses what would make a session, a call or a record, while the edge cannot take one.
func (e *Edge) takesNewWork(r *sip.Request) error {
	if err := e.ready(); err != nil {
		return sip.Refuse(sip.StatusServiceUnavailable, "the edge takes no new work").With("Retry-After", "30")
	}
	return e.hasRoom(r)
}

// hasRoom refuses new work for want of memory, and emergencies last.
func (e *Edge) hasRoom(r *sip.Request) error {
	short, most := Memory.Short, e.intake.transactionRoom
	if admission.IsEmergency(r) {
		short, most = Memory.Exhausted, most*3/2
	}
	switch {
	case e.memory != nil && short(e.memory):
		return shortOfMemory()
	case e.transactionBytes() > most:
		return overloaded()
	}
	return nil
}

// affords keeps standing dialogs and connections from growing while memory is short. Their usual messages fit.
func (e *Edge) affords(bytes int) bool {
	const whileShort, whileExhausted = 16 << 10, 4 << 10
	return bytes <= whileExhausted || e.memory == nil || !e.memory.Short() || bytes <= whileShort && !e.memory.Exhausted()
}

func (e *Edge) transactionBytes() int {
	return e.access.agent.TransactionBytes() + e.core.agent.TransactionBytes()
}

func shortOfMemory() error {
	return admission.Overloaded(admission.LimitMemory, "the edge is short of memory")
}

func overloaded() error {
	return admission.Overloaded(admission.LimitOverload, "the edge is overloaded")
}

// Drain refuses new work from now on, and releases each user's sessions once that user's calls have ended.
func (e *Edge) Drain() {
	_ = e.do(func() { // Status tells why not
		if !e.draining {
			e.draining = true
			e.log.Info("draining")
			e.releaseIdleUsers()
		}
	})
}

// CancelDrain takes new work again.
func (e *Edge) CancelDrain() {
	_ = e.do(func() { // Status tells why not
		if e.draining {
			e.draining = false
			e.log.Info("the drain is called off")
		}
	})
}

func (e *Edge) releaseIdleUsers() {
	if !e.draining {
		return
	}
	var idle []*user
	for s := range e.lists.sessions.All() {
		if u := s.ports.user; u.awake == nil || len(u.calls) == 0 {
			if idle = append(idle, u); len(idle) == drainBatch {
				break
			}
		}
	}
	for _, u := range idle {
		for _, s := range slices.Clone(u.rouse().sessions) {
			e.step(u.id, func(*user) { s.Release("drained") })
		}
	}
	if len(idle)+e.lists.calls.Len() > 0 || e.journal.Loading() {
		e.loop.After(drainInterval, e.releaseIdleUsers)
	} else {
		e.log.Info("drained")
	}
}
