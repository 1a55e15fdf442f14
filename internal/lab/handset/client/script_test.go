package client

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/testkit/script"
	"github.com/pocedge/pocedge/tbcp"
)

var testTimers = Timers{
	T10: 2 * time.Second, Releases: 2, T11: time.Second, Requests: 3, T13: 5 * time.Second, Settle: time.Second,
}

func TestSessionScripts(t *testing.T) { run(t, "testdata/session_*.txt", Session{}) }

func TestFloorScripts(t *testing.T) {
	run(t, "testdata/floor_*.txt", Session{State: InUse, Connected: true})
}

func TestQueuingScripts(t *testing.T) {
	run(t, "testdata/queuing.txt", Session{State: InUse, Connected: true, Floor: Floor{Queuing: true}})
}

func run(t *testing.T, pattern string, start Session) {
	start.Floor.Timers = testTimers
	script.Run(t, pattern, func(*testing.T) script.Machine {
		p := player{session: start, now: time.Unix(0, 0)}
		return p.play
	})
}

type player struct {
	session Session
	now     time.Time
}

func (p *player) play(e script.Event) []string {
	if e.Verb == "speak" {
		if p.session.Speak(uint16(e.Int("seq", 0))) {
			return script.Line("send RTP")
		}
		return nil
	}
	before := p.session
	effects, err := p.apply(e)
	if err != nil {
		return script.Line("refuse: " + err.Error())
	}
	var said []string
	for _, effect := range effects {
		said = append(said, strings.TrimSpace(effect.Action.String()+" "+spell(effect.Message)))
	}
	was, is := before.Floor, p.session.Floor
	for i, timer := range [][2]time.Time{{was.T10, is.T10}, {was.T11, is.T11}, {was.T12, is.T12}, {was.T13, is.T13}} {
		switch {
		case timer[0].Equal(timer[1]):
		case !timer[1].IsZero():
			said = append(said, fmt.Sprint("start T", 10+i))
		case timer[0].After(p.now):
			said = append(said, fmt.Sprint("stop T", 10+i))
		}
	}
	if p.session.State != before.State {
		said = append(said, "enter "+p.session.State.String())
	}
	if is.State != was.State {
		said = append(said, "enter "+is.State.String())
	}
	return script.Line(said...)
}

func spell(message tbcp.Message) string {
	switch m := message.(type) {
	case nil:
		return ""
	case tbcp.Ack:
		if m.Of == tbcp.TypeConnect {
			return fmt.Sprint("Ack Connect ", m.Reason)
		}
		return fmt.Sprint("Ack ", m.Of)
	case tbcp.Release:
		if !m.IgnoreSequence {
			return fmt.Sprint("Release seq=", m.LastSequence)
		}
	case tbcp.Request:
		if m.Priority != tbcp.PriorityNone {
			return fmt.Sprint("Request ", m.Priority)
		}
	case tbcp.QueueResponse:
		return fmt.Sprint("position ", m.Position)
	case tbcp.Connect:
		return "Connect " + m.SessionIdentity
	}
	return message.Type().String()
}

func (p *player) apply(e script.Event) ([]Effect, error) {
	s := &p.session
	switch e.Verb {
	case "answer":
		s.Answer = map[string]tbcp.AckReason{"busy": tbcp.AckBusy, "not-accepted": tbcp.AckNotAccepted}[e.Word(0)]
		return nil, nil
	case "refer":
		return s.Refer(e.Has("talk"))
	case "refused":
		return s.Refused(p.now), nil
	case "invited":
		return s.Invited(p.now, tbcp.Connect{SessionIdentity: e.Options["call"]}), nil
	case "leave":
		return s.Leave(p.now), nil
	case "left":
		s.Left(p.now)
		return nil, nil
	case "stop":
		return s.Stop(p.now), nil
	case "press":
		return s.Press(p.now, tbcp.Request{Priority: tbcp.Priority(e.Int("priority", 0))})
	case "release":
		return s.Release(p.now), nil
	case "media":
		return s.Media(p.now), nil
	case "after":
		p.now = p.now.Add(e.Duration())
		if !due(s.Deadline(), p.now) {
			return nil, nil
		}
		return s.Expire(p.now), nil
	}
	return s.Receive(p.now, received(e)), nil
}

func received(e script.Event) tbcp.Message {
	switch e.Verb {
	case "Connect":
		return tbcp.Connect{SessionIdentity: e.Options["call"]}
	case "Disconnect":
		return tbcp.Disconnect{}
	case "Granted":
		return tbcp.Granted{}
	case "Taken":
		return tbcp.Taken{AckWanted: e.Has("ack-wanted")}
	case "Deny":
		return tbcp.Deny{Reason: tbcp.DenyTaken}
	case "Idle":
		return tbcp.Idle{}
	case "Revoke":
		if seconds := e.Int("retry-after", 0); seconds > 0 {
			return tbcp.Revoke{Reason: tbcp.RevokeReason(e.Int("reason", int(tbcp.RevokeTooLong))), RetryAfter: tbcp.Seconds(seconds)}
		}
		return tbcp.Revoke{Reason: tbcp.RevokePreempted}
	case "QueueResponse":
		return tbcp.QueueResponse{Position: uint16(e.Int("position", 0))}
	}
	e.Fail()
	return nil
}
