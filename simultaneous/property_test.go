package simultaneous

import (
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/pocedge/pocedge/tbcp"
	"pgregory.net/rapid"
)

// world is the edge and the kernel around the machine. It keeps its own record
// of the lock and the floors, so that the machine is not judged by its own state.
type world struct {
	user    User
	now     time.Time
	gates   map[CallID]Verdict
	kernel  map[CallID]Activity
	granted map[CallID]bool
	locked  CallID
}

func (w *world) set(t *rapid.T, changes []Change) {
	for _, change := range changes {
		w.gates[change.Call] = change.Verdict
		if heard := w.heard(); len(heard) > 1 {
			t.Fatalf("%v are heard at once", heard)
		}
	}
}

func (w *world) heard() (heard []CallID) {
	for id, verdict := range w.gates {
		if verdict == Heard {
			heard = append(heard, id)
		}
	}
	return heard
}

func (w *world) someCall(t *rapid.T) CallID {
	if len(w.gates) == 0 {
		t.Skip("no call")
	}
	return rapid.SampledFrom(slices.Sorted(maps.Keys(w.gates))).Draw(t, "call")
}

func (w *world) addOrPrefer(t *rapid.T) {
	id := rapid.SampledFrom([]CallID{"a", "b", "c", "d"}).Draw(t, "call")
	p := Preferences{Primary: rapid.Bool().Draw(t, "primary"), Locked: rapid.IntRange(0, 3).Draw(t, "lock") == 3}
	if p.Locked {
		w.locked = id
	} else if w.locked == id {
		w.locked = ""
	}
	w.set(t, w.user.Add(w.now, id, p))
}

func (w *world) remove(t *rapid.T) {
	id := w.someCall(t)
	delete(w.gates, id)
	delete(w.granted, id)
	if w.locked == id {
		w.locked = ""
	}
	w.set(t, w.user.Remove(w.now, id))
}

func (w *world) floor(t *rapid.T) {
	id := w.someCall(t)
	message := floorMessages[rapid.SampledFrom(slices.Sorted(maps.Keys(floorMessages))).Draw(t, "message")]
	if message != tbcp.TypeRequest {
		w.granted[id] = message == tbcp.TypeGranted
	}
	w.set(t, w.user.Floor(w.now, id, message))
	if message == tbcp.TypeGranted && len(w.heard()) == 0 {
		t.Fatal("nothing is heard while the user holds a floor")
	}
}

func (w *world) packet(t *rapid.T, id CallID) {
	w.kernel[id] = Activity{ToUser: w.now, FromUser: w.kernel[id].FromUser}
	if w.gates[id] == Watch {
		w.set(t, w.user.Speech(w.now, id))
		if w.gates[id] != Heard {
			t.Fatalf("%s was watched, and is %v after speech", id, w.gates[id])
		}
	}
}

func (w *world) wait(t *rapid.T, d time.Duration) {
	end := w.now.Add(d)
	for !w.user.Deadline.IsZero() && !w.user.Deadline.After(end) {
		w.now = w.user.Deadline
		w.set(t, w.user.Expire(w.now, func(id CallID) Activity { return w.kernel[id] }))
		if w.user.Deadline.Equal(w.now) {
			t.Fatal("the timer would spin")
		}
	}
	w.now = end
}

func (w *world) check(t *rapid.T) {
	heard := w.heard()
	if w.locked != "" && (len(heard) == 0 || heard[0] != w.locked && !w.granted[heard[0]]) {
		t.Fatalf("%s is locked and %v is heard", w.locked, heard)
	}
	if len(w.gates) == 1 && (len(heard) != 1 || !w.user.Deadline.IsZero()) {
		t.Fatalf("a single call is gated or timed: %+v", w.user)
	}
}

func TestOneCallIsHeardAndALockHolds(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		w := &world{
			user: User{Hold: rapid.SampledFrom([]time.Duration{0, 3 * time.Second, 10 * time.Second}).Draw(t, "hold")},
			now:  time.Unix(1000, 0), gates: map[CallID]Verdict{}, kernel: map[CallID]Activity{}, granted: map[CallID]bool{},
		}
		t.Repeat(map[string]func(*rapid.T){
			"add": w.addOrPrefer, "remove": w.remove, "floor": w.floor,
			"packet": func(t *rapid.T) { w.packet(t, w.someCall(t)) },
			"talk": func(t *rapid.T) {
				id := w.someCall(t)
				w.kernel[id] = Activity{ToUser: w.kernel[id].ToUser, FromUser: w.now}
			},
			"wait": func(t *rapid.T) { w.wait(t, time.Duration(rapid.IntRange(0, 4000).Draw(t, "ms"))*time.Millisecond) },
			"":     w.check,
		})

		// Whatever was lost, speech that goes on alone is heard in the end.
		if len(w.gates) == 0 {
			return
		}
		speaker := w.someCall(t)
		for range 200 {
			w.wait(t, 90*time.Millisecond)
			w.packet(t, speaker)
		}
		want := speaker
		if w.locked != "" {
			want = w.locked
		}
		if w.gates[want] != Heard {
			t.Fatalf("%s is not heard: %+v", want, w.user)
		}
	})
}
