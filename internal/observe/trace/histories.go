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
	byCallID [2]map[string]*history // by side
}

func (all *histories) begin(call string, first step) {
	all.mu.Lock()
	defer all.mu.Unlock()
	all.byCall[call] = &history{steps: []step{first}}
}

// follow makes the messages of a dialog a standing call's, until another follows it.
func (all *histories) follow(call string, d dialog) {
	all.mu.Lock()
	defer all.mu.Unlock()
	h, followed := all.byCall[call], all.byCallID[d.side]
	if h != nil && h.ended.IsZero() && d.callID != "" && followed[d.callID] != h {
		followed[d.callID], h.dialogs = h, append(h.dialogs, d)
	}
}

// see takes any SIP message.
func (all *histories) see(at time.Time, side proxy.Side, sent bool, head Head) {
	all.mu.Lock()
	defer all.mu.Unlock()
	if h := all.byCallID[side][string(head.CallID)]; h != nil && h.owns(at, head) {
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
		if followed := all.byCallID[d.side]; followed[d.callID] == h {
			delete(followed, d.callID)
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
