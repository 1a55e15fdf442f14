package simulation

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/lab/controller/floor"
	"github.com/pocedge/pocedge/internal/lab/handset/client"
	"github.com/pocedge/pocedge/presession"
	"github.com/pocedge/pocedge/tbcp"
)

var (
	runs     = flag.Uint64("runs", 5000, "how many seeds to play")
	onlySeed = flag.Uint64("seed", 0, "play this seed alone, with a trace")
)

var edgeTimers = presession.Timers{T15: time.Second, T16: time.Second, Attempts: 4}

type world struct {
	network
	t          *testing.T
	seed       uint64
	tracing    bool
	handsets   []*handset
	controller *controller
	dialogs    int
	seen       map[string]int // over all runs
}

func TestOneTalkerNobodyStuckEverythingReleased(t *testing.T) {
	seen := map[string]int{}
	if *onlySeed != 0 {
		newWorld(t, *onlySeed, seen).play()
		return
	}
	for seed := range *runs {
		newWorld(t, seed+1, seen).play()
	}
	t.Log(seen)
	for _, kind := range []string{
		"QueueResponse", "Deny taken", "Deny retry-after", "Deny listen only", "Deny sole participant",
		"Revoke too long", "Revoke pre-empted", "Revoke no permission", "Revoke sole user", "clean turn",
	} {
		if seen[kind] == 0 {
			t.Errorf("no run reached %q", kind)
		}
	}
}

func newWorld(t *testing.T, seed uint64, seen map[string]int) *world {
	w := &world{t: t, seed: seed, tracing: *onlySeed != 0, seen: seen}
	w.network = network{random: rand.New(rand.NewPCG(seed, 0)), now: time.Unix(0, 0)}
	// No datagram is later than the handset allows for: a later one looks like a new call.
	w.loss, w.repeat, w.jitter = 0.3*w.random.Float64(), 0.2*w.random.Float64(), w.upTo(client.DefaultTimers().Settle/2-latency)
	w.controller = &controller{world: w, settings: floor.Defaults()}
	w.controller.settings.T2, w.controller.settings.Buffer = 4*time.Second, 10
	for i, name := range []floor.ID{"ann", "bob", "cat", "dan"}[:2+w.random.IntN(3)] {
		h := &handset{world: w, ssrc: uint32(i + 1), sequence: uint16(65500 + w.random.IntN(36))}
		h.member = floor.Member{
			ID: name, URI: string(name), Queuing: w.chance(0.6), Timestamps: w.chance(0.5),
			MaxPriority: []tbcp.Priority{0, 1, 1, 1, 2, 3, 3}[w.random.IntN(7)],
		}
		h.session.Floor = client.Floor{Timers: client.DefaultTimers(), Queuing: h.member.Queuing}
		h.edge = &edge{world: w, handset: h, machine: presession.Machine{Timers: edgeTimers}}
		w.handsets = append(w.handsets, h)
	}
	return w
}

func (w *world) play() {
	const trouble = 20 * time.Second
	for _, h := range w.handsets {
		h.actRandomly(w.now.Add(trouble))
	}
	w.run(trouble + 3*time.Second)

	w.trace("the network heals")
	w.loss, w.repeat, w.jitter = 0, 0, 0
	w.run(20 * time.Second)
	w.checkNobodyStuck()
	w.run(2 * time.Minute)
	w.checkEverythingReleased()
}

// checkNobodyStuck has every user who may talk take a turn, which all the others must hear.
func (w *world) checkNobodyStuck() {
	var inCall []*handset
	for _, h := range w.handsets {
		if state := h.session.Floor.State; state != client.NoPermission {
			w.fail("%s let go of the key long ago and is still in %q", h.member.ID, state)
		}
		if h.edge.relaying {
			inCall = append(inCall, h)
		}
	}
	for _, talker := range inCall {
		if talker.member.MaxPriority == tbcp.PriorityNone || talker.session.State != client.InUse || !talker.edge.relaying {
			continue
		}
		talker.press(tbcp.PriorityNormal)
		w.run(100 * time.Millisecond)
		if !talker.edge.relaying {
			return // T4 came first
		}
		for _, h := range inCall {
			if h != talker && h.heard != talker.ssrc {
				w.fail("%s pressed, is in %q, and %s hears nothing", talker.member.ID, talker.session.Floor.State, h.member.ID)
			}
			h.heard = 0
		}
		talker.do(talker.session.Release(w.now))
		w.run(100 * time.Millisecond)
		w.seen["clean turn"]++
	}
}

func (w *world) checkEverythingReleased() {
	if len(w.events) > 0 {
		w.fail("%d timers or datagrams are left", len(w.events))
	}
	for _, c := range w.controller.calls {
		if c.floor.State != floor.Stopped || len(c.legs) > 0 {
			w.fail("%s is in %q with %d legs", c.identity, c.floor.State, len(c.legs))
		}
	}
	for _, h := range w.handsets {
		if e := h.edge; e.machine != (presession.Machine{Timers: edgeTimers}) || e.leg != nil || e.relaying {
			w.fail("the edge still holds %+v for %s", e.machine, h.member.ID)
		}
		// When the edge has given up, the protocol has no way left to tell the handset.
		if h.session.State != client.NotInUse && !h.edge.gaveUp {
			w.fail("%s believes in a call that has ended", h.member.ID)
		}
	}
}

func (w *world) trace(format string, args ...any) {
	if w.tracing {
		w.t.Logf("%7.3f %s", float64(w.now.UnixMilli())/1000, fmt.Sprintf(format, args...))
	}
}

func (w *world) fail(format string, args ...any) {
	w.t.Helper()
	w.t.Fatalf("-seed %d: %s", w.seed, fmt.Sprintf(format, args...))
}
