package presession

import (
	"slices"
	"testing"
	"time"

	"github.com/pocedge/pocedge/tbcp"
	"pgregory.net/rapid"
)

// world carries out effects, and holds the handset's Acks in a network that
// loses, repeats and reorders them.
type world struct {
	machine                 Machine
	now                     time.Time
	inFlight                []tbcp.Ack
	call, coreLeg, relaying bool
}

func (w *world) do(t *rapid.T, effects []Effect) {
	for _, effect := range effects {
		switch effect {
		case SendConnect:
			reason := rapid.SampledFrom([]tbcp.AckReason{0, 0, 0, tbcp.AckBusy, tbcp.AckNotAccepted}).Draw(t, "reason")
			w.inFlight = append(w.inFlight, tbcp.Ack{Of: tbcp.TypeConnect, Reason: reason})
		case SendDisconnect:
			w.inFlight = append(w.inFlight, tbcp.Ack{Of: tbcp.TypeDisconnect})
		case InviteCore:
			w.begin(t)
		case StartRelay:
			if !w.coreLeg || w.relaying {
				t.Fatalf("relay started in %+v", w)
			}
			w.relaying = true
		case StopRelay:
			w.relaying = false
		case ReleaseCore:
			if !w.coreLeg {
				t.Fatal("the core leg was released twice")
			}
			w.coreLeg = false
		case FreeCall:
			if !w.call || w.relaying || w.coreLeg {
				t.Fatalf("second stage of release before the first: %+v", w)
			}
			w.call = false
		}
	}
}

func (w *world) begin(t *rapid.T) {
	if w.call {
		t.Fatal("two calls on one session")
	}
	w.call, w.coreLeg = true, true
}

func (w *world) invited(t *rapid.T, effects []Effect, err error) {
	if err == nil {
		w.begin(t)
		w.do(t, effects)
	}
}

func (w *world) coreReleased(t *rapid.T) {
	w.coreLeg = false
	w.do(t, w.machine.CoreReleased(w.now))
}

func (w *world) network(t *rapid.T) {
	if len(w.inFlight) == 0 {
		return
	}
	i := rapid.IntRange(0, len(w.inFlight)-1).Draw(t, "which")
	ack, fate := w.inFlight[i], rapid.SampledFrom([]string{"deliver", "lose", "repeat"}).Draw(t, "fate")
	if fate != "repeat" {
		w.inFlight = slices.Delete(w.inFlight, i, i+1)
	}
	if fate != "lose" {
		w.do(t, w.machine.Ack(w.now, ack))
	}
}

func TestAnyHistoryEndsIdleWithNothingLeft(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		w := &world{machine: Machine{Timers: testTimers}, now: time.Unix(0, 0)}
		m, connect := &w.machine, tbcp.Connect{SessionIdentity: "sip:c@cf"}
		t.Repeat(map[string]func(*rapid.T){
			"refer":    func(t *rapid.T) { effects, _ := m.Refer(); w.do(t, effects) },
			"answered": func(t *rapid.T) { w.do(t, m.Answered(w.now, connect)) },
			"invite":   func(t *rapid.T) { effects, err := m.Invite(w.now, connect); w.invited(t, effects, err) },
			"manual":   func(t *rapid.T) { effects, err := m.InviteManual(); w.invited(t, effects, err) },
			"accepted": func(t *rapid.T) { w.do(t, m.Accepted()) },
			"leave":    func(t *rapid.T) { w.do(t, m.Leave()) },
			"bye":      w.coreReleased,
			"network":  w.network,
			"wait": func(t *rapid.T) {
				w.now = w.now.Add(time.Duration(rapid.IntRange(0, 2500).Draw(t, "ms")) * time.Millisecond)
				w.do(t, m.Expire(w.now))
			},
			"": func(t *rapid.T) {
				if w.relaying != (m.Phase == Connecting || m.Phase == Connected) || w.call != (m.State != NotInUse) {
					t.Fatalf("the effects and the state disagree: %+v", w)
				}
			},
		})
		w.coreReleased(t)
		for range testTimers.Attempts {
			w.do(t, m.Expire(m.Deadline))
		}
		if *m != (Machine{Timers: testTimers}) || w.call || w.coreLeg || w.relaying {
			t.Fatalf("left over: %+v", w)
		}
	})
}
