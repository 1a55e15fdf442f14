package floor

import (
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/pocedge/pocedge/tbcp"
)

var (
	anyID       = rapid.SampledFrom([]ID{"ann", "bob", "cat", "dan"})
	anyPriority = rapid.SampledFrom([]tbcp.Priority{1, 3, 2, 0, 9})
	anySequence = rapid.SampledFrom([]uint16{65534, 65535, 0, 1, 2, 30000})
)

func anyMember(t *rapid.T) Member {
	flag := func(name string) bool { return rapid.Bool().Draw(t, name) }
	return Member{
		ID: anyID.Draw(t, "id"), MaxPriority: min(anyPriority.Draw(t, "max"), tbcp.PriorityPreemptive), Queuing: flag("queuing"),
		Timestamps: flag("timestamps"), Distinguished: flag("distinguished"), Plain: flag("plain"), OnHold: flag("hold"),
	}
}

// Clients here follow no protocol at all, unlike those of the simulation.
func TestNoClientCanBreakTheFloor(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		now, settings := time.Unix(1000, 0), Defaults()
		settings.T2, settings.Buffer = 5*time.Second, 2
		f := New(settings, Kind{OneManyOne: rapid.Bool().Draw(t, "1-many-1")})
		message := func(t *rapid.T, m tbcp.Message) { checkEffects(t, f, f.Message(now, anyID.Draw(t, "from"), 1, m)) }
		t.Repeat(map[string]func(*rapid.T){
			"join": func(t *rapid.T) {
				checkEffects(t, f, f.Join(now, anyMember(t), Arrival(rapid.IntRange(0, 1).Draw(t, "how"))))
			},
			"update": func(t *rapid.T) { checkEffects(t, f, f.Update(now, anyMember(t))) },
			"leave":  func(t *rapid.T) { checkEffects(t, f, f.Leave(now, anyID.Draw(t, "id"))) },
			"left":   func(t *rapid.T) { checkEffects(t, f, f.Left(now, anyID.Draw(t, "id"))) },
			"expect": func(t *rapid.T) { checkEffects(t, f, f.Expect(now, rapid.Bool().Draw(t, "expecting"))) },
			"request": func(t *rapid.T) {
				message(t, tbcp.Request{Priority: anyPriority.Draw(t, "priority"), Time: tbcp.Timestamp(rapid.IntRange(0, 3).Draw(t, "time"))})
			},
			"release": func(t *rapid.T) {
				message(t, tbcp.Release{LastSequence: anySequence.Draw(t, "last"), IgnoreSequence: rapid.Bool().Draw(t, "invalid")})
			},
			"media": func(t *rapid.T) {
				checkEffects(t, f, f.Media(now, anyID.Draw(t, "from"), Packet{SSRC: 1, Sequence: anySequence.Draw(t, "sequence")}))
			},
			"wait": func(t *rapid.T) {
				now = now.Add(time.Duration(rapid.IntRange(0, 3000).Draw(t, "ms")) * time.Millisecond)
				checkEffects(t, f, f.Expire(now))
			},
		})

		f.Expect(now, false)
		for steps := 0; !f.Deadline().IsZero(); steps++ {
			if checkEffects(t, f, f.Expire(f.Deadline())); steps > 1000 {
				t.Fatalf("the timers never rest: %+v", f)
			}
		}
		if f.State != Idle || !f.Inactive && len(f.Clients) > 0 || len(f.Queue) > 0 {
			t.Fatalf("left alone, the floor ends as %+v", f)
		}
	})
}

func checkEffects(t *rapid.T, f *Floor, effects []Effect) {
	for _, effect := range effects {
		var addressed []ID
		switch e := effect.(type) {
		case Send:
			addressed = []ID{e.To}
		case Forward:
			addressed = append(slices.Clone(e.To), e.From)
		}
		for _, id := range addressed {
			if c := f.client(id); c == nil || c.State == ClientReleasing {
				t.Fatalf("%+v concerns %s, who has left", effect, id)
			}
		}
	}
	for _, c := range f.Clients {
		permitted := c.State == Permitted || c.State == ClientRevoked
		if talker := c.ID == f.Burst.Talker && f.State != PlayingOut; permitted != talker {
			t.Fatalf("%s is in %q while the floor is %q's", c.ID, c.State, f.Burst.Talker)
		}
	}
}
