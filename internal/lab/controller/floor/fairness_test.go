package floor

import (
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/pocedge/pocedge/tbcp"
)

// fairnessChecker judges a floor by what its clients are told.
type fairnessChecker struct {
	*rapid.T
	floor   *Floor
	now     time.Time
	barred  map[ID]time.Time // until the retry-after that each was given
	granted time.Time        // when the present turn began
}

// judge plays one event.
func (r *fairnessChecker) judge(event func() []Effect) {
	f := r.floor
	var talking ID // for whom Granted is a repeat
	if f.State == Taken {
		talking = f.Burst.Talker
	}
	effects := event()
	checkEffects(r.T, f, effects)
	for _, effect := range effects {
		if e, ok := effect.(Send); ok {
			r.judgeMessage(e, e.To == talking)
		}
	}
	for _, queued := range f.Queue {
		if c := f.client(queued.Client); queued.Priority > c.MaxPriority || c.State == Waiting {
			r.Fatalf("%+v is queued as %+v", c, queued)
		}
	}
	if talker := f.client(f.Burst.Talker); talker != nil && f.Burst.Priority > talker.MaxPriority {
		r.Fatalf("%+v talks at %v", talker, f.Burst.Priority)
	}
}

func (r *fairnessChecker) judgeMessage(e Send, wasTalking bool) {
	barred, alone, t2 := r.now.Before(r.barred[e.To]), len(r.floor.present()) == 1, r.floor.Settings.T2
	switch m := e.Message.(type) {
	case tbcp.Granted:
		if barred {
			r.Fatalf("%s is granted during its retry-after", e.To)
		}
		if wasTalking {
			return
		}
		if r.granted = r.now; m.StopTalking != seconds(t2) {
			r.Fatalf("%s begins a turn with %d s", e.To, m.StopTalking)
		}
	case tbcp.Idle:
		if barred {
			r.Fatalf("%s is told Idle during its retry-after", e.To)
		}
	case tbcp.Deny:
		if m.Reason == tbcp.DenySoleParticipant && !alone {
			r.Fatalf("%s is told that it is alone", e.To)
		}
	case tbcp.Revoke:
		if m.Reason != tbcp.RevokeTooLong {
			return
		}
		if lasted := r.now.Sub(r.granted); lasted < t2 {
			r.Fatalf("%s is revoked as too long after %s", e.To, lasted)
		}
		r.barred[e.To] = r.now.Add(time.Duration(m.RetryAfter) * time.Second)
	}
}

// Three clients stay for many turns, and lose packets at the end of their bursts.
func TestEveryTurnHasItsOwnT2AndNoneFallsInARetryAfter(t *testing.T) {
	anyone := rapid.SampledFrom([]ID{"ann", "bob", "cat"})
	rapid.Check(t, func(t *rapid.T) {
		settings := Defaults()
		settings.T2 = 2 * time.Second
		r := &fairnessChecker{T: t, now: time.Unix(1000, 0), barred: map[ID]time.Time{}}
		f := New(settings, Kind{OneManyOne: rapid.Bool().Draw(t, "1-many-1")})
		r.floor = f
		member := func(id ID) Member {
			return Member{ID: id, Queuing: id != "cat", MaxPriority: tbcp.Priority(rapid.IntRange(1, 3).Draw(t, "max"))}
		}
		for _, id := range []ID{"ann", "bob", "cat"} {
			f.Join(r.now, member(id), Listener)
		}
		sequence := map[ID]uint16{}
		for range 300 {
			id := anyone.Draw(t, "who")
			r.judge(func() []Effect {
				switch rapid.SampledFrom([]string{"request", "media", "release", "wait", "update"}).Draw(t, "does") {
				case "request":
					return f.Message(r.now, id, 1, tbcp.Request{Priority: anyPriority.Draw(t, "priority")})
				case "media":
					sequence[id]++
					return f.Media(r.now, id, Packet{SSRC: 1, Sequence: sequence[id]})
				case "release":
					sequence[id] += rapid.Uint16Range(0, 2).Draw(t, "lost")
					return f.Message(r.now, id, 1, tbcp.Release{LastSequence: sequence[id]})
				case "update":
					return f.Update(r.now, member(id))
				}
				r.now = r.now.Add(time.Second)
				return f.Expire(r.now)
			})
		}
	})
}
