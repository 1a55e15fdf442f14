package trace

import (
	"slices"
	"sync"
	"time"

	"github.com/pocedge/pocedge/proxy"
)

// histories has the history of each call from its beginning until it is forgotten.
type histories struct {
	mu       sync.Mutex // covers each history too
	byCall   map[string]*history
	byDialog map[dialog]*history
}

func (all *histories) begin(call string, first step) {
	all.mu.Lock()
	defer all.mu.Unlock()
	all.byCall[call] = newHistory(first)
}

// follow makes the messages of a dialog a standing call's, until another follows it.
func (all *histories) follow(call string, side proxy.Side, callID string) {
	if call == "" || callID == "" {
		return
	}
	d := dialogOf(side, callID)
	all.mu.Lock()
	defer all.mu.Unlock()
	if h := all.byCall[call]; h != nil && h.ended.IsZero() && all.byDialog[d] != h {
		all.byDialog[d], h.dialogs = h, append(h.dialogs, d)
	}
}

// see takes any SIP message.
func (all *histories) see(at time.Time, side proxy.Side, sent bool, head Head) {
	d := head.dialog(side)
	all.mu.Lock()
	defer all.mu.Unlock()
	if h := all.byDialog[d]; h != nil && h.owns(at, head) {
		h.add(head.step(at, side, sent))
	}
}

func (all *histories) add(call string, s step) {
	all.mu.Lock()
	defer all.mu.Unlock()
	if h := all.byCall[call]; h != nil {
		h.add(s)
	}
}

// end notes why a call ended. What releases it is still taken.
func (all *histories) end(call string, at time.Time, cause string) {
	all.mu.Lock()
	defer all.mu.Unlock()
	if h := all.byCall[call]; h != nil {
		h.add(note(at, "ended: "+cause))
		h.ended = at
	}
}

func (all *histories) forget(call string) {
	all.mu.Lock()
	defer all.mu.Unlock()
	h := all.byCall[call]
	if h == nil {
		return
	}
	delete(all.byCall, call)
	for _, d := range h.dialogs {
		if all.byDialog[d] == h {
			delete(all.byDialog, d)
		}
	}
}

func (all *histories) steps(call string) (steps []step, omitted int) {
	all.mu.Lock()
	defer all.mu.Unlock()
	if h := all.byCall[call]; h != nil {
		return slices.Clone(h.steps), h.omitted
	}
	return nil, 0
}
