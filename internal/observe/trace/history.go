package trace

import (
	"hash/maphash"
	"slices"
	"time"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/observe/event"
	"github.com/pocedge/pocedge/internal/observe/ladder"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

const (
	usualSteps = 12 // of a member's call with one burst
	maxSteps   = api.LadderHead + 32
	// afterlife is how long the messages that end a call can go on (RFC 3261 timer F).
	afterlife = 32 * time.Second
)

// history is the first and the latest events of one call.
type history struct {
	steps   []step
	omitted int
	dialogs []dialog
	ended   time.Time
}

// dialog is the hash of a side and a Call-ID. The text could be huge, or keep a whole message alive.
type dialog uint64

var seeds = [2]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()} // by side

func dialogOf(side proxy.Side, callID string) dialog {
	return dialog(maphash.String(seeds[side], callID))
}

func (h Head) dialog(side proxy.Side) dialog { return dialog(maphash.Bytes(seeds[side], h.CallID)) }

func newHistory(first step) *history {
	return &history{steps: append(make([]step, 0, usualSteps), first), dialogs: make([]dialog, 0, 2)}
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

func (h Head) step(at time.Time, side proxy.Side, sent bool) step {
	return step{at: at.UnixNano(), text: string(h.Method), cseq: h.CSeq, status: uint16(h.Status), side: side, sent: sent}
}

// owns tells the end of a call from what its session does next in the same dialog.
func (h *history) owns(at time.Time, head Head) bool {
	switch {
	case h.ended.IsZero():
		return true
	case at.Sub(h.ended) > afterlife:
		return false
	}
	return slices.Contains([]sip.Method{sip.Ack, sip.Bye, sip.Cancel, sip.Notify}, head.Method) ||
		slices.ContainsFunc(h.steps, func(s step) bool { return s.text == string(head.Method) && s.cseq == head.CSeq })
}

func floorMessage(at time.Time, e event.Floor) step {
	s := step{at: at.UnixNano(), text: ladder.FloorLabel(e.Message), kind: floorStep, side: e.Side, sent: e.Way == event.Sent}
	if e.Way == event.Relayed {
		s.kind = relayedStep
	}
	return s
}

func note(at time.Time, text string) step { return step{at: at.UnixNano(), text: text, kind: noteStep} }

func (h *history) add(s step) {
	if len(h.steps) == maxSteps {
		h.steps = slices.Delete(h.steps, api.LadderHead, api.LadderHead+1)
		h.omitted++
	}
	h.steps = append(h.steps, s)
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
