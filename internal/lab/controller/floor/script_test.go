package floor

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/testkit/script"
	"github.com/pocedge/pocedge/tbcp"
)

func TestScripts(t *testing.T) {
	script.Run(t, "testdata/*.txt", func(*testing.T) script.Machine {
		p := player{now: time.Unix(1000, 0)}
		return p.play
	})
}

type player struct {
	floor *Floor
	now   time.Time
}

// play gives up to two lines: the effects, then the timers and states that changed.
// "given" before an event plays it unseen, to reach the state that a case is about.
func (p *player) play(e script.Event) []string {
	unseen := e.Verb == "given"
	if unseen {
		e.Verb, e.Words = e.Word(0), e.Words[1:]
	}
	before := Floor{State: Stopped}
	if p.floor == nil {
		p.start(e)
	} else {
		before = snapshot(p.floor)
	}
	var said []string
	for _, effect := range p.apply(e) {
		said = append(said, describe(effect))
	}
	if unseen {
		return nil
	}
	return append(script.Line(said...), script.Line(changes(&before, p.floor)...)...)
}

func (p *player) start(e script.Event) {
	s := Defaults()
	s.T2, s.IdleRepeats, s.RevokeRepeats, s.Buffer = 6*time.Second, 4, 2, 3
	s.T4 = time.Duration(e.Int("t4", 30)) * time.Second
	p.floor = New(s, Kind{OneManyOne: e.Has("1-many-1"), NotSpeech: e.Has("video")})
}

func (p *player) apply(e script.Event) (effects []Effect) {
	f := p.floor
	switch e.Verb {
	case "start":
	case "join":
		for id := range strings.SplitSeq(e.Word(0), ",") {
			arrival := Listener
			if e.Has("caller") {
				arrival = Caller
			}
			effects = append(effects, f.Join(p.now, member(id, e), arrival)...)
		}
	case "update":
		return f.Update(p.now, member(e.Word(0), e))
	case "expect":
		return f.Expect(p.now, e.Word(0) == "somebody")
	case "leave":
		return f.Leave(p.now, ID(e.Word(0)))
	case "left":
		return f.Left(p.now, ID(e.Word(0)))
	case "release-1":
		f.Release()
	case "release-2":
		f.Released()
	case "rtp":
		return f.Media(p.now, ID(e.Word(0)), Packet{SSRC: ssrcOf(e), Sequence: uint16(e.Int("seq", 0)), Silent: e.Has("silent")})
	case "after":
		end := p.now.Add(e.Duration())
		for due := f.Deadline(); !due.IsZero() && !due.After(end); due = f.Deadline() {
			effects = append(effects, f.Expire(due)...)
		}
		p.now = end
	default:
		return f.Message(p.now, ID(e.Word(0)), ssrcOf(e), message(e))
	}
	return effects
}

// ssrcOf is 0xa for ann, 0xb for bob and so on.
func ssrcOf(e script.Event) uint32 { return uint32(e.Word(0)[0]-'a') + 0xa }

func member(id string, e script.Event) Member {
	return Member{
		ID: ID(id), URI: id, MaxPriority: tbcp.Priority(e.Int("max", 1)), Queuing: e.Has("queuing"), Timestamps: e.Has("timestamps"),
		Distinguished: e.Has("distinguished"), Plain: e.Has("plain"), OnHold: e.Has("hold"),
	}
}

func message(e script.Event) tbcp.Message {
	switch e.Verb {
	case "Request":
		return tbcp.Request{Priority: tbcp.Priority(e.Int("priority", 0)), Time: tbcp.Timestamp(e.Int("time", 0))}
	case "Release":
		return tbcp.Release{LastSequence: uint16(e.Int("seq", 0)), IgnoreSequence: e.Has("invalid")}
	case "QueueRequest":
		return tbcp.QueueRequest{}
	case "Granted":
		return tbcp.Granted{}
	}
	e.Fail()
	return nil
}

func describe(effect Effect) string {
	switch e := effect.(type) {
	case Send:
		return fmt.Sprintf("%v%s to %s", e.Message.Type(), details(e.Message), e.To)
	case Forward:
		return fmt.Sprint("forward ", e.Packet.Sequence, " to ", e.To)
	case Drop:
		return fmt.Sprintf("drop %d (%s)", e.Packets, e.Reason)
	case Expel:
		return "expel " + string(e.Client)
	}
	return "inactive"
}

func details(message tbcp.Message) string {
	switch m := message.(type) {
	case tbcp.Granted:
		return fmt.Sprintf("(%ds %d users)", m.StopTalking, m.Participants)
	case tbcp.Taken:
		return fmt.Sprintf("(%s %#x)", m.URI, m.SSRC)
	case tbcp.Deny:
		return fmt.Sprintf("(%d %s)", m.Reason, m.Phrase)
	case tbcp.Revoke:
		return fmt.Sprintf("(%v %ds)", m.Reason, m.RetryAfter)
	case tbcp.QueueResponse:
		return fmt.Sprintf("(%v #%d)", m.Priority, m.Position)
	}
	return ""
}

func snapshot(f *Floor) Floor {
	copied := Floor{State: f.State, Timers: f.Timers}
	for _, c := range f.Clients {
		client := *c
		copied.Clients = append(copied.Clients, &client)
	}
	return copied
}

func changes(before, after *Floor) []string {
	said := timerChanges("", before.Timers, after.Timers)
	if before.State != after.State {
		said = append(said, "G: "+after.State.String())
	}
	for _, c := range after.Clients {
		was := before.client(c.ID)
		if was != nil {
			said = append(said, timerChanges(" for "+string(c.ID), was.Timers, c.Timers)...)
		}
		if was == nil || was.State != c.State {
			said = append(said, fmt.Sprint(c.ID, ": ", c.State))
		}
	}
	for _, c := range before.Clients {
		if after.client(c.ID) == nil {
			said = append(said, string(c.ID)+": Start-stop")
		}
	}
	return said
}

func timerChanges(whose string, before, after Timers) (said []string) {
	for timer := range timerCount {
		switch {
		case before[timer].Equal(after[timer]):
		case after[timer].IsZero():
			said = append(said, "stop "+timer.String()+whose)
		default:
			said = append(said, "start "+timer.String()+whose)
		}
	}
	return said
}
