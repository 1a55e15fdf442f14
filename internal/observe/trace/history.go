package trace

import (
	"slices"
	"sync"
	"time"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/observe/ladder"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

const (
	maxSteps = api.LadderHead + 32
	// afterlife is how long the messages that end a call can go on (RFC 3261 timer F).
	afterlife = 32 * time.Second
)

// Histories sorts SIP messages into the histories of their calls. Its zero value is ready, for any goroutine.
type Histories struct {
	mu       sync.Mutex
	byCallID [2]map[string]*History // by side
}

// History is the first and the latest events of one call.
type History struct {
	all *Histories
	// These belong to all.mu.
	steps   []step
	omitted int
	dialogs []dialog
	ended   time.Time
}

type dialog struct {
	side   proxy.Side
	callID string
}

type stepKind uint8

const (
	sipStep stepKind = iota
	floorStep
	relayedStep // a floor message that crossed the edge
	noteStep
)

// step is an event in little room, since every call keeps dozens.
type step struct {
	at     int64  // Unix nanoseconds
	text   string // a SIP message's method, or else the label
	cseq   uint32
	status uint16
	kind   stepKind
	side   proxy.Side
	sent   bool
}

// New returns a history that follows no dialog yet.
func (all *Histories) New() *History { return &History{all: all} }

// See takes any SIP message.
func (all *Histories) See(at time.Time, side proxy.Side, sent bool, head Head) {
	all.mu.Lock()
	defer all.mu.Unlock()
	if h := all.byCallID[side][string(head.CallID)]; h != nil && h.owns(at, head) {
		h.add(head.step(at, side, sent))
	}
}

func (h Head) step(at time.Time, side proxy.Side, sent bool) step {
	return step{at: at.UnixNano(), text: string(h.Method), cseq: h.CSeq, status: uint16(h.Status), side: side, sent: sent}
}

// owns tells the end of a call from what its session does next in the same dialog.
func (h *History) owns(at time.Time, head Head) bool {
	switch {
	case h.ended.IsZero():
		return true
	case at.Sub(h.ended) > afterlife:
		return false
	}
	return slices.Contains([]sip.Method{sip.Ack, sip.Bye, sip.Cancel, sip.Notify}, head.Method) ||
		slices.ContainsFunc(h.steps, func(s step) bool { return s.text == string(head.Method) && s.cseq == head.CSeq })
}

// Follow makes the messages of a dialog this history's, until another follows it.
func (h *History) Follow(side proxy.Side, callID string) {
	all := h.all
	all.mu.Lock()
	defer all.mu.Unlock()
	if callID == "" || all.byCallID[side][callID] == h {
		return
	}
	if all.byCallID[side] == nil {
		all.byCallID[side] = map[string]*History{}
	}
	all.byCallID[side][callID], h.dialogs = h, append(h.dialogs, dialog{side, callID})
}

// Begin adds the request that made the call, which came before there was one to follow it.
func (h *History) Begin(at time.Time, side proxy.Side, r *sip.Request) {
	h.Follow(side, r.CallID)
	h.record(Head{Method: knownMethod([]byte(r.Method)), CSeq: r.CSeq}.step(at, side, false))
}

// Floor adds a floor message between the edge and a side.
func (h *History) Floor(at time.Time, side proxy.Side, sent bool, m tbcp.Message) {
	h.record(step{at: at.UnixNano(), text: ladder.FloorLabel(m), kind: floorStep, side: side, sent: sent})
}

// Relayed adds a floor message that went from one side to the other.
func (h *History) Relayed(at time.Time, from proxy.Side, m tbcp.Message) {
	h.record(step{at: at.UnixNano(), text: ladder.FloorLabel(m), kind: relayedStep, side: from})
}

// Note adds a remark.
func (h *History) Note(at time.Time, text string) {
	h.record(step{at: at.UnixNano(), text: text, kind: noteStep})
}

// End notes why the call ended. What releases it is still taken.
func (h *History) End(at time.Time, cause string) {
	h.Note(at, "ended: "+cause)
	h.all.mu.Lock()
	defer h.all.mu.Unlock()
	h.ended = at
}

// Close stops following.
func (h *History) Close() {
	h.all.mu.Lock()
	defer h.all.mu.Unlock()
	for _, d := range h.dialogs {
		if followed := h.all.byCallID[d.side]; followed[d.callID] == h {
			delete(followed, d.callID)
		}
	}
	h.dialogs = nil
}

func (h *History) record(s step) {
	h.all.mu.Lock()
	defer h.all.mu.Unlock()
	h.add(s)
}

func (h *History) add(s step) {
	if len(h.steps) == maxSteps {
		h.steps = slices.Delete(h.steps, api.LadderHead, api.LadderHead+1)
		h.omitted++
	}
	h.steps = append(h.steps, s)
}

// Events returns the history, and how many events it has let go.
func (h *History) Events() (events []api.Event, omitted int) {
	h.all.mu.Lock()
	steps, omitted := slices.Clone(h.steps), h.omitted
	h.all.mu.Unlock()
	events = make([]api.Event, len(steps))
	for i, s := range steps {
		events[i] = s.event()
	}
	return events, omitted
}

func (s step) event() api.Event {
	e := api.NewNote(time.Unix(0, s.at), s.text)
	if s.kind == noteStep {
		return e
	}
	e.Kind = api.Floor
	e.From, e.To = ends(s.side, s.sent)
	switch {
	case s.kind == sipStep:
		e.Kind, e.Label = api.SIP, Head{Method: sip.Method(s.text), Status: sip.Status(s.status)}.label()
	case s.kind == relayedStep && s.side == proxy.Access:
		e.To = api.Core
	case s.kind == relayedStep:
		e.To = api.Access
	}
	return e
}
